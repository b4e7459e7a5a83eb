"""`lfo` against the exact forecasts of linear Gaussian series."""

import numpy as np
import pytest
from exact_forecasts import DESIGN, PRIOR_SD, Y, assert_exact, draws_of
from scipy import stats

import fire_is


def terms(x):
    return stats.norm.logpdf(Y, x @ DESIGN.T)


def log_target(x):
    return terms(x).sum(axis=-1) - 0.5 * np.sum((x / PRIOR_SD) ** 2, axis=-1)


def forecast(target=log_target, draws=None, **options):
    options = {"log_likelihood": terms, "vectorize": True, "rng": 0} | options
    return fire_is.lfo(draws_of() if draws is None else draws, target, **options)


@pytest.mark.parametrize(("first", "ahead"), [(0, 1), (5, 3)])
def test_a_late_effect_and_an_outlier_are_forecast_exactly(first, ahead):
    result = forecast(first=first, ahead=ahead)
    assert_exact(result, first, ahead)
    assert result.labels.tolist() == list(range(first, len(Y) - ahead + 1))
    assert result.mended.sum() < len(Y) / 2
    assert "elpd_lfo" in repr(result)


def test_a_likelihood_with_a_transform_of_the_cube():
    target = fire_is.from_prior(
        lambda x: terms(x).sum(axis=-1), stats.norm(0, PRIOR_SD).ppf, names=["a", "b"]
    )
    assert_exact(forecast(target, first=18), 18, 1)


def test_groups_give_the_order_of_time_and_stale_draws_do_no_harm():
    order = np.random.default_rng(0).permutation(len(Y))
    result = forecast(
        draws=3 + 2 * draws_of(),
        log_likelihood=lambda x: terms(x)[:, order],
        groups=2000 + order,
        first=25,
    )
    assert_exact(result, 25, 1)
    assert result.labels[0] == 2025


def test_an_improper_early_posterior_is_flagged_and_the_later_forecasts_are_not():
    with pytest.warns(fire_is.UnreliableResultWarning, match="first 19 steps"):
        result = forecast(lambda x: terms(x).sum(axis=-1), first=19)
    assert result.flagged[0]
    assert not result.flagged[-1]


def test_later_data_that_limit_the_support_are_flagged():
    y = np.array([0.5, 0.7, 0.6, 3.0])

    def uniform(x):
        return np.where(x > y, -np.log(np.abs(x)), -np.inf)

    draws = 3 * np.random.default_rng(0).random((1000, 1)) ** (-1 / 3)
    options = {"log_likelihood": uniform, "first": 3, "bounds": [(0, 100)]}
    with pytest.warns(fire_is.UnreliableResultWarning):
        result = forecast(lambda x: uniform(x).sum(axis=-1), draws, **options)
    assert result.flagged.all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"first": 30}, "30 steps"),
        ({"first": -1}, "first must be at least 0"),
        ({"ahead": 0}, "ahead must be at least 1"),
        ({"first": 0.5}, "whole number"),
    ],
)
def test_a_horizon_that_makes_no_sense_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        forecast(**options)

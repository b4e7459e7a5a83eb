"""Errors that the spread of the draws does not show: unreached tails, rounding, unmet
events, missing parameters.
"""

import numpy as np
import pytest
from problems import errors_off, normal, reweight_by, wide_draws
from scipy import special, stats

import fire_is

X = wide_draws(n=2500, d=3, mean=0, sd=1)


@pytest.mark.parametrize("seed", range(3))
def test_moments_of_a_wider_target(seed):
    x = wide_draws(seed, n=3000, d=4, mean=0, sd=1)
    squares, truth = (x**2).sum(axis=1), stats.chi2(4, scale=1.2**2)
    result = reweight_by("probes", x, normal(0, 1.2))
    moments = result.expect(np.column_stack([squares, squares**2]))
    assert result.diagnostics.reliable
    assert (
        errors_off(
            moments, [truth.mean(), truth.moment(2)], widest=0.05 * moments.value
        )
        < 3
    )


@pytest.mark.parametrize("route", ["probes", "values"])
def test_a_constant_rounded_to_single_precision(route):
    constant = -300_000.01
    result = reweight_by(
        route,
        X,
        lambda x: np.float32(constant) + (-0.5 * (x**2).sum(axis=1)).astype(np.float32),
    )
    assert (
        errors_off(result.log_evidence, constant + 1.5 * np.log(2 * np.pi), widest=0.02)
        < 2
    )


@pytest.mark.parametrize(("decimals", "widest"), [(0, 0.1), (1, 0.003), (12, 0.001)])
def test_a_target_with_few_decimals(decimals, widest):
    evidence = reweight_by(
        "probes", X, lambda x: normal()(x).round(decimals)
    ).log_evidence
    assert errors_off(evidence, 0, widest=widest) < 4


@pytest.fixture(scope="module")
def result():
    return reweight_by("probes", X, lambda x: normal()(x) + 3)


@pytest.mark.parametrize(
    "event", [X[:, 0] > 4.5, 1.0 * (X[:, 0] > 4.5), lambda x: x[..., 0] > 4.5]
)
def test_an_event_that_no_draw_met(result, event):
    assert stats.norm.sf(4.5) < result.expect(event).interval()[1] < 10 / len(X)
    assert result.integrate(event).stderr == pytest.approx(
        np.exp(3) * result.expect(event).stderr, rel=0.01
    )


@pytest.mark.parametrize("event", [X[:, 0] < 4.5, lambda x: x[..., 0] < 4.5])
def test_an_event_that_every_draw_met(result, event):
    assert 1 - 10 / len(X) < result.expect(event).interval()[0] < stats.norm.cdf(4.5)


@pytest.mark.parametrize("constant", [0, 2.5, np.ones(len(X)), lambda x: 1.0])
def test_a_constant_stays_exact(result, constant):
    assert result.expect(constant).stderr == 0


@pytest.mark.parametrize("d", [2, 4, 12])
def test_one_parameter_left_out_of_the_columns(d):
    x = wide_draws(n=2000, d=d, mean=0, sd=1)
    with pytest.warns(fire_is.UnreliableResultWarning, match="is left out"):
        fire_is.reweight(x[:, 1:], normal()(x), rng=0)


def test_an_integrand_that_follows_the_fine_detail_gets_a_wider_error():
    """No fit can tell whether the draws' own density has the ripple too."""
    x = np.random.default_rng(0).normal(0, 1.1, (20_000, 2))
    ripple = np.sin(25 * x[:, 0])
    result = fire_is.reweight(x, normal()(x) + 0.2 * ripple, rng=0)
    truth = special.i1(0.2) / special.i0(0.2)
    assert errors_off(result.expect(ripple), truth, widest=0.07) < 3


def test_fine_detail_is_no_missing_parameter():
    x = X[:, :2]
    assert fire_is.reweight(
        x, normal()(x) + 0.25 * np.sin(20 * x[:, 0]), rng=0
    ).diagnostics.reliable

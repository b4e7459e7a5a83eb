"""Every standard error is a few named parts, and each part answers to its cause."""

import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from problems import ROUTES, errors_off, normal, reweight_by, wide_draws
from scipy import stats

import fire_is

X = wide_draws()
MANUAL = Path(__file__).parents[2] / "docs" / "diagnostics.md"


def skewed(x):
    return stats.gumbel_r.logpdf(x).sum(axis=-1) + 0.2 * np.sin(3 * x[..., 0])


def result_by(route):
    if route in ROUTES:
        return reweight_by(route, X, normal(), normal(0.3, 1.3))
    if route == "estimator":
        return reweight_by("values", X, normal(), estimator=fire_is.FIRE())
    budget = 150 if route == "surrogate" else None
    return fire_is.correct(X, skewed, vectorize=True, max_evaluations=budget, rng=0)


def largest_part(estimate):
    return max(
        estimate.error_parts, key=lambda name: np.sum(estimate.error_parts[name])
    )


@pytest.mark.parametrize("route", [*ROUTES, "estimator", "proposal", "surrogate"])
def test_the_parts_add_up_in_quadrature_and_are_in_the_manual(route):
    result = result_by(route)
    assert result.diagnostics.route == route
    for estimate in (
        result.mean(),
        result.log_evidence,
        result.quantile([0.1, 0.5, 0.9]),
        result.expect(lambda x: np.outer(x, x)),
        result.integrate(lambda x: x[0] > 2.5),
        fire_is.log_bayes_factor(result, result),
    ):
        parts = estimate.error_parts
        assert 2 <= len(parts) <= 8
        assert {np.shape(part) for part in parts.values()} == {
            np.shape(estimate.stderr)
        }
        total = np.sqrt(sum(np.square(part) for part in parts.values()))
        assert total == pytest.approx(estimate.stderr, rel=1e-9)
        assert all(f"| `{name}` |" in MANUAL.read_text("utf-8") for name in parts)


def test_each_cause_shows_under_its_own_name():
    assert largest_part(result_by("known").mean()) == "sampling"
    assert largest_part(result_by("surrogate").mean()) == "fit"
    assert largest_part(result_by("estimator").mean()) == "estimator"
    assert largest_part(result_by("probes").expect(lambda x: x[0] > 9)) == "granularity"
    rounded = fire_is.reweight(X, np.float32(normal()(X) - 1e6), rng=0)
    assert largest_part(rounded.log_evidence) == "target noise"


def test_an_estimate_without_parts_has_one():
    estimate = fire_is.Estimate(1.0, 0.5)
    assert estimate.error_parts == {"total": 0.5}
    assert replace(estimate, stderr=2.0).error_parts == {"total": 2.0}
    assert pickle.loads(pickle.dumps(estimate)).error_parts == {"total": 0.5}


def test_a_result_used_as_draws_keeps_its_errors():
    first = result_by("surrogate")
    second = fire_is.reweight(first, log_factor=lambda x: 0.01 * x[0])
    assert second.mean().stderr == pytest.approx(first.mean().stderr, rel=0.3)
    with pytest.warns(UserWarning, match="Pass the result itself"):
        fire_is.reweight(fire_is.as_draws(first), log_factor=lambda x: 0.01 * x[0])


@pytest.mark.parametrize("route", ROUTES)
def test_an_update_of_a_result_is_right_within_its_error(route):
    """A standard normal times exp(x/2) has the mean 1/2 and the integral exp(1/8)."""
    second = fire_is.reweight(result_by(route), log_factor=lambda x: x[0] / 2)
    assert errors_off(second.mean(), [0.5, 0], widest=0.2) < 4
    assert errors_off(second.log_evidence, 1 / 8, widest=0.05) < 4

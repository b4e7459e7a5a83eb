"""The equation needs only test functions, so a poor fit may cost accuracy alone."""

import numpy as np
import pytest
from problems import errors_off
from scipy import special, stats

import fire_is


def assert_solved(result, log_z, tolerance):
    """The weights are even, and the evidence is close, with a fitting error bar."""
    assert result.diagnostics.reliable
    assert result.diagnostics.ess > len(result.weights) / 3
    error = abs(result.log_evidence.value - log_z)
    assert result.log_evidence.stderr < tolerance
    assert error < min(tolerance, 4 * result.log_evidence.stderr + 0.002)


@pytest.mark.parametrize("route", ["values", "probes"])
@pytest.mark.parametrize(("seed", "width"), [(0, 0.03), (1, 0.06), (2, 0.12)])
def test_a_ring(route, seed, width):
    rng, axes = np.random.default_rng(seed), np.array([1.0, 3.0])
    angle, radius = rng.vonmises(2, 0.4, 2500), rng.normal(1, 1.3 * width, 2500)
    x = axes * radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]

    def log_target(x):
        return stats.norm.logpdf(np.linalg.norm(x / axes, axis=1), 1, width)

    target = log_target if route == "probes" else log_target(x)
    result = fire_is.reweight(x, target, vectorize=True, rng=seed)
    assert_solved(result, np.log(2 * np.pi * axes.prod()), 0.02)
    assert np.abs(result.mean().value / axes).max() < 0.02


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize("seed", range(2))
def test_values_on_a_thin_ring_with_seven_times_the_draws_on_one_side(seed):
    """The fit is sometimes rough enough for a flag, but the weights stay even."""
    rng = np.random.default_rng(seed)
    angle, radius = rng.vonmises(0, 1, 3000), rng.normal(1, 0.07, 3000)
    x = radius[:, None] * np.c_[4 * np.cos(angle), 3 * np.sin(angle)]
    result = fire_is.reweight(x, stats.norm.logpdf(radius, 1, 0.05), rng=seed)
    assert result.diagnostics.ess > 1000
    assert errors_off(result.log_evidence, np.log(2 * np.pi * 12), widest=0.1) < 4


def test_a_rough_fit_to_double_wells_is_flagged_and_does_not_collapse():
    grid = np.linspace(-3, 3, 6001)

    def log_well(x):
        return -1.2 * (x**2 - 1) ** 2

    levels = np.random.default_rng(2).random((1200, 5))
    x = np.interp(levels, np.cumsum(special.softmax(log_well(grid))), grid)
    with pytest.warns(fire_is.UnreliableResultWarning, match="No smooth function"):
        result = fire_is.reweight(x, log_well(x).sum(axis=1), rng=2)
    assert result.diagnostics.ess > 20


@pytest.mark.parametrize("route", ["values", "probes"])
@pytest.mark.parametrize(("seed", "d", "dof"), [(0, 3, 1.5), (1, 6, 2), (2, 8, 3)])
def test_draws_with_far_heavier_tails_than_the_target(route, seed, d, dof):
    x = stats.multivariate_t(np.full(d, 0.1), df=dof).rvs(3000, random_state=seed)
    log_target = stats.multivariate_t(np.zeros(d), df=2 * dof).logpdf
    target = log_target if route == "probes" else log_target(x)
    result = fire_is.reweight(x, target, vectorize=True, rng=seed)
    assert_solved(result, 0, 0.01)
    assert result.expect(x[:, 0] > 0).value == pytest.approx(0.5, abs=0.02)

"""Nested samples, given as plain arrays with weights, are neither a chain nor ruled by
their lightest rows.
"""

import numpy as np
import pytest
from problems import errors_off, normal, reweight_by
from scipy import signal

import fire_is


def dead_points(seed, live=250, half_width=40.0):
    """Exact nested sampling of a standard normal in a disc: the points, and their log
    weights.
    """
    rng = np.random.default_rng(seed)
    radii = half_width * np.sqrt(np.cumprod(rng.beta(live, 1, 14 * live)))
    angles = rng.uniform(0, 2 * np.pi, len(radii))
    x = radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)])
    return x, normal()(x) - np.arange(len(x)) / live


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("route", "sd"), [("probes", 1), ("probes", 1.8), ("values", 1), ("values", 1.25)]
)
def test_the_evidence_of_a_nested_run(route, sd):
    x, log_weights = dead_points(0)
    result = reweight_by(
        route, fire_is.as_draws(x, log_weights=log_weights), normal(0, sd)
    )
    assert result.log_evidence.value == pytest.approx(0, abs=0.003)
    assert result.diagnostics.ess > 500


@pytest.mark.filterwarnings("error")
def test_known_ratios_lift_the_lightest_rows():
    x, log_weights = dead_points(2)
    result = reweight_by(
        "known", fire_is.as_draws(x, log_weights=log_weights), normal(0, 3), normal()
    )
    assert errors_off(result.expect((x**2).sum(axis=1)), 18, widest=2) < 4


def test_errors_match_the_spread_between_runs():
    estimates = []
    for seed in range(25):
        x, log_weights = dead_points(seed)
        result = fire_is.reweight(
            fire_is.as_draws(x, log_weights=log_weights), log_factor=np.zeros(len(x))
        )
        estimates.append(result.expect((x**2).sum(axis=1)))
    actual = np.sqrt(np.mean([(estimate.value - 2) ** 2 for estimate in estimates]))
    assert 0.5 < np.mean([estimate.stderr for estimate in estimates]) / actual < 2


def test_nothing_is_discarded_from_arrays_or_tables(tmp_path):
    x, log_weights = dead_points(1)
    path = tmp_path / "run.csv"
    np.savetxt(
        path,
        np.column_stack([x, log_weights]),
        delimiter=",",
        header="a,b,logwt",
        comments="",
    )
    with pytest.warns(UserWarning, match="no burn-in"):
        assert len(
            fire_is.as_draws(x, log_weights=log_weights, discard=0.7).values
        ) == len(x)
    with pytest.warns(UserWarning, match="no burn-in"):
        assert len(
            fire_is.read_draws(path, log_weights="logwt", discard=0.7).values
        ) == len(x)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("memory", [0.0, 0.9, 0.999])
def test_a_weighted_chain_with_burn_in_stays_a_chain(memory):
    steps = np.random.default_rng(0).normal(size=(3000, 2)) * np.sqrt(1 - memory**2)
    steps[0] = 8
    x = signal.lfilter([1], [1, -memory], steps, axis=0)
    draws = fire_is.as_draws(x, log_weights=normal()(x), discard=0.5)
    assert np.array_equal(draws.step, np.arange(1500))

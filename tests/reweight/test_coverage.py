"""95% intervals hold the truth about that often, and are not padded."""

from dataclasses import replace

import numpy as np
import pytest
from problems import ROUTES, normal, reweight_by, wide_draws
from scipy import signal, stats

from fire_is._density.flow_mixture import Mode
from fire_is._sampler.driver import finish

SD = 1.25
TRUTH = np.array([0, stats.norm.sf(0.5), np.exp(-4.5), stats.norm.sf(0.3 / np.sqrt(2))])


def independent(seed):
    return wide_draws(seed, n=600, mean=0, sd=SD)


def autocorrelated(seed, memory=0.9):
    """Four stationary AR(1) chains with the same marginal."""
    noise = np.random.default_rng(seed).standard_normal((500, 4, 2))
    return signal.lfilter([SD * np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[
        100:
    ]


def misses(route, make_draws, seeds):
    """(seeds, quantities) errors and half-widths of intervals; the last quantity is log
    Z.
    """
    errors, widths = [], []
    for seed in range(seeds):
        result = reweight_by(route, make_draws(seed), normal(), normal(0, SD), rng=seed)
        x, y = result.draws.values.T
        found = result.expect(np.column_stack([x, y > 0.5, np.cos(3 * x), x + y > 0.3]))
        errors.append(np.r_[found.value - TRUTH, result.log_evidence.value])
        widths.append(
            np.r_[
                found.interval(0.95)[1] - TRUTH, result.log_evidence.interval(0.95)[1]
            ]
            - errors[-1]
        )
    return np.array(errors), np.array(widths)


@pytest.mark.parametrize("make_draws", [independent, autocorrelated])
@pytest.mark.parametrize("route", ROUTES)
def test_intervals_cover_without_padding(route, make_draws):
    errors, widths = misses(route, make_draws, 40)
    covered = np.abs(errors) <= widths
    assert covered.mean() >= 0.91
    assert covered.mean(axis=0).min() >= 0.82
    # A normal is fitted exactly, so its mean and log Z have only the doubt about the
    # tails that no draw saw. Only the rough integrands can show padding.
    padding = np.sqrt(np.mean(widths**2, axis=0) / np.mean(errors**2, axis=0)) / 1.96
    assert np.median(padding[1:4]) < 2


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_shuffling_a_chain_hides_its_autocorrelation_and_breaks_the_cover():
    def shuffled(seed):
        return np.random.default_rng(seed).permutation(
            autocorrelated(seed).reshape(-1, 2)
        )

    errors, widths = misses("known", shuffled, 20)
    assert (np.abs(errors) <= widths).mean() < 0.75


@pytest.mark.parametrize("route", ROUTES)
def test_noise_recorded_at_repeated_rows_counts_as_error(route):
    x = np.repeat(independent(0), 3, axis=0)
    noise = np.random.default_rng(1).standard_normal((len(x), 200))
    found = reweight_by(route, x, normal(), normal(0, SD)).expect(noise)
    assert 0.6 < np.std(found.value / found.stderr) < 1.15


def test_a_lead_of_the_last_round_does_not_spoil_the_probes(monkeypatch):
    def with_wild_lead(run, *arguments):
        state = finish(run, *arguments).state
        fit = state.density.modes[0].fit
        far = replace(fit, flow=fit.flow.centred_at(np.full(2, 50.0)), log_mass=40.0)
        modes = (Mode(far, is_candidate=True), *state.density.modes)
        density = replace(state.density, modes=modes)
        return replace(run, state=replace(state, density=density))

    monkeypatch.setattr("fire_is._reweight.survey.finish", with_wild_lead)
    result = reweight_by("probes", independent(0), normal())
    assert result.diagnostics.reliable
    assert result.mean().value == pytest.approx([0, 0], abs=0.01)

"""Ordinary inputs that look like faults pass; the faults that they look like are still
flagged.
"""

from dataclasses import replace

import numpy as np
import pytest
from problems import errors_off, normal, reweight_by, run_emcee, wide_draws
from scipy import signal, stats

import fire_is
from fire_is._numerics.rows import collapse

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("unit", [1.0, 0.25])
@pytest.mark.parametrize(
    ("p", "q"),
    [
        (stats.poisson(5), stats.poisson(5.8)),
        (stats.bernoulli(0.2), stats.bernoulli(0.5)),
        (stats.binom(8, 0.5), stats.binom(8, 0.4)),
    ],
)
def test_a_discrete_parameter_of_known_density(p, q, unit):
    counts = p.rvs(3000, random_state=0)
    mean = fire_is.reweight(
        unit * counts, q.logpmf(counts), log_proposal=p.logpmf(counts), rng=0
    ).mean()
    assert errors_off(mean, unit * q.mean(), widest=0.04 * unit * q.std()) < 4


def test_a_count_beside_a_continuous_parameter():
    counts = stats.poisson(2).rvs(3000, random_state=0)
    x = np.column_stack([counts, np.random.default_rng(1).normal(counts)])
    log_p, log_q = (
        stats.poisson(rate).logpmf(counts) + stats.norm.logpdf(x[:, 1], counts)
        for rate in (2, 2.4)
    )
    assert (
        errors_off(
            fire_is.reweight(x, log_q, log_proposal=log_p, rng=0).mean(),
            2.4,
            widest=0.2,
        )
        < 4
    )


def test_counts_that_miss_the_target_are_flagged():
    counts = stats.poisson(2).rvs(3000, random_state=0)
    with pytest.warns(fire_is.UnreliableResultWarning, match="weight rests on"):
        fire_is.reweight(counts, log_factor=counts * np.log(6))


@pytest.mark.parametrize("route", ["probes", "values"])
def test_chains_that_never_leave_their_modes(route):
    centres = np.array([[0.0, 0, 0], [12, 12, 12], [-12, 12, 24]])
    x = (
        np.random.default_rng(0).normal(size=(5, 600, 3))
        + centres[[0, 0, 0, 1, 2], None]
    )
    result = reweight_by(
        route,
        x,
        lambda y: np.logaddexp.reduce([normal(centre)(y) for centre in centres]),
    )
    assert result.mean().value == pytest.approx(centres.mean(axis=0), abs=0.03)
    assert result.log_evidence.value == pytest.approx(np.log(3), abs=0.003)


@pytest.mark.parametrize(
    ("memory", "fewest", "most"), [(0.0, 750, 1500), (0.997, 1, 15)]
)
def test_chains_are_worth_what_they_are_within_a_mode(memory, fewest, most):
    steps = np.random.default_rng(0).normal(size=(2, 1500, 2)) * np.sqrt(1 - memory**2)
    draws = fire_is.as_draws(
        signal.lfilter([1], [1, -memory], steps, axis=1)
        + np.array([-9, 9])[:, None, None]
    )
    rows = collapse(draws.values, None, draws.chain, draws.step)
    rows = replace(rows, mode=(rows.x[:, 0] > 0).astype(int))
    assert fewest < np.median(rows.effective_sizes(rows.mass)) < most + 1


@pytest.mark.parametrize("stand_in", [-500.0, -1e30, np.finfo(float).min])
def test_a_finite_number_for_the_log_of_zero(stand_in):
    x = wide_draws(n=2500)
    evidence = fire_is.reweight(
        x, np.where(x[:, 1] > -0.2, normal()(x), stand_in), rng=0
    ).log_evidence
    assert errors_off(evidence, stats.norm.logsf(-0.2), widest=0.005) < 4
    assert evidence.stderr < 0.02


def test_only_a_claimed_density_is_tested_against_the_draws():
    # The values are flatter than the draws, as they are for walkers that have not
    # spread out yet.
    sampler = run_emcee(normal(), wide_draws(n=16, mean=0, sd=1), 1500, 0)
    sampler.backend.log_prob *= 0.7
    assert fire_is.reweight(sampler, "stored", rng=0).diagnostics.reliable
    claimed = fire_is.as_draws(sampler.get_chain(), log_prob=sampler.get_log_prob())
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="do not follow their stored"
    ):
        fire_is.reweight(claimed, "stored", rng=0)

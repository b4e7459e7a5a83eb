"""Answers against closed forms, with the draws' density withheld."""

import numpy as np
import pytest
from problems import ROUTES, errors_off, normal, reweight_by, run_emcee, wide_draws
from scipy import special, stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error")
UNKNOWN = ROUTES[:2]


@pytest.mark.parametrize("route", UNKNOWN)
def test_walkers_stuck_in_two_modes_get_the_right_proportion(route):
    def log_target(x):
        return np.logaddexp(
            np.log(0.8) + normal(-8)(x), np.log(0.2) + normal(8, 0.6)(x)
        )

    centres = np.repeat([-8, 8], [10, 22])[:, None]
    sampler = run_emcee(
        log_target,
        centres + 0.6 * np.random.default_rng(0).standard_normal((32, 3)),
        500,
        0,
    )
    draws = fire_is.as_draws(sampler, discard=100)
    left = draws.values[:, 0] < 0
    assert left.mean() < 0.5
    result = reweight_by(route, draws, log_target)
    assert result.expect(left).value == pytest.approx(0.8, abs=0.003)
    assert errors_off(result.mean(), -4.8, widest=0.1) < 4
    assert result.log_evidence.value == pytest.approx(0, abs=0.005)


@pytest.mark.parametrize("route", UNKNOWN)
def test_estimated_weights_beat_the_true_ones(route):
    ours, true = [], []
    for seed in range(4):
        x = wide_draws(seed, d=3)
        h = np.column_stack([x, np.cos(x)]) - np.repeat([0, np.exp(-0.5)], 3)
        ours.append(reweight_by(route, x, normal()).weights @ h)
        true.append(special.softmax(normal()(x) - normal(0.3, 1.3)(x)) @ h)
    assert np.std(ours) < 0.2 * np.std(true)


@pytest.mark.parametrize("route", UNKNOWN)
@pytest.mark.parametrize(
    ("target", "proposal", "bounds"),
    [
        (stats.gamma(2), stats.gamma(1.5, scale=1.8), (0, None)),
        (stats.beta(2, 5), stats.beta(1.5, 2), (0, 1)),
        (stats.uniform(), stats.truncnorm(-1, 1.5, 0.4, 0.4), (0, 1)),
        (stats.t(6), stats.t(4, 0.2, 1.2), (None, None)),
        (stats.laplace(), stats.laplace(0.1, 1.25), (None, None)),
    ],
    ids=["gamma", "beta", "uniform", "student", "laplace"],
)
def test_shapes_that_are_not_gaussian(route, target, proposal, bounds):
    x = proposal.rvs((2500, 3), random_state=1)
    result = reweight_by(
        route, x, lambda x: target.logpdf(x).sum(axis=1) + 2, bounds=[bounds] * 3
    )
    assert errors_off(result.mean(), target.mean(), widest=0.01) < 4
    assert errors_off(result.log_evidence, 2, widest=0.01) < 4
    assert result.log_evidence.stderr < 0.02
    assert (
        errors_off(result.quantile([0.1, 0.5]), target.ppf([[0.1], [0.5]]), widest=0.1)
        < 4
    )


@pytest.mark.parametrize("route", UNKNOWN)
def test_a_curved_ridge(route):
    """Now and then a fit to values is rough, and its error bar must then say so."""

    def log_target(x):
        return stats.norm.logpdf(x[:, 0]) + stats.norm.logpdf(
            x[:, 1], x[:, 0] ** 2, 0.3
        )

    misses = []
    for seed in range(3):
        z = np.random.default_rng(seed).normal(0, 1.25, (3000, 2))
        x = np.column_stack([z[:, 0], 0.3 * z[:, 1] + z[:, 0] ** 2])
        result = reweight_by(route, x, log_target, rng=seed)
        gaps = np.abs(result.mean().value - [0, 1])
        assert (gaps < np.maximum(0.01, 3 * result.mean().stderr)).all()
        misses.append([gaps.max(), abs(result.log_evidence.value)])
    assert (np.median(misses, axis=0) < [0.01, 0.003]).all()


@pytest.mark.parametrize("route", UNKNOWN)
@pytest.mark.parametrize("zero", [-np.inf, -1e30, -1e300])
def test_a_target_that_is_zero_on_half_of_the_draws(route, zero):
    x = wide_draws(mean=0, n=2000)
    result = reweight_by(route, x, lambda x: np.where(x[:, 0] > 0, normal()(x), zero))
    assert not result.weights[x[:, 0] <= 0].any()
    assert errors_off(result.mean(), [np.sqrt(2 / np.pi), 0], widest=0.1) < 4
    assert errors_off(result.log_evidence, -np.log(2), widest=0.05) < 4


def test_a_tail_longer_than_the_surrogates_is_kept():
    x = wide_draws(n=3000, d=1, mean=1)
    assert (
        errors_off(
            fire_is.reweight(
                x, stats.gamma.logpdf(x[:, 0], 2, scale=0.5), rng=0
            ).mean(),
            1,
            widest=0.005,
        )
        < 4
    )


@pytest.mark.parametrize("route", UNKNOWN)
def test_burn_in_and_a_stuck_walker_get_no_weight(route):
    chain = (
        run_emcee(normal(0, 1.2), 30 + wide_draws(n=24, d=3), 500, 0).get_chain().copy()
    )
    chain[:, 0] = 12.0
    result = reweight_by(route, chain, normal())
    assert result.weights[np.abs(chain.reshape(-1, 3)).max(axis=1) > 8].sum() < 1e-6
    assert errors_off(result.mean(), 0, widest=0.01) < 4


@pytest.mark.parametrize("budget", [16, 100, 400])
def test_a_small_budget_never_hurts(budget):
    x, target = (
        stats.t(5, 0.2, 1.3).rvs((1500, 2), random_state=2),
        lambda x: stats.logistic.logpdf(x, 0, 0.6).sum(1),
    )
    without, spent = (
        reweight_by("probes", x, target, extra_evaluations=count)
        for count in (0, budget)
    )
    assert (
        without.diagnostics.evaluations
        == len(x)
        < spent.diagnostics.evaluations
        <= len(x) + budget
    )
    assert spent.log_evidence.stderr <= 1.01 * without.log_evidence.stderr
    assert errors_off(spent.log_evidence, 0, widest=0.005) < 4


def test_features_remade_on_each_pass_give_the_same_answer(monkeypatch):
    x = wide_draws(n=6000)
    stored = reweight_by("probes", x, normal()).expect(np.sin(3 * x))
    monkeypatch.setattr("fire_is._balance.feature_blocks.MOST_STORED_FEATURES", 0)
    remade = reweight_by("probes", x, normal()).expect(np.sin(3 * x))
    assert errors_off(remade, stored.value, widest=0.02) < 1
    assert errors_off(remade, 0, widest=0.02) < 4


@pytest.mark.parametrize("route", ROUTES)
def test_the_ratio_at_new_points(route):
    result = reweight_by(
        route,
        wide_draws(n=6000, d=1, mean=0, sd=1.5),
        lambda x: normal(0.4)(x) + 3,
        normal(0, 1.5),
    )
    grid = np.linspace(-1.5, 2, 50)[:, None]
    assert result.log_ratio(grid) == pytest.approx(
        normal(0.4)(grid) + 3 - normal(0, 1.5)(grid), abs=0.12
    )


def test_stored_log_probabilities_serve_as_the_proposal():
    sampler = run_emcee(normal(0, 1.3), wide_draws(n=16, mean=0), 1200, 0)
    result = fire_is.reweight(
        sampler, normal(0.3), log_proposal="stored", vectorize=True, rng=0
    )
    exact = special.softmax(
        normal(0.3)(sampler.get_chain(flat=True)) - sampler.get_log_prob(flat=True)
    )
    assert result.weights == pytest.approx(exact, rel=0.1)
    assert errors_off(result.mean(), 0.3, widest=0.2) < 4


def test_an_integral_and_a_bayes_factor():
    narrow = reweight_by("probes", wide_draws(), lambda x: -0.5 * (x**2).sum(axis=1))
    wide = reweight_by(
        "values", wide_draws(1, sd=1.6), lambda x: -0.25 * (x**2).sum(axis=1)
    )
    assert (
        errors_off(narrow.integrate(lambda x: x[..., 0] ** 2), 2 * np.pi, widest=0.01)
        < 4
    )
    assert (
        errors_off(fire_is.log_bayes_factor(wide, narrow), np.log(2), widest=0.005) < 4
    )

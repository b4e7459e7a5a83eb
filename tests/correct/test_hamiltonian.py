"""Hamiltonian chains, against exact answers."""

import warnings
from types import SimpleNamespace

import arviz
import numpy as np
import pytest
from problems import errors_off
from scipy import integrate, stats
from smooth_targets import Smooth, bounded, funnel, skewed, two_modes

import fire_is
from fire_is._adapt.hamiltonian.mixing import review

pytestmark = pytest.mark.filterwarnings("error::fire_is.UnreliableResultWarning")
RNG = np.random.default_rng


def assert_right(target, result, error=0.01):
    assert result.diagnostics.route == "hamiltonian"
    assert target.error(result) < error
    assert np.abs(target.scores(result)).max() < 5
    assert errors_off(result.log_evidence, 0, widest=0.2) < 4


@pytest.fixture(scope="module")
def usual():
    return skewed(40).correct()


def test_balancing_beats_as_many_independent_draws_with_honest_errors(usual):
    target = skewed(40)
    assert_right(
        target, usual, error=0.5 / np.sqrt(usual.diagnostics.evaluations) + 0.001
    )
    assert 0.55 < np.sqrt(np.mean(target.scores(usual) ** 2)) < 1.3
    assert usual.diagnostics.evaluations < 20_000
    mean = usual.mean()
    assert np.linalg.norm([*mean.error_parts.values()], axis=0) == pytest.approx(
        mean.stderr
    )


def test_quantiles(usual):
    levels = [0.025, 0.05, 0.5, 0.95]
    found = usual.quantile(levels)
    gaps = found.value[:, 0] - stats.loggamma(10).ppf(levels)
    assert (np.abs(gaps) < 4 * found.stderr[:, 0]).all()
    assert found.stderr[[1, 3], 0].max() < 0.02 * skewed(40).sd[0]


def test_the_evidence_of_three_hundred_skewed_and_correlated_parameters():
    result = skewed(300).correct()
    assert_right(skewed(300), result)
    assert result.log_evidence.stderr < 0.1


def test_annealing_gives_the_evidence_where_a_bridge_would_not(monkeypatch):
    monkeypatch.setattr("fire_is._adapt.hamiltonian.bridge.WIDEST_SPAN", 0.0)
    evidence = skewed(60, shape=2.0).correct().log_evidence
    assert errors_off(evidence, 0, widest=0.2) < 4
    assert evidence.stderr < 0.2


def test_the_evidence_of_a_centred_hierarchy_of_two_hundred_groups():
    y = RNG(0).normal(0, 1.2, 200)

    def log_target(x):
        effects = stats.norm.logpdf(x[:, 1:], 0, np.exp(x[:, :1]))
        return stats.norm.logpdf(x[:, 0]) + (
            effects + stats.norm.logpdf(y - x[:, 1:])
        ).sum(1)

    def gradient(x):
        pulls = x[:, 1:] * np.exp(-2 * x[:, :1])
        first = np.sum(pulls * x[:, 1:] - 1, axis=1) - x[:, 0]
        return np.column_stack([first, y - x[:, 1:] - pulls])

    grid = np.linspace(-6, 2, 2000)
    logs = stats.norm.logpdf(y, 0, np.hypot(1, np.exp(grid))[:, None]).sum(axis=1)
    density = np.exp(logs - logs.max()) * stats.norm.pdf(grid)
    draws = RNG(1).normal(0, 0.5, (1000, 201))
    result = fire_is.correct(
        draws, log_target, gradient=gradient, vectorize=True, rng=0
    )
    assert (
        errors_off(
            result.log_evidence,
            logs.max() + np.log(integrate.trapezoid(density, grid)),
            widest=0.1,
        )
        < 4
    )
    assert result.log_evidence.stderr < 0.15
    assert (
        errors_off(result.expect("x0"), np.average(grid, weights=density), widest=0.03)
        < 4
    )


def test_a_funnel():
    result = funnel(30).correct(RNG(0).normal(size=(1000, 30)))
    assert_right(funnel(30), result, error=0.15)
    assert result.quantile(0.025).value[0] == pytest.approx(-1.96, abs=0.1)


def test_scales_that_differ_by_sixty_orders():
    target = skewed(20, scales=np.logspace(-20, 40, 20))
    assert_right(target, target.correct())


@pytest.mark.parametrize(("shift", "width"), [(-30, 1), (15, 1), (0, 1e-4), (0, 30)])
def test_draws_that_are_far_off(shift, width):
    target = skewed(30)
    draws = target.mean + target.sd * RNG(0).normal(shift, width, (500, 30))
    assert_right(target, target.correct(draws))


def test_fewer_draws_than_parameters():
    target = skewed(60)
    assert_right(target, target.correct(target.draws(count=30)))


def test_bounds_are_never_crossed():
    target, seen = bounded(18), []

    def watched(x):
        seen.append(((x > target.bounds[:, 0]) & (x < target.bounds[:, 1])).all())
        return bounded(18).log_density(x)

    target.log_density = watched
    draws = np.sign(target.mean) * RNG(0).uniform(0.1, 0.6, (500, 18))
    assert_right(target, target.correct(draws))
    assert all(seen)


def test_a_wall_that_was_not_declared_does_not_bias_the_weights():
    cut = stats.truncnorm(-1, np.inf)
    target = Smooth(
        lambda x: cut.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:]).sum(axis=1),
        np.negative,
        mean=np.r_[cut.mean(), np.zeros(19)],
        sd=np.r_[cut.std(), np.ones(19)],
    )
    assert_right(target, target.correct(), error=0.04)


@pytest.mark.parametrize("budget", [4000, 30_000])
def test_a_budget_is_spent_and_counted(budget):
    target, counts = skewed(20), []
    target.log_density = lambda x: counts.append(len(x)) or skewed(20).log_density(x)
    result = target.correct(max_evaluations=budget)
    assert 0.98 * budget < sum(counts) == result.diagnostics.evaluations <= budget
    assert_right(target, result, error=1.2 / np.sqrt(budget))


@pytest.mark.parametrize(
    ("d", "options", "route"),
    [
        (4, {}, "proposal"),
        (20, {"gradient": False}, "proposal"),
        (20, {"max_evaluations": 600}, "surrogate"),
    ],
)
def test_flows_serve_where_they_are_better(d, options, route):
    assert skewed(d).correct(**options).diagnostics.route == route


def test_flows_that_are_lost_turn_to_chains(monkeypatch):
    monkeypatch.setattr("fire_is._sampler.choice.USABLE_FIT", 0.0)
    monkeypatch.setattr("fire_is._sampler.choice.QUICK_FLOW_RUN", 0)
    assert_right(skewed(5), skewed(5).correct(), error=0.015)


def in_both_modes(d):
    draws = RNG(0).normal(size=(1000, d))
    draws[:500, 0] += 12
    return draws


def test_chains_that_disagree_turn_to_flows():
    result = two_modes(18).correct(in_both_modes(18))
    assert result.diagnostics.route == "proposal"
    assert result.expect(lambda x: x[0] > 6).value == pytest.approx(0.3, abs=0.01)


def test_with_many_parameters_they_are_flagged_and_arviz_agrees(usual):
    with pytest.warns(fire_is.UnreliableResultWarning, match="disagree about 'x0'"):
        result = two_modes(60).correct(in_both_modes(60))
    posterior = usual.to_arviz().posterior
    assert posterior.sizes["chain"] == len(set(usual.draws.chain)) == 32
    # Half a chain holds about 20 effective draws, which give an R-hat of 1.025.
    assert float(arviz.rhat(usual.to_arviz())["x0"]) < 1.06
    assert float(arviz.rhat(result.to_arviz())["x0"]) > 1.2


def test_a_chain_in_a_narrow_spike_is_flagged():
    def by_part(x):
        return np.array(
            [stats.norm.logpdf(x).sum(1), stats.norm.logpdf(x, 3, 1e-3).sum(1)]
        )

    def gradient(x):
        return np.where(by_part(x).argmax(axis=0)[:, None], (3 - x) / 1e-6, -x)

    draws = RNG(0).normal(size=(1000, 20))
    draws[:100] = 3 + 1e-3 * draws[:100]
    target = Smooth(lambda x: np.logaddexp(*by_part(x)), gradient, None, None)
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="hardly moved|diverged|disagree"
    ):
        target.correct(draws, max_evaluations=6000)


def test_a_result_is_saved_whole(usual, tmp_path):
    usual.save(tmp_path / "fit.nc")
    loaded = fire_is.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(usual)
    assert np.array_equal(loaded.quantile(0.1).stderr, usual.quantile(0.1).stderr)


def test_many_parameters_print_and_plot_by_variable():
    target = skewed(250)
    x = target.draws()
    result = target.correct({"z": x[:, :-1], "last": x[:, -1]}, max_evaluations=10_000)
    for text in (repr(result), result._repr_html_(), repr(result.summary())):
        assert "244 of z" in text
        assert "last" in text
        assert "z[5]" not in text
    assert len(result.summary()) == 250
    assert fire_is.plot.marginals(result).shape == (6,)


def test_the_warm_up_outlasts_a_single_straggler():
    def moves_with(delay):
        rng = np.random.default_rng(0)
        y = rng.normal(size=(48, 32, 3))
        y[:delay, 0] += 30
        return [
            SimpleNamespace(
                starts=SimpleNamespace(y=own, log_target=-0.5 * np.sum(own**2, axis=1)),
                has_failed=np.zeros(32, bool),
            )
            for own in y
        ]

    assert review(moves_with(0), 3).warm_up < 13
    assert review(moves_with(17), 3).warm_up >= 17


def test_the_evidence_of_short_chains_leaves_out_the_points_that_fitted_the_map():
    """Those points seem nine nats closer to the normal, and would make it 2 low."""
    with warnings.catch_warnings(action="ignore"):
        found = [
            skewed(250).correct(max_evaluations=5000, rng=seed).log_evidence
            for seed in range(3)
        ]
    assert all(abs(own.value) < 4 * own.stderr for own in found)
    assert min(own.stderr for own in found) < 0.5

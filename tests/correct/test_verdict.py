import warnings

import numpy as np
import pytest
from problems import errors_off, normal, wide_draws
from scipy import stats

import fire_is

DRAWS = wide_draws()
IMPROPER = {
    "flat in one parameter": lambda x: normal()(x[:, :1]),
    "flat along a ridge": lambda x: normal()(x[:, :1] - x[:, 1:]),
    "rising": lambda x: x[:, 0] + normal()(x[:, 1:]),
    "falling too slowly": lambda x: normal()(x[:, 1:]) - np.log(np.hypot(1, x[:, 0])),
}


def correct(log_target, **options):
    return fire_is.correct(DRAWS, log_target, vectorize=True, rng=0, **options)


@pytest.mark.parametrize("budget", [200, 5000])
@pytest.mark.parametrize("name", IMPROPER)
def test_an_improper_target_is_flagged(name, budget):
    # A budget may run out before the target has shown that it has no end.
    remedy = r"seems to be improper: give every|Check that the target is proper"
    with pytest.warns(fire_is.UnreliableResultWarning, match=remedy):
        assert not correct(IMPROPER[name], max_evaluations=budget).diagnostics.reliable


def test_an_improper_target_ends_without_a_budget_and_its_direction_is_named():
    cause = "kept growing, however far the points went in 'x1'"
    with pytest.warns(fire_is.UnreliableResultWarning, match=cause):
        result = correct(IMPROPER["flat in one parameter"])
    assert result.diagnostics.evaluations <= 60_000
    assert len(result.diagnostics.reasons) == 1


@pytest.mark.filterwarnings("error")
def test_cauchys_tails_are_not_taken_for_improper():
    result = correct(stats.multivariate_t([3, 3], df=1).logpdf, max_evaluations=3000)
    assert abs(result.log_evidence.value) < 0.01
    assert errors_off(result.quantile(0.75), 4, widest=0.05) < 4


def noisy(sd):
    rng = np.random.default_rng(1)
    return lambda x: normal(2.0)(x) + sd * rng.standard_normal(len(x))


@pytest.mark.filterwarnings("error")
def test_slight_noise_is_in_the_error_bars():
    result = correct(noisy(0.2), max_evaluations=6000)
    assert errors_off(result.mean(), 2, widest=0.02) < 4
    assert errors_off(result.log_evidence, 0, widest=0.2) < 4


def test_much_noise_is_flagged():
    with pytest.warns(
        fire_is.UnreliableResultWarning, match=r"noisy: .* about [2-5]\.\d nats"
    ):
        correct(noisy(3.0), max_evaluations=2000)


def test_noise_in_the_tails_is_flagged_or_in_the_error_of_a_variance():
    rng = np.random.default_rng(2)

    def log_target(x):
        return normal()(x) + 0.4 * x[:, 0].clip(-3, 3) * rng.standard_normal(len(x))

    with warnings.catch_warnings(action="ignore"):
        variance = correct(log_target, max_evaluations=5000).expect(lambda x: x[0] ** 2)
    assert abs(variance.value - 1) > 0.1
    assert not variance.reliable or errors_off(variance, 1, widest=0.3) < 4
    # It is the noise that is flagged.
    quiet = correct(normal(), max_evaluations=5000).expect(lambda x: x[0] ** 2)
    assert quiet.reliable
    assert errors_off(quiet, 1, widest=0.005) < 4


@pytest.mark.parametrize("verb", [fire_is.correct, fire_is.reweight])
def test_a_target_that_fails_at_random_is_flagged(verb):
    rng = np.random.default_rng(3)

    def log_target(x):
        return np.where(rng.random(len(x)) < 0.05, -np.inf, normal(0.5)(x))

    budget = {"max_evaluations": 3000} if verb is fire_is.correct else {}
    with pytest.warns(fire_is.UnreliableResultWarning, match="or is zero at random"):
        verb(DRAWS, log_target, vectorize=True, rng=0, **budget)


def test_single_precision_that_cannot_resolve_the_target_is_flagged():
    def log_target(x):
        return -0.5 * np.sum((np.float32(x) - np.float32(3e6)) ** 2, axis=1) * 100

    with pytest.warns(fire_is.UnreliableResultWarning, match="through rounding"):
        fire_is.correct(
            3e6 + DRAWS / 9, log_target, vectorize=True, max_evaluations=1500, rng=0
        )


def test_a_budget_that_runs_out_on_the_way_is_flagged():
    def thin_ring(x):
        return stats.norm.logpdf(np.hypot(*x.T), 30, 0.05)

    with pytest.warns(
        fire_is.UnreliableResultWarning,
        match=r"Set max_evaluations above the \d\d spent",
    ):
        correct(thin_ring, max_evaluations=60)


def test_a_target_that_is_zero_everywhere_is_an_early_error():
    counts = []

    def nowhere(x):
        counts.append(len(x))
        return np.full(len(x), -np.inf)

    with pytest.raises(ValueError, match=r"-inf .* at all [0-9,]+ points tried"):
        correct(nowhere)
    assert sum(counts) < 2000


@pytest.mark.filterwarnings("error")
def test_a_mode_that_is_gone_is_doubted_only_on_a_small_budget():
    draws = DRAWS + np.resize([[-8], [8]], (len(DRAWS), 1))
    result = fire_is.correct(draws, normal(8.0), vectorize=True, rng=0)
    assert errors_off(result.mean(), 8, widest=0.005) < 4
    with pytest.warns(
        fire_is.UnreliableResultWarning,
        match="a mode that the evaluations did not suffice",
    ):
        fire_is.correct(draws, normal(8.0), vectorize=True, max_evaluations=120, rng=0)


def test_plain_importance_weights_are_judged_as_balanced_ones_are(monkeypatch):
    monkeypatch.setattr("fire_is._sampler.weighting.FEWEST_TO_BALANCE", np.inf)
    draws = np.random.default_rng(0).normal(size=(1000, 2))
    result = fire_is.correct(draws, lambda x: -0.5 * (x - 1) @ (x - 1), rng=0)
    found, mean = result.diagnostics, result.mean()
    assert found.reliable
    assert found.residual_score < 2
    assert found.mass_beyond_reach < 0.005
    assert set(mean.error_parts) == {"sampling", "fit", "unreached"}
    assert errors_off(mean, 1, widest=0.03) < 4


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_a_pole_on_a_bound_is_not_taken_for_noise():
    draws = np.random.default_rng(0).random((2000, 1))
    result = fire_is.correct(
        draws, lambda x: -0.95 * np.log(x[:, 0]), bounds=[(0, 1)], vectorize=True, rng=0
    )
    log_z = result.log_evidence
    assert not any("noisy" in reason for reason in log_z.reasons)
    assert not log_z.reliable or abs(log_z.value - np.log(20)) < 4 * log_z.stderr


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize(("power", "seed"), [(0.1, 1), (0.15, 1), (0.5, 1)])
def test_mass_that_the_points_cannot_reach_at_a_bound_of_zero_is_flagged(power, seed):
    draws = np.random.default_rng(seed).random((2000, 1))
    log_z = fire_is.correct(
        draws,
        lambda x: (power - 1) * np.log(x[:, 0]) + np.log(power),
        bounds=[(0, 1)],
        vectorize=True,
        rng=seed,
    ).log_evidence
    assert log_z.reliable or power < 0.5
    assert not log_z.reliable or abs(log_z.value) < 4 * log_z.stderr + 0.001

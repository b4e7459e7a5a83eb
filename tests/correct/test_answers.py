"""Corrections of every promised kind, against closed forms.

Every target is normalised, so log Z is 0.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import errors_off, normal
from scipy import stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error")


class Case(NamedTuple):
    draws: np.ndarray
    log_target: object
    mean: object
    sd: object
    bounds: object = None


def standard(d, n=2000):
    return np.random.default_rng(d).normal(size=(n, d))


def independent(draws, *marginals, declared=True):
    def log_target(x):
        return sum(
            marginal.logpdf(column)
            for marginal, column in zip(marginals, x.T, strict=True)
        )

    moments = np.transpose(
        [(marginal.mean(), marginal.std()) for marginal in marginals]
    )
    return Case(
        draws,
        log_target,
        *moments,
        [marginal.support() for marginal in marginals] if declared else None,
    )


def ridge(x):
    return normal(2.0)(x[:, :1]) + normal(0.5 * x[:, :1] ** 2)(x[:, 1:])


def funnel(x):
    return normal(-1.0)(x[:, :1]) + normal(0, np.exp(x[:, :1] / 2))(x[:, 1:])


def half_space(x):
    return np.where(x[:, 0] > x[:, 1], normal(1.0)(x) + np.log(2), -np.inf)


def two_modes(first, second, share, sd=1.0):
    first, second = np.array(first, float), np.array(second, float)

    def log_target(x):
        return np.logaddexp(
            np.log(1 - share) + normal(first, sd)(x),
            np.log(share) + normal(second, sd)(x),
        )

    return (
        log_target,
        first + share * (second - first),
        np.sqrt(sd**2 + share * (1 - share) * (second - first) ** 2),
    )


SCALES = np.geomspace(1e-8, 1e8, 4)
CASES = {
    "shifted": independent(standard(3), *[stats.norm(40, 0.7)] * 3),
    "narrower": independent(standard(4), *[stats.logistic(1, 1e-3)] * 4),
    "wider": independent(standard(3), *[stats.norm(5, 300)] * 3),
    "any scales": independent(
        standard(4) * SCALES, *(stats.norm(4 * scale, 2 * scale) for scale in SCALES)
    ),
    "heavy tails": Case(
        standard(4), stats.multivariate_t([3] * 4, df=5).logpdf, 3, np.sqrt(5 / 3)
    ),
    "skewed": independent(standard(3), *[stats.gumbel_r(1)] * 3),
    "piled": independent(
        0.5 + standard(3) / 20,
        stats.expon(),
        stats.beta(0.7, 4),
        stats.halfnorm(0, 0.1),
    ),
    "undeclared box": independent(
        0.5 + standard(3) / 20, stats.uniform(), *[stats.expon()] * 2, declared=False
    ),
    "undeclared wall": Case(
        standard(2),
        half_space,
        1 + np.array([1, -1]) / np.sqrt(np.pi),
        np.sqrt(1 - 1 / np.pi),
    ),
    "support elsewhere": independent(standard(1), stats.halfnorm(9), declared=False),
    "curved": Case(standard(2), ridge, [2, 2.5], [1, np.sqrt(5.5)]),
    "funnel": Case(standard(5), funnel, [-1, 0, 0, 0, 0], [1, *[np.exp(-0.25)] * 4]),
    "modes move": Case(
        standard(3) + np.tile([[-6], [6]], (1000, 1)),
        *two_modes([-8, -5, -6], [7, 9, 5], 0.8, 0.6),
    ),
    "mode appears": Case(standard(3), *two_modes([0, 0, 0], [4, -4, 0], 0.3)),
    "modes in a prior": Case(5 * standard(2), *two_modes([-4, 1], [5, 0], 0.6, 0.2)),
    "stray draws": independent(
        np.vstack([standard(2), [[1e7, 0]] * 3]), *[stats.norm(3)] * 2
    ),
}


def correct(case, rng=0, **options):
    return fire_is.correct(
        case.draws,
        case.log_target,
        bounds=case.bounds,
        vectorize=True,
        rng=rng,
        **options,
    )


@pytest.mark.parametrize("name", CASES)
def test_by_default_it_stops_when_accurate(name):
    case = CASES[name]
    result = correct(case)
    assert result.diagnostics.route == "proposal"
    assert result.diagnostics.evaluations < 30_000  # This is half of the limit.
    assert np.abs((result.mean().value - case.mean) / case.sd).max() < 0.015
    variance = result.expect(((result.draws.values - case.mean) / case.sd) ** 2)
    assert (np.abs(variance.value - 1) < np.maximum(2 * variance.stderr, 0.06)).all()
    assert errors_off(result.mean(), case.mean, widest=0.015 * np.asarray(case.sd)) < 5
    assert abs(result.log_evidence.value) < min(
        5 * result.log_evidence.stderr + 1e-4, 0.01
    )


@pytest.mark.parametrize(
    "name",
    [
        "shifted",
        "wider",
        "heavy tails",
        "piled",
        "curved",
        "modes move",
        "mode appears",
    ],
)
def test_a_surrogate_serves_on_two_hundred_evaluations(name):
    case = CASES[name]
    result = correct(case, max_evaluations=200)
    assert result.diagnostics.route == "surrogate"
    assert np.abs((result.mean().value - case.mean) / case.sd).max() < 0.05
    assert abs(result.log_evidence.value) < 0.05


def test_the_same_draws_defeat_reweight():
    with pytest.warns(fire_is.UnreliableResultWarning, match="correct"):
        fire_is.reweight(standard(2), ridge, vectorize=True, rng=0)


def test_fifty_parameters():
    root = np.linalg.cholesky(0.7 ** np.abs(np.subtract.outer(range(50), range(50))))
    target = stats.multivariate_normal(np.ones(50), 0.6 * root @ root.T)
    result = fire_is.correct(
        standard(50, 4000) @ root.T,
        target.logpdf,
        vectorize=True,
        max_evaluations=4000,
        rng=0,
    )
    assert np.abs(result.mean().value - 1).max() < 0.01
    assert abs(result.log_evidence.value) < 0.01


def test_a_tail_quantile_is_no_worse_on_more_evaluations():
    truth = stats.norm(2).ppf([0.05, 0.95])

    def error(budget):
        results = (
            correct(CASES["curved"], s, max_evaluations=budget) for s in range(3)
        )
        return np.std([r.quantile([0.05, 0.95]).value[:, 0] - truth for r in results])

    assert max(error(200), error(600), error(2000)) < 0.006


def test_a_funnel_on_few_evaluations_has_errors_of_the_right_size():
    case, errors, stated = CASES["funnel"], [], []
    for seed in range(6):
        mean = correct(case, seed, max_evaluations=150).mean()
        errors.append(mean.value - case.mean)
        stated.append(mean.stderr)
    assert 0.7 < np.median(stated) / (1.48 * np.median(np.abs(errors))) < 4


def test_blobs_keep_the_evaluated_points():
    def with_blob(x):
        return ridge(x), x[:, 0] ** 2

    result = correct(
        CASES["curved"]._replace(log_target=with_blob), max_evaluations=300
    )
    assert result.diagnostics.route == "proposal"
    assert errors_off(result.expect("blobs"), 5, widest=0.02) < 4


def test_sixty_five_skewed_and_correlated_parameters():
    d, law = 65, stats.loggamma(12)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(range(d), range(d))))
    whitener = np.linalg.inv(root) * law.std()

    def log_target(x):
        u = (x - 1) @ whitener.T + law.mean()
        return np.sum(12 * u - np.exp(u), axis=1)

    draws = standard(d, 4000) @ root.T
    result = fire_is.correct(
        draws, log_target, vectorize=True, max_evaluations=14_000, rng=0
    )
    assert np.sqrt(np.mean((result.mean().value - 1) ** 2)) < 0.03


@pytest.mark.parametrize("fault", ["4 chains", "16 chains", "rounded"])
def test_a_stuck_or_rounded_parameter_is_moved(fault):
    centre, sd = np.array([0, 48_000.7]), np.array([1, 0.002])
    draws = centre + sd * standard(2, 4800).reshape(16 if "16" in fault else 4, -1, 2)
    if fault == "rounded":
        draws = draws.astype(np.float32)
    else:
        draws[:, :, 1] = draws[:, :1, 1]
    result = fire_is.correct(draws, normal(centre, sd), vectorize=True, rng=0)
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)


def test_a_larger_budget_buys_accuracy():
    small, large = (
        correct(CASES["skewed"], max_evaluations=budget) for budget in (6000, 40_000)
    )
    assert 39_000 < large.diagnostics.evaluations <= 40_000
    assert large.quantile(0.95).stderr.max() < small.quantile(0.95).stderr.min() / 1.5
    assert (
        errors_off(large.quantile(0.95), stats.gumbel_r(1).ppf(0.95), widest=0.03) < 4
    )


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize("budget", [120, 1200])
def test_intervals_hold_and_are_not_too_wide(budget):
    marginal = stats.genlogistic(2, 2)
    case, levels, scores = (
        independent(standard(3), *[marginal] * 3),
        np.array([0.05, 0.5, 0.95]),
        [],
    )
    for seed in range(16):
        result = correct(case, rng=seed, max_evaluations=budget)
        event = result.expect(lambda x: x[..., 0] > x[..., 1])
        pairs = (
            (result.mean(), case.mean),
            (result.quantile(levels), marginal.ppf(levels)[:, None]),
            (event, 0.5),
        )
        scores += [
            np.ravel((estimate.value - truth) / estimate.stderr)
            for estimate, truth in pairs
        ]
    scores = np.concatenate(scores)
    assert np.mean(np.abs(scores) < 2) > 0.88
    assert scores.std() > 0.5


@settings(max_examples=6, deadline=None, derandomize=True)
@given(
    st.sampled_from(["piled", "undeclared wall", "mode appears"]),
    st.integers(50, 700),
    st.integers(0, 1000),
)
def test_the_budget_and_the_bounds_are_kept_and_no_point_is_repeated(
    name, budget, seed
):
    case, seen = CASES[name], []

    def watched(x):
        seen.append(x)
        return case.log_target(x)

    # A mark would not do, since the module's own takes precedence.
    unreliable = fire_is.UnreliableResultWarning
    with warnings.catch_warnings(action="ignore", category=unreliable):
        result = correct(
            case._replace(log_target=watched), rng=seed, max_evaluations=budget
        )
    x = np.vstack(seen)
    assert (
        0.9 * budget
        < len(np.unique(x, axis=0))
        == result.diagnostics.evaluations
        <= budget
    )
    assert ((x > result.bounds[:, 0]) & (x < result.bounds[:, 1])).all()
    assert result.weights.min() >= 0
    assert result.weights.sum() == pytest.approx(1)


@pytest.mark.parametrize("budget", [None, 1000])
def test_an_angle_that_moves_across_the_seam(budget):
    angle = stats.vonmises(200, np.pi - 0.02)
    draws = np.random.default_rng(0).normal([np.pi - 0.4, 0], [0.07, 1], (2000, 2))
    result = fire_is.correct(
        draws,
        lambda x: angle.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1]),
        bounds=[(-np.pi, np.pi), (None, None)],
        vectorize=True,
        max_evaluations=budget,
        rng=0,
    )
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)
    beyond = result.expect(lambda x: x[0] < 0).value
    assert beyond == pytest.approx(angle.sf(np.pi), abs=0.01)


def test_a_surrogate_has_no_tail_far_beyond_the_evaluations():
    seen = []

    def cauchy(x):
        seen.append(x)
        return stats.cauchy.logpdf(x).sum(axis=1)

    draws = np.random.default_rng(0).normal(size=(1000, 1))
    with warnings.catch_warnings(action="ignore"):
        result = fire_is.correct(
            draws, cauchy, vectorize=True, max_evaluations=60, rng=0
        )
    farthest = np.abs(result.draws.values[result.weights > 0]).max()
    assert result.diagnostics.route == "surrogate"
    assert farthest < 5 * np.abs(np.vstack(seen)).max()
    assert result.quantile(0.75).value == pytest.approx(1, abs=0.2)

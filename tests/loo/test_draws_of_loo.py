"""`loo` on draws, supports and functions that are not what it takes them for."""

import warnings

import numpy as np
import pytest
from linear_models import Linear, regression
from scipy import stats

import fire_is
from fire_is._numerics.rows import collapse
from fire_is._trust.density_test import mismatch_by_moves

Y = np.random.default_rng(0).normal(1, 1, 30)
MEAN = Linear(np.ones((30, 1)), Y, np.array([0.2]), 1.0)


def score(x, log_density, seed):
    rows = collapse(x, None, np.zeros(len(x), int), np.arange(len(x)))
    columns, rng = np.arange(x.shape[1]), np.random.default_rng(seed)
    with np.errstate(all="ignore"):
        return mismatch_by_moves(rows, rows.x, columns, log_density, rng)


def normal(x):
    return -np.sum(x**2, axis=1) / 2


SHAPES = {
    "normal": (lambda rng: rng.normal(size=(4000, 40)), normal),
    "walls": (
        lambda rng: rng.random((4000, 3)),
        lambda x: stats.uniform.logpdf(x).sum(1),
    ),
    "heavy": (
        lambda rng: rng.standard_cauchy((4000, 3)),
        lambda x: -np.log1p(x**2).sum(1),
    ),
    "jump": (
        lambda rng: (
            np.abs(rng.normal(size=(4000, 1))) * rng.choice([-1, 1, 1], (4000, 1))
        ),
        lambda x: normal(x) + np.log(2) * (x[:, 0] > 0),
    ),
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("draw", "log_density"), SHAPES.values(), ids=SHAPES)
def test_exact_draws_pass_and_shifted_ones_fail(draw, log_density, seed):
    x = draw(np.random.default_rng(seed))
    assert score(x, log_density, seed)[0] == 0
    x[:, 0] += np.subtract(*np.quantile(x[:, 0], [0.75, 0.25]))
    assert score(x, log_density, seed)[0] > 0


def test_a_missing_correlation_fails_though_every_margin_is_right():
    target = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]])
    assert score(np.random.default_rng(0).normal(size=(4000, 2)), target.logpdf, 0)[0]


def test_draws_of_an_older_prior_are_moved_first():
    old = np.random.default_rng(0).normal(Y.mean(), 30**-0.5, 4000)
    with pytest.warns(UserWarning, match="do not follow the target.*moved"):
        MEAN.assert_agrees(MEAN.loo(old))


def test_draws_that_cannot_be_moved_are_flagged():
    rng = np.random.default_rng(0)
    draws = np.c_[MEAN.draws() + 1, rng.integers(2, size=4000)]
    with pytest.warns(fire_is.UnreliableResultWarning, match="do not follow.*discrete"):
        cv = fire_is.loo(
            draws,
            lambda x: MEAN.log_target(x[:, :1]),
            log_likelihood=lambda x: MEAN.terms(x[:, :1]),
            vectorize=True,
            rng=0,
        )
    assert not cv.elpd.reliable


def test_fair_draws_cost_few_evaluations_and_may_hold_other_columns():
    model, sizes = regression(2, 200, outlier=0), []
    x = model.draws()

    def log_target(x):
        sizes.append(len(x))
        return model.log_target(x[:, :2])

    with warnings.catch_warnings(action="error"):
        cv = fire_is.loo(
            np.c_[x, np.exp(x[:, 0]), x[:, 1] > 1],
            log_target,
            log_likelihood=lambda x: model.terms(x[:, :2]),
            vectorize=True,
            rng=0,
        )
    model.assert_agrees(cv)
    assert sum(sizes) < len(x)


def test_only_the_datum_that_limits_the_support_is_flagged():
    y = np.array([0.5, 1.2, 2.6, 0.8, 1.6, 1.0])
    draws = y.max() * (1 + np.random.default_rng(0).pareto(7, (2000, 1)))

    def terms(width):
        return stats.uniform.logpdf(y, 0, width)

    with pytest.warns(fire_is.UnreliableResultWarning, match=r"limit the support: 2\."):
        cv = fire_is.loo(
            draws,
            lambda w: np.where(
                w[:, 0] > 0, terms(w).sum(1) - 2 * np.log(w[:, 0]), -np.inf
            ),
            log_likelihood=terms,
            vectorize=True,
            rng=0,
        )
    assert cv.pointwise.value[~cv.flagged] == pytest.approx(
        np.log(6 / 7 / 2.6), abs=0.03
    )


def test_a_wall_of_the_prior_flags_nothing():
    draws = MEAN.draws(8000)
    cut = np.median(draws)
    cv = fire_is.loo(
        draws[draws[:, 0] > cut],
        lambda x: np.where(x[:, 0] > cut, MEAN.log_target(x), -np.inf),
        log_likelihood=MEAN.terms,
        vectorize=True,
        rng=0,
    )
    assert cv.elpd.reliable


def test_nan_where_the_posterior_without_a_fold_has_mass_is_flagged():
    y = np.array([-0.3, 0.0, 0.3, 16.0])
    model = Linear(np.ones((4, 1)), y, np.array([50.0]), 1.0)
    with pytest.warns(fire_is.UnreliableResultWarning, match="NaN.*folds: 3"):
        fire_is.loo(
            model.draws(),
            lambda x: np.where(
                np.abs(x[:, 0] + 0.6) < 0.3, np.nan, model.log_target(x)
            ),
            log_likelihood=model.terms,
            vectorize=True,
            rng=0,
        )


def test_a_sum_of_the_terms_is_mentioned():
    with pytest.warns(UserWarning, match="single term"):
        MEAN.loo(log_likelihood=lambda x: MEAN.terms(x).sum(axis=1, keepdims=True))


@pytest.mark.parametrize(
    ("terms", "message"), [(600_000, "Thin the draws"), (8_000_001, "8,000,000 observ")]
)
def test_limits_refuse_before_the_target_is_called(terms, message):
    def log_target(x):
        raise AssertionError

    with pytest.raises(ValueError, match=message):
        fire_is.loo(MEAN.draws(), log_target, log_likelihood=lambda x: np.zeros(terms))

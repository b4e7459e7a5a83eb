"""Cross-validation from two functions, against closed forms."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import emcee
import numpy as np
import pytest
from linear_models import Linear, exact_with_unknown_noise, hierarchy, regression
from scipy import special, stats

import fire_is
from fire_is._loo.fold_answer import FoldAnswer
from fire_is._loo.mending import Mender

VAGUE = FoldAnswer(value=0.0, stderr=1.0, dof=10.0, pareto_k=1.0)


@pytest.mark.parametrize(("d", "n"), [(4, 50), (32, 120)])
def test_an_outlier_that_moves_every_parameter(d, n):
    model = regression(d, n, outlier=30)
    cv = model.loo()
    model.assert_agrees(cv)
    assert cv.pareto_k[0] > 1
    assert cv.mended[0]
    # Smoothing alone would fail.
    assert abs(cv._smoothed[0] - model.exact()[0]) > 2


@pytest.mark.parametrize("outlier", [0, 50])
def test_folds_with_effects_of_their_own(outlier):
    model = hierarchy(np.arange(40), outlier)
    model.assert_agrees(model.loo())


@pytest.mark.parametrize("groups", [np.arange(60) % 20, np.arange(60) % 20 // 4])
def test_whole_groups_in_the_order_of_their_labels(groups):
    model, labels = (
        hierarchy(np.arange(60) % 20),
        np.array(list("tsrqponmlkjihgfedcba")),
    )
    cv = model.loo(groups=labels[groups])
    model.assert_agrees(cv, labels[groups])
    assert cv.labels.tolist() == sorted(set(labels[groups]))


def test_sampling_mends_a_fold_where_integration_fails(monkeypatch):
    monkeypatch.setattr(Mender, "_by_integration", lambda *_: VAGUE)
    model = regression(outlier=30)
    cv = model.loo()
    model.assert_agrees(cv)
    assert cv.mended[0]
    assert cv.pointwise.value[0] == pytest.approx(model.exact()[0], abs=0.02)


def test_an_error_of_the_likelihood_while_sampling_a_fold_is_raised(monkeypatch):
    model, is_sampling = regression(outlier=30), []
    monkeypatch.setattr(
        Mender, "_by_integration", lambda *_: is_sampling.append(True) or VAGUE
    )

    def terms(x):
        if is_sampling:
            raise ValueError("the data file is gone")
        return model.terms(x)

    with pytest.raises(ValueError, match="the data file is gone"):
        model.loo(log_likelihood=terms)


def test_k_fold():
    model, groups = regression(6, 40, outlier=5), np.arange(40) % 4
    model.assert_agrees(model.loo(groups=groups), groups)


def test_an_emcee_fit_whose_outlier_sets_the_noise():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(25), rng.normal(size=(25, 2))])
    y = design.sum(axis=1) + rng.normal(size=25) + 25 * (np.arange(25) == 3)

    def terms(x):
        return stats.norm.logpdf(y, x[:, :3] @ design.T, x[:, 3:])

    def log_target(x):
        return np.where(x[:, 3] > 0, terms(x).sum(1) - np.log(np.abs(x[:, 3])), -np.inf)

    exact = [exact_with_unknown_noise(design, y, at) for at in range(25)]
    sampler = emcee.EnsembleSampler(24, 4, log_target, vectorize=True)
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(rng.normal([2, 1, 1, 5], 0.1, (24, 4)), 2000)
    cv = fire_is.loo(
        fire_is.as_draws(sampler, discard=300),
        log_target,
        log_likelihood=terms,
        bounds=[None] * 3 + [(0, None)],
        vectorize=True,
        rng=0,
    )
    assert cv.elpd.reliable
    assert cv.pointwise.value == pytest.approx(exact, abs=0.1)


def test_the_error_of_the_total_allows_for_shared_draws():
    model = regression(3, 100, outlier=0)
    runs = [model.loo(model.draws(1000, seed)).elpd for seed in range(40)]
    scores = [(run.value - model.exact().sum()) / run.stderr for run in runs]
    assert 0.6 < np.std(scores) < 1.4


def test_a_fold_that_leaves_an_improper_posterior_is_flagged_by_its_label():
    design = np.column_stack([np.ones(20), np.arange(20) == 7])
    model = Linear(design, np.zeros(20), np.array([5, np.inf]), 1.0)
    with pytest.warns(fire_is.UnreliableResultWarning, match="not be mended: h"):
        cv = model.loo(groups=list("abcdefghijklmnopqrst"))
    assert np.flatnonzero(cv.flagged).tolist() == [7]
    assert not cv.elpd.reliable
    assert "UNRELIABLE" in repr(cv)


def test_one_point_at_a_time_by_name_on_a_pool():
    model = regression(2, 12, outlier=8)
    with ThreadPoolExecutor(2) as pool:
        cv = fire_is.loo(
            {"beta": model.draws(500)},
            lambda p, own: (
                -np.sum((own.y - own.design @ p["beta"]) ** 2) / 2
                - p["beta"] @ p["beta"] / 50
            ),
            log_likelihood=lambda p, own: (
                -((own.y - own.design @ p["beta"]) ** 2 + np.log(2 * np.pi)) / 2
            ),
            by_name=True,
            args=[model],
            pool=pool,
            rng=0,
        )
    model.assert_agrees(cv)


def test_arviz_compares_two_results_and_a_plot_shows_one():
    az = pytest.importorskip("arviz")
    pytest.importorskip("matplotlib")
    full = regression(outlier=10)
    small = Linear(full.design[:, :1], full.y, full.prior_sd[:1], 1.0)
    results = {"small": small.loo(), "full": full.loo()}
    table = az.compare({name: cv.to_arviz() for name, cv in results.items()})
    assert table.index.tolist() == ["full", "small"]
    assert table["se"].iloc[0] == pytest.approx(results["full"].se, rel=0.05)
    ax = fire_is.plot.folds(results["full"])
    assert sum(len(dots.get_offsets()) for dots in ax.collections) == 50


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_likelihood": None}, "pass log_likelihood"),
        ({"log_likelihood": lambda x: x[:, 0]}, "unsummed"),
        (
            {"log_likelihood": lambda x: np.zeros((len(x), len(x) + 1))},
            "as many terms|terms at one point",
        ),
        ({"log_likelihood": lambda x: x * [1, 1, np.nan, 1]}, "observation 2 is nan"),
        ({"groups": [1, 2]}, "length 2, but there are 50"),
        ({"groups": [np.nan] * 50}, "NaN or None"),
        ({"var_name": "y"}, "var_name is for models"),
    ],
)
def test_refusals(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        regression().loo(**options)


def test_ten_thousand_observations_take_little_memory():
    y = np.random.default_rng(0).normal(size=10_000)
    model = Linear(np.ones((10_000, 1)), y, np.array([5.0]), 1.0)
    tracemalloc.start()
    cv = model.loo(log_likelihood=lambda x: -((y - x) ** 2 + np.log(2 * np.pi)) / 2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5e9
    assert cv.p == pytest.approx(1, abs=0.2)


def test_a_non_centred_hierarchy_whose_planes_are_not_concave():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(12), 3)
    y = rng.normal(size=12)[group] + rng.normal(0, 0.4, 36)
    design, log_sds = np.eye(12)[group], np.linspace(-3, 3, 301)
    given_sd = [Linear(design, y, np.full(12, sd), 0.4) for sd in np.exp(log_sds)]
    covariances = (
        np.exp(2 * at) * design @ design.T + 0.16 * np.eye(36) for at in log_sds
    )
    log_mass = [stats.multivariate_normal(cov=one).logpdf(y) for one in covariances]
    mass = special.softmax(log_mass - log_sds**2 / 2)
    exact = -np.log(mass @ np.exp([-one.exact() for one in given_sd]))
    draws = np.vstack(
        [
            np.c_[np.full(count, at), one.draws(count, rng) / np.exp(at)]
            for at, one, count in zip(
                log_sds, given_sd, rng.multinomial(1500, mass), strict=True
            )
        ]
    )

    def terms(x):
        return stats.norm.logpdf(y, np.exp(x[:, :1]) * x[:, 1:][:, group], 0.4)

    cv = fire_is.loo(
        rng.permutation(draws),
        lambda x: terms(x).sum(axis=1) - np.sum(x**2, axis=1) / 2,
        log_likelihood=terms,
        vectorize=True,
        rng=0,
    )
    assert cv.mended.sum() > 5
    assert cv.elpd.reliable
    assert np.all(np.abs(cv.pointwise.value - exact) < 4 * cv.pointwise.stderr + 0.01)
    assert abs(cv.elpd.value - exact.sum()) < 4 * cv.elpd.stderr

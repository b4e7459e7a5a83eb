"""Likelihoods with SciPy's priors or a transform of the cube, against closed forms."""

import multiprocessing
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from line_fit import DRAWS, T, Y, assert_close, exact, log_likelihood, terms
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import fire_is
from fire_is._target.models import as_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def normal_transform(u):
    return 3 * special.ndtri(u)


PRIORS = {
    "transform": (normal_transform, ["m", "c"]),
    "mapping": ({"m": stats.norm(0, 3), "c": stats.norm(0, 3)}, None),
}


@pytest.fixture(params=PRIORS)
def line(request):
    return fire_is.from_prior(log_likelihood, *PRIORS[request.param])


def flat(x):
    return 0.0


def assert_exact(result, **case):
    mean, _, log_evidence = exact(**case)
    assert_close(result.expect(["m", "c"]), mean, 1e-3)
    assert_close(result.log_evidence, log_evidence, 0.005)


def test_correct_gives_the_posterior_and_the_evidence(line):
    result = fire_is.correct(DRAWS, line, rng=0)
    assert result.draws.names == ("m", "c")
    assert_exact(result)


def test_unnamed_draws_are_taken_in_the_priors_order(line):
    mean, covariance, _ = exact()
    x = np.random.default_rng(0).multivariate_normal(mean, 1.5 * covariance, 600)
    assert_exact(fire_is.reweight(x, line, rng=0))
    with pytest.raises(ValueError, match="1 unnamed columns"):
        fire_is.correct(x[:, 0], line)


@pytest.mark.slow
def test_the_other_verbs(line):
    mean, covariance, _ = exact()
    assert_exact(fire_is.sample(line, rng=0))
    assert_exact(fire_is.sample(line, start={"m": 2.0}, rng=0))
    found = fire_is.integrate("m", DRAWS, log_target=line, average=True, rng=0)
    assert_close(found, mean[0])
    far = mean[0] + 4 * np.sqrt(covariance[0, 0])
    found = fire_is.probability(lambda p: p["m"] - far, DRAWS, line, rng=0)
    assert_close(found, special.ndtr(-4))
    x = np.random.default_rng(0).multivariate_normal(mean, covariance, 2000)
    cv = fire_is.loo(x, line, log_likelihood=terms, rng=0)
    without = [exact(rows=np.arange(len(Y)) != k)[2] for k in range(len(Y))]
    assert_close(cv.pointwise, exact()[2] - np.array(without), 0.01)


def test_the_likelihood_is_called_as_a_target_is():
    def by_rows(p, y, *, noise):
        curves = np.outer(p["m"], T) + (p["c"] + p["shift"])[:, None]
        return stats.norm.logpdf(y, curves, noise).sum(axis=1), p["m"] + p["c"]

    target = fire_is.from_prior(by_rows, PRIORS["mapping"][0] | {"shift": 0})
    calling = {"vectorize": True, "args": (Y,), "kwargs": {"noise": 0.5}}
    result = fire_is.correct(DRAWS, target, by_name=True, rng=0, **calling)
    assert_exact(result, noise=0.5)
    assert_close(result.expect("blobs"), exact(noise=0.5)[0].sum(), 1e-3)


def test_a_case_changes_arguments_and_priors():
    narrow = {"m": stats.uniform(0, 1), "c": stats.norm(0, 3)}
    model = fire_is.from_prior(log_likelihood, narrow)
    case = model.with_case(noise=0.5).with_case(m=stats.norm(0, 3))
    u = np.array([[0.5, 1.0], [2.0, 1.0]])
    expected = [log_likelihood(x, 0.5) + stats.norm.logpdf(x, 0, 3).sum() for x in u]
    assert_allclose(case.log_density(u), expected)
    assert model.log_density(u)[1] == -np.inf
    with pytest.raises(ValueError, match="cannot set 'nose'"):
        model.with_case(nose=1)
    with pytest.raises(ValueError, match="cannot be changed alone"):
        fire_is.from_prior(flat, *PRIORS["transform"]).with_case(m=stats.norm())


def test_a_sweep_moves_the_bounds_with_the_prior():
    target = fire_is.from_prior(log_likelihood, PRIORS["mapping"][0])
    mean, covariance, _ = exact()
    cut = stats.truncnorm(-np.inf, mean[0] / 3, 0, 3)
    cases = {
        "cut": {"m": cut},
        "whole": {},
        "again": {"m": cut},
        "noisy": {"noise": 0.5},
    }
    sweep = fire_is.sweep(DRAWS, target, cases, rng=0)
    assert_exact(sweep["whole"])
    assert_exact(sweep["noisy"], noise=0.5)
    below = mean[0] - np.sqrt(2 / np.pi * covariance[0, 0])
    for label in ("cut", "again"):
        assert_close(sweep[label].expect("m"), below, 1e-3)


@pytest.mark.slow
def test_a_pool_changes_nothing(line):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        pooled = fire_is.correct(DRAWS, line, pool=pool, max_evaluations=400, rng=0)
    alone = fire_is.correct(DRAWS, line, max_evaluations=400, rng=0)
    assert_array_equal(pooled.weights, alone.weights)


DISTRIBUTIONS = [
    stats.norm(1e6, 1e-3),
    stats.uniform(1e-22, 1e-21),
    stats.loguniform(1e-5, 1e5),
    stats.beta(0.5, 3),
    stats.gamma(2, scale=7),
    stats.truncnorm(-1, 4, 2, 3),
    stats.cauchy(),
]


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from(DISTRIBUTIONS), min_size=1, max_size=3), st.integers(0))
def test_both_forms_of_a_prior_agree_with_scipy(distributions, seed):
    named = dict(zip("abc", distributions, strict=False))
    cube = np.random.default_rng(seed).uniform(0.001, 0.999, (20, len(named)))

    def transform(u):
        return [one.ppf(own) for one, own in zip(distributions, u, strict=True)]

    values = dict(zip(named, transform(cube.T), strict=True))
    direct = fire_is.from_prior(flat, named)
    expected = sum(named[name].logpdf(values[name]) for name in named)
    assert_allclose(direct.log_density(direct.unconstrain(values)), expected)

    model = fire_is.from_prior(flat, transform, list(named))
    u = model.unconstrain(values)
    is_score = np.isinf(model.box[:, 0])
    assert_allclose(np.where(is_score, special.ndtr(u), u), cube, atol=1e-5)
    log_slopes = np.where(is_score, stats.norm.logpdf(special.ndtri(cube)), 0)
    assert_allclose(model.log_density(u), log_slopes.sum(axis=1), atol=1e-4)


def correlated(u):
    x = np.array(u)
    x[:2] = np.array([[2.0, 0], [1.9, 0.3]]) @ special.ndtri(u[:2])
    x[:2] += np.array([5.0, 2.0])
    x[2] = 10 ** (4 * u[2])
    return x


def hierarchical(u):
    scale = -np.log1p(-u[0])
    return np.r_[scale, scale * special.ndtri(u[1:])]


def in_place(cube):
    cube[0] = 1 - cube[0]
    cube[1] = cube[1] * 2 if cube[1] < 0.5 else 4 * cube[1] - 1
    cube[2] = (cube[2] + 0.3) % 1


def in_a_ball(u):
    radius, height, angle = u[0] ** (1 / 3), 2 * u[1] - 1, 2 * np.pi * u[2]
    across = np.sqrt(1 - height**2)
    return radius * np.array([across * np.cos(angle), across * np.sin(angle), height])


def dirichlet(u):
    return np.log(u) / np.log(u).sum()


@pytest.mark.parametrize(
    "transform", [correlated, hierarchical, in_place, in_a_ball, dirichlet, np.sort]
)
def test_a_transform_is_inverted(transform):
    model = fire_is.from_prior(flat, transform, ["a[1]", "a[2]", "b"])
    x = np.random.default_rng(0).random((200, 3))
    for row in x:
        row[:] = row if (returned := transform(row)) is None else returned
    values = dict(zip(model.free, x.T, strict=True))
    back = np.column_stack([*model.constrain(model.unconstrain(values)).values()])
    assert (np.abs(back - x) < 1e-4 * x.std(axis=0)).all(axis=1).mean() >= 0.995


@pytest.mark.slow
def test_a_sort_counts_every_order_once():
    centres = np.array([0.2, 0.5, 0.8])
    target = fire_is.from_prior(
        lambda x: stats.norm.logpdf(x, centres, 0.02).sum(), np.sort, list("abc")
    )
    x = np.random.default_rng(0).normal(centres, 0.025, (1000, 3))
    assert_close(fire_is.correct(x, target, rng=0).log_evidence, np.log(6), 0.005)


def test_another_fold_of_the_cube_gets_a_notice():
    model = fire_is.from_prior(flat, lambda u: np.abs(special.ndtri(u)), ["a"])
    with pytest.warns(UserWarning, match="one to one"):
        model.unconstrain({"a": np.ones(3)})


def test_points_where_the_cube_has_no_digits_are_refused():
    model = fire_is.from_prior(flat, special.ndtri, ["a"])
    with pytest.raises(ValueError, match="runs out of digits"):
        model.constrain(np.full((200, 1), 8.0))


@pytest.mark.parametrize(
    ("prior", "names", "periodic"),
    [
        ({"phase": stats.uniform(0, 2 * np.pi)}, None, "phase"),
        (lambda u: 2 * np.pi * u, ["phase"], [0]),
        ({"phase": stats.vonmises(1e-9, np.pi)}, None, None),
    ],
)
def test_an_angle_goes_round(prior, names, periodic):
    target = fire_is.from_prior(lambda x: 9 * np.cos(x[0] - 0.1), prior, names)
    draws = {"phase": np.random.default_rng(0).normal(0, 0.4, 500)}
    result = fire_is.correct(draws, target, periodic=periodic, rng=0)
    assert_close(result.log_evidence, np.log(special.i0(9)), 0.005)
    assert_allclose(result.bounds, [[0, 2 * np.pi]], atol=1e-6)


def test_vectors_fixed_values_and_scipys_newer_classes():
    joint = stats.multivariate_normal([1, 2], [[1, 0.5], [0.5, 1]])
    prior = {"v": joint, "k": 4, "w": stats.expon([0, 1]), "s": stats.Normal()}
    model = fire_is.from_prior(lambda p: p["k"] * p["v"][1] + p["w"].sum(), prior)
    u = np.array([[0.0, 1, 2, 3, 0.5]])
    expected = joint.logpdf([0, 1]) - 4 + stats.norm.logpdf(0.5) + 9
    assert_allclose(model.log_density(u), expected)
    assert_allclose(
        pickle.loads(pickle.dumps(model.prior)).log_density(u), expected - 9
    )
    assert_allclose(np.cov(model.draw_prior(4000, 0)["v"].T), joint.cov, atol=0.1)


@pytest.mark.parametrize(
    ("prior", "names", "message"),
    [
        (normal_transform, None, "Pass names"),
        (lambda u: u[:1], ["a", "b"], "at least as many"),
        (lambda u: u[2], ["a", "b"], "at least as many"),
        (lambda u: np.random.default_rng().random(1), ["a"], "called again"),
        ({"a": stats.poisson(3)}, None, "continuous"),
        ({"a": stats.norm(0, -1)}, None, "valid parameters"),
        ({"a": (0, 1)}, None, "stats.uniform"),
        ({"a": 1.0}, None, "no free variables"),
        ({"a": stats.norm()}, ["b"], "names differs"),
        ([stats.norm()], None, "mapping from names"),
    ],
)
def test_bad_priors_are_refused(prior, names, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fire_is.from_prior(flat, prior, names)


def test_arguments_that_do_not_apply_are_refused(line):
    with pytest.raises(ValueError, match="Leave gradient out"):
        fire_is.correct(DRAWS, line, gradient=np.negative)
    with pytest.raises(ValueError, match="Truncate a prior"):
        fire_is.correct(DRAWS, line, bounds=[(0, 9)] * 2)
    with pytest.raises(ValueError, match="fixed interval"):
        fire_is.correct(DRAWS, line, periodic="m")
    with pytest.raises(TypeError, match="pass log_likelihood"):
        fire_is.loo(DRAWS, line)
    assert as_model(line) is line

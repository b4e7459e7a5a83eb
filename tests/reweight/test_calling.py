"""Arguments, names, factors and blobs."""

import math
import pickle
from dataclasses import replace
from types import SimpleNamespace

import emcee
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from problems import errors_off, normal, wide_draws

import fire_is
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.names import NamedPoints, layout_of

X = wide_draws(n=600)


def bowl(x):
    return -0.5 * np.sum(x**2, axis=-1)


def shifted(x, centre, *, sd):
    return normal(centre, sd)(x)


def test_args_and_kwargs_go_to_the_target_alone():
    result = fire_is.reweight(
        X, shifted, log_proposal=normal(0.3, 1.3), args=[0.5], kwargs={"sd": 0.8}, rng=0
    )
    assert_array_equal(
        result.weights,
        fire_is.reweight(X, normal(0.5, 0.8), log_proposal=normal(0.3, 1.3)).weights,
    )


@pytest.mark.parametrize("vectorize", [False, True])
def test_by_name_with_vectors_whole(vectorize):
    def target(p):
        assert_array_equal(p["v"][..., 1], p["v[1]"])
        return (lambda a, v: normal(0.5)(a[..., None]) + normal([0, 1])(v))(**p)

    draws = fire_is.as_draws(wide_draws(d=3), names=["v[1]", "a", "v[0]"])
    result = fire_is.reweight(
        draws, target, by_name=True, vectorize=vectorize, extra_evaluations=0, rng=0
    )
    assert errors_off(result.mean(), [1, 0.5, 0], widest=0.005) < 4
    assert (
        errors_off(result.expect(lambda p: p["a"] * p["v"][1]), 0.5, widest=0.005) < 4
    )


@settings(derandomize=True, deadline=None, max_examples=40)
@given(
    st.lists(st.integers(1, 11), min_size=1, max_size=3),
    st.integers(0, 1),
    st.randoms(),
)
def test_elements_find_their_places_in_any_order(shape, first, random):
    truth = np.arange(math.prod(shape), dtype=float).reshape(shape)
    indices = random.sample(list(np.ndindex(*shape)), truth.size)
    names = [
        f"m[{','.join(str(index + first) for index in place)}]" for place in indices
    ]
    point = np.array([truth[place] for place in indices])
    assert_array_equal(
        NamedPoints(point, names, layout_of(names, {}))["m"], truth, strict=True
    )


def test_a_vector_with_gaps_is_not_passed_off_as_whole():
    assert list(layout_of(["v[0]", "v[2]"], {})) == ["v[0]", "v[2]"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("log_factor", "options"),
    [
        (lambda x: 0.4 * x[0], {}),
        (lambda x, slope: slope * x[:, 0], {"vectorize": True, "args": (0.4,)}),
        (lambda p: p["tilt"], {"by_name": True}),
        ("tilt", {}),
        (None, {}),
    ],
)
def test_a_factor_on_the_draws_own_density(log_factor, options):
    x = wide_draws(n=4000, mean=0, sd=1)
    draws = fire_is.as_draws(
        np.c_[x, 0.4 * x[:, 0]], names=["a", "b", "tilt"], params=["a", "b"]
    )
    result = fire_is.reweight(draws, log_factor=log_factor or 0.4 * x[:, 0], **options)
    assert errors_off(result.mean(), [0.4, 0], widest=0.1) < 4
    assert errors_off(result.log_evidence, 0.08, widest=0.05) < 4
    assert result.log_ratio([1.0, 0]) == pytest.approx(0.4, abs=0.05)


def test_a_factor_sees_each_value_of_a_derived_column_at_a_repeated_point():
    draws = fire_is.as_draws(
        np.c_[X[:, 0].repeat(2), np.tile([0, 1], 600)], names=["a", "on"], params=["a"]
    )
    result = fire_is.reweight(
        draws, log_factor=lambda p: np.log(1 + 2 * p["on"]), by_name=True
    )
    assert result.expect("on").value == pytest.approx(0.75)


def test_a_factor_on_tempered_draws_is_flagged():
    draws = replace(fire_is.as_draws(X), log_prob=bowl(X), log_sampled=bowl(X) / 2)
    with pytest.warns(fire_is.UnreliableResultWarning, match="tempered"):
        fire_is.reweight(draws, log_factor=0.1 * X[:, 0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs log_target, or else log_factor"),
        ({"log_target": bowl, "log_factor": bowl}, "Pass it alone"),
        ({"log_proposal": bowl, "log_factor": bowl}, "Pass it alone"),
        ({"log_factor": "nothing"}, "the columns are"),
        ({"log_factor": bowl, "estimator": fire_is.FIRE()}, "no ratio to estimate"),
        ({"log_target": bowl(X), "args": (1,)}, "go to a callable"),
        (
            {"log_target": lambda p: p["total"], "by_name": True},
            "Only log_factor sees derived",
        ),
    ],
)
def test_refusals(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fire_is.reweight(X, **options)


@pytest.mark.filterwarnings("ignore:.*returned an array of")
@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize(
    "form",
    [
        lambda value, x: [value, x[0]],
        lambda value, x: (value, x[0], x[1]),
        lambda value, x: np.array([value, x[0]]),
        lambda value, x: [np.array([value]), np.outer(x, x)],
        lambda value, x: (value, x, 2 * x),
        lambda value, x: (value, x[:1], x[1:]),
        lambda value, x: [value],
    ],
)
def test_whatever_emcee_takes_gives_its_values_and_blobs(form, vectorize):
    def target(x):
        return (
            [form(bowl(point), point) for point in x] if vectorize else form(bowl(x), x)
        )

    log_prob, blobs = emcee.EnsembleSampler(
        66, 2, target, vectorize=vectorize
    ).compute_log_prob(X[:66])
    everywhere = np.tile([-np.inf, np.inf], (2, 1))
    returns = Target(target, "q", Calling(vectorize), everywhere)(X[:66])
    assert_array_equal(returns.values, log_prob, strict=True)
    assert_array_equal(returns.blobs, blobs, strict=True)


def test_an_array_may_be_unsummed_terms_and_says_so():
    with pytest.warns(UserWarning, match="array of 3 numbers.*sum them"):
        fire_is.reweight(X, log_factor=lambda x: -0.01 * (x[0] - np.arange(3)) ** 2)


@pytest.mark.parametrize(
    "where_zero", [-np.inf, (-np.inf, None), (-np.inf, 0, 0, 0)], ids=str
)
def test_blobs_are_averaged_whatever_stands_for_them_at_zero_density(where_zero):
    result = fire_is.reweight(
        X, lambda x: (bowl(x), "text", x[0] ** 2, x) if x[0] > 0 else where_zero, rng=0
    )
    assert (
        errors_off(result.expect("blobs"), [1, np.sqrt(2 / np.pi), 0], widest=0.005) < 4
    )
    assert result.source is result.draws


def test_the_draws_own_blobs_keep_their_name():
    draws = replace(fire_is.as_draws(X), derived={"blobs": X[:, 0]})
    assert list(
        fire_is.reweight(draws, log_factor=lambda x: (0.0, x[0])).draws.derived
    ) == ["blobs"]
    with pytest.warns(UserWarning, match="target_blobs"):
        result = fire_is.reweight(draws, log_factor=lambda x: (0.0, x[1]))
    assert_allclose(
        [result.expect(name).value for name in ("blobs", "target_blobs")],
        X.mean(axis=0),
    )


class AbortingPool:
    """As an MPI pool does, it treats any exception in a worker as the end."""

    def map(self, task, jobs):
        try:
            return list(map(task, jobs))
        except BaseException:
            pytest.fail("an exception escaped in a worker")


def test_no_exception_escapes_in_a_worker():
    y = np.random.default_rng(0).gamma(3, 1.5, 1000)
    options = {
        "log_proposal": 2 * np.log(y) - y / 1.5,
        "pool": AbortingPool(),
        "rng": 0,
    }
    assert (
        errors_off(
            fire_is.reweight(y, lambda x: 3 * math.log(x[0]) - x[0], **options).mean(),
            4,
            widest=0.3,
        )
        < 4
    )
    for target, error in (
        (lambda x: 1 / 0, ValueError),
        (lambda x: None, ValueError),
        (raises_exit, SystemExit),
    ):
        with pytest.raises(error):
            fire_is.reweight(y, target, **options)


def raises_exit(x):
    raise SystemExit(3)


def test_an_exception_that_cannot_be_unpickled_comes_back_as_text():
    class PickyError(Exception):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def target(x):
        raise PickyError(7, "no solution")

    pool = SimpleNamespace(
        map=lambda task, jobs: [pickle.loads(pickle.dumps(task(job))) for job in jobs]
    )
    with pytest.raises(
        ValueError, match=r"PickyError \(7: no solution\) at row 0"
    ) as caught:
        fire_is.reweight(X, target, pool=pool)
    assert "in target" in caught.value.__notes__[0]

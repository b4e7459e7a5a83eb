"""Changes to the input that must leave the answer alone, and things that must be left
alone.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import ROUTES, errors_off, normal, reweight_by, wide_draws
from scipy import stats
from threadpoolctl import threadpool_info, threadpool_limits

import fire_is

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(derandomize=True, max_examples=8, deadline=None, database=None)
X, P = wide_draws(n=500), normal(0.3, 1.3)


@quick
@given(st.sampled_from(ROUTES), st.floats(-1e6, 1e6))
def test_a_constant_in_the_target_moves_the_evidence_alone(route, constant):
    plain, moved = (
        reweight_by(route, X, normal(), P),
        reweight_by(route, X, lambda x: normal()(x) + constant, P),
    )
    assert moved.log_evidence.value - plain.log_evidence.value == pytest.approx(
        constant, abs=1e-6
    )
    assert moved.weights == pytest.approx(plain.weights, rel=1e-3, abs=1e-8)


@quick
@given(
    st.sampled_from(ROUTES[:2]),
    st.floats(-12, 12),
    st.floats(-12, 12),
    st.floats(-1e4, 1e4),
)
def test_units_and_origin_do_not_matter(route, first_power, second_power, origin):
    scale = 10 ** np.array([first_power, second_power])
    plain, scaled = (
        reweight_by(route, X, normal()),
        reweight_by(route, (X + origin) * scale, normal(origin * scale, scale)),
    )
    assert scaled.weights == pytest.approx(plain.weights, rel=0.01, abs=1e-6)
    assert errors_off(scaled.log_evidence, 0, widest=0.005) < 4


@pytest.mark.parametrize("route", ROUTES)
def test_integer_weights_equal_repeated_rows(route):
    counts = np.random.default_rng(1).integers(0, 4, len(X))
    weighted = reweight_by(route, fire_is.as_draws(X, weights=counts), normal(), P)
    repeated = reweight_by(route, np.repeat(X, counts, axis=0), normal(), P)
    first, second = (
        result.expect(lambda x: np.sin(3 * x)) for result in (weighted, repeated)
    )
    assert errors_off(first, second.value, widest=0.2) < 2
    assert first.stderr == pytest.approx(second.stderr, rel=0.5)
    assert not weighted.weights[counts == 0].any()


def test_each_distinct_row_is_evaluated_once():
    seen = []

    def log_target(point):
        seen.append(tuple(point))
        return -0.5 * point @ point

    result = fire_is.reweight(np.tile(X, (3, 1)), log_target, rng=0)
    assert (
        len(seen)
        == len(set(seen))
        == result.diagnostics.evaluations
        <= len(X) + 2 * 3 * len(X)
    )
    assert set(map(tuple, X)) < set(seen)


def test_probes_stay_inside_the_bounds():
    def log_target(x):
        assert ((x >= 0) & (x <= 1)).all()
        return x.sum(axis=1)

    result = reweight_by(
        "probes",
        np.random.default_rng(0).random((800, 2)),
        log_target,
        bounds=[(0, 1)] * 2,
    )
    assert errors_off(result.log_evidence, 2 * np.log(np.e - 1), widest=0.005) < 4


@pytest.mark.parametrize("route", ROUTES)
def test_the_seed_fixes_the_result_and_nothing_outside_changes(route):
    x, state = X.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (reweight_by(route, x, normal(), P, rng=7) for _ in range(2))
    assert np.array_equal(first.weights, second.weights)
    assert np.array_equal(x, X)
    assert x.flags.writeable
    assert np.array_equal(state, np.random.get_state()[1])  # noqa: NPY002


def test_the_target_and_the_caller_keep_their_blas_threads():
    def threads():
        return {
            pool["num_threads"]
            for pool in threadpool_info()
            if pool["user_api"] == "blas"
        }

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        reweight_by(
            "probes", X[:150], lambda x: (seen.append(threads()), normal()(x))[1]
        )
        assert all(found == before for found in [*seen, threads()])


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.float32,
        np.asfortranarray,
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        np.round,
    ],
    ids=["list", "float32", "fortran", "strided", "rounded"],
)
def test_ordinary_arrays(convert):
    assert (
        errors_off(
            reweight_by("probes", convert(100 * X), normal(0, 100)).mean(),
            0,
            widest=0.05,
        )
        < 4
    )


@pytest.mark.parametrize(
    "log_target",
    [
        stats.norm().logpdf,
        stats.multivariate_normal(0, 1).logpdf,
        lambda x: (normal()(x), "blob", 3.0),
    ],
    ids=["frozen", "multivariate", "blobs"],
)
def test_ordinary_targets_in_one_dimension(log_target):
    assert fire_is.reweight(
        X[:200, 0], log_target, rng=0
    ).log_evidence.value == pytest.approx(0, abs=0.005)

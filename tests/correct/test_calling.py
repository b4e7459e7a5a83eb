"""How `correct` calls the target: counted, in batches, inside the bounds, and forgiving
of far tails.
"""

import math
import multiprocessing
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from problems import errors_off, normal, wide_draws
from scipy import stats

import fire_is
from fire_is._correct.preconditions import continuous_rows
from fire_is._target import Target
from fire_is._target.calling import Calling

X = wide_draws(n=500)
# importable by any kind of worker
GAUSSIAN = stats.multivariate_normal(np.ones(2), np.eye(2) + 0.5).logpdf


def explorer(function, d, **calling):
    return Target(
        function, "log_target", Calling(**calling), np.tile([-np.inf, np.inf], (d, 1))
    )


def recording(function, seen):
    return lambda x: seen.append(np.array(x, ndmin=2)) or function(x)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("budget", [200, 1e3])
def test_every_call_is_counted_and_inside_the_bounds(vectorize, budget):
    seen, bounds = [], [(X[:, 0].min() - 0.1, None), (None, X[:, 1].max() + 0.1)]
    result = fire_is.correct(
        X,
        recording(GAUSSIAN, seen),
        bounds=bounds,
        vectorize=vectorize,
        max_evaluations=budget,
        rng=0,
    )
    points = np.vstack(seen)
    assert len(points) == result.diagnostics.evaluations <= budget
    assert points[:, 0].min() > bounds[0][0]
    assert points[:, 1].max() < bounds[1][1]


def test_a_function_of_one_scalar_is_called_once_a_point():
    seen = []
    result = fire_is.correct(
        X[:, 0],
        recording(lambda x: -math.pow(x - 1, 2), seen),
        max_evaluations=2000,
        rng=0,
    )
    assert len(seen) == result.diagnostics.evaluations
    assert errors_off(result.mean(), 1, widest=0.005) < 4


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("make_pool", [multiprocessing.Pool, ThreadPoolExecutor])
def test_a_pool_gives_the_serial_result(make_pool, vectorize):
    options = {"vectorize": vectorize, "max_evaluations": 2000, "rng": 3}
    with make_pool(2) as pool:
        pooled = fire_is.correct(X, GAUSSIAN, pool=pool, **options)
    serial = fire_is.correct(X, GAUSSIAN, **options)
    assert_array_equal(pooled.weights, serial.weights)
    assert_array_equal(pooled.draws.values, serial.draws.values)


def test_dask_gives_the_serial_result_through_a_checkpoint(tmp_path):
    distributed = pytest.importorskip("distributed")
    options = {"vectorize": True, "max_evaluations": 600, "rng": 3}
    local = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "local_directory": str(tmp_path),
    }
    with (
        distributed.LocalCluster(
            n_workers=1, threads_per_worker=2, silence_logs=50, **local
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        pooled = fire_is.correct(
            X, GAUSSIAN, pool=client, checkpoint=tmp_path / "run.log", **options
        )
    assert_array_equal(pooled.weights, fire_is.correct(X, GAUSSIAN, **options).weights)


@pytest.mark.parametrize(
    ("vectorize", "k", "fewest"),
    [(False, 10, 10), (False, 50, 50), (True, 10, 4), (True, 50, 24)],
)
def test_a_small_round_is_still_many_tasks(vectorize, k, fewest):
    counts = []
    pool = SimpleNamespace(
        map=lambda task, jobs: counts.append(len(jobs)) or map(task, jobs)
    )
    explorer(GAUSSIAN, 2, vectorize=vectorize, pool=pool)(X[:k])
    assert counts[0] >= fewest


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    st.integers(1, 400) | st.sampled_from([2048, 4096, 65536, 2**17]), st.integers(2, 6)
)
def test_vectorised_batches_cover_the_points_once_and_expose_a_one_point_function(k, d):
    points, seen = wide_draws(n=k, d=d), []
    assert_array_equal(
        explorer(recording(lambda x: x[:, 0], seen), d, vectorize=True)(points).values,
        points[:, 0],
    )
    assert sum(map(len, seen)) == k
    assert max(map(len, seen)) <= 2048
    with pytest.raises(ValueError, match="pass vectorize=False"):
        explorer(lambda x: x[0], d, vectorize=True)(points)


def test_a_failed_batch_is_not_called_again():
    seen = []
    with pytest.raises(
        ValueError, match=r"ZeroDivisionError.*others of its batch"
    ) as caught:
        fire_is.correct(X, recording(lambda x: 1 / 0, seen), vectorize=True, rng=0)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    assert len(seen) == 1


@pytest.mark.parametrize(
    "fail", [lambda: np.nan, lambda: math.exp(1000), lambda: math.log(-1)]
)
def test_failed_arithmetic_is_zero_density_far_out_and_flagged_beside_the_mass(fail):
    def target(edge):
        return lambda x: fail() if x[0] > edge else normal(0, 0.5)(x)

    far = fire_is.correct(X, target(2.5), max_evaluations=2000, rng=0)
    assert far.diagnostics.reliable
    assert errors_off(far.log_evidence, 0, widest=0.005) < 4
    with pytest.warns(
        fire_is.UnreliableResultWarning,
        match=r"NaN.* at \d+ new points.* where the target has mass",
    ):
        fire_is.correct(X, target(0.5), max_evaluations=2000, rng=0)


def test_arguments_and_names():
    def target(p, centre, *, sd):
        return normal(centre, sd)(
            np.stack([p["a"], *np.moveaxis(p["v"], -1, 0)], axis=-1)
        )

    draws = fire_is.as_draws(wide_draws(d=3), names=["v[2]", "a", "v[1]"])
    result = fire_is.correct(
        draws,
        target,
        args=([0, 1, 2],),
        kwargs={"sd": 0.8},
        by_name=True,
        vectorize=True,
        rng=0,
    )
    assert errors_off(result.mean(), [2, 0, 1], widest=0.005) < 4


def test_many_draws_are_thinned_without_losing_a_walker():
    walkers = np.tile(100.0 * np.arange(10), 40_000)
    rows = continuous_rows(
        fire_is.as_draws(walkers + wide_draws(n=400_000, d=1)[:, 0]), False
    )
    assert len(rows.x) < 50_000
    assert np.bincount(
        np.round(rows.x[:, 0] / 100).astype(int), rows.mass
    ) == pytest.approx([0.1] * 10, abs=0.005)


def test_one_bar_shows_the_round_the_evaluations_and_the_error(capsys):
    result = fire_is.correct(
        X, GAUSSIAN, vectorize=True, max_evaluations=2000, progress=True, rng=0
    )
    text = capsys.readouterr().err
    assert text.count("\n") == 1
    assert all(
        word in text
        for word in ("round 1", "error", f"{result.diagnostics.evaluations}/2000")
    )


@pytest.fixture
def cut_draws():
    """Of a unit normal, under a prior that began at its peak."""
    draws = fire_is.as_draws(np.abs(wide_draws(d=1, mean=0, sd=1)), names=["a"])
    return replace(draws, bounds=np.array([[0.0, 20.0]]))


def test_the_old_priors_range_does_not_hold_back_a_wider_target(cut_draws):
    with pytest.warns(UserWarning, match=r"range a ≥ 0, but [45]\d\.\d% .* included"):
        result = fire_is.correct(cut_draws, lambda x: (normal()(x), 2 * x[0]), rng=0)
    assert errors_off(result.mean(), 0, widest=0.02) < 4
    assert_array_equal(result.draws.derived["blobs"], 2 * result.draws.values[:, 0])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    "beyond", [lambda: -np.inf, lambda: [][0]], ids=["zero", "raises"]
)
def test_the_old_range_is_kept_where_the_target_ends_there(cut_draws, beyond):
    result = fire_is.correct(
        cut_draws, lambda x: normal()(x) if x[0] > 0 else beyond(), rng=0
    )
    assert result.bounds[0, 0] == 0
    assert errors_off(result.mean(), np.sqrt(2 / np.pi), widest=0.005) < 4


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_the_old_range_is_never_crossed_once_it_is_given_as_bounds(cut_draws):
    seen = []
    fire_is.correct(
        cut_draws,
        recording(normal(), seen),
        bounds=cut_draws.bounds,
        max_evaluations=1000,
        rng=0,
    )
    assert np.vstack(seen).min() > 0

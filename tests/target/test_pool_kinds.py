import multiprocessing.pool
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import nullcontext
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

import fire_is
from fire_is._target import Target
from fire_is._target.calling import Calling

POINTS = np.random.default_rng(0).normal(size=(300, 3))
# importable by any kind of worker
GAUSSIAN = stats.multivariate_normal(np.ones(3), np.eye(3) + 0.5).logpdf
POOLS = {
    "processes": lambda: multiprocessing.Pool(2),
    "process executor": lambda: ProcessPoolExecutor(2),
    "threads": lambda: ThreadPoolExecutor(2),
    "thread pool": lambda: multiprocessing.pool.ThreadPool(2),
    "bare map": lambda: nullcontext(
        SimpleNamespace(map=lambda task, jobs: [task(job) for job in jobs])
    ),
}


def target_on(function, pool, vectorize=False):
    everywhere = np.tile([-np.inf, np.inf], (3, 1))
    return Target(function, "log_q", Calling(vectorize, pool, False), everywhere)


def evaluate(function, pool, vectorize=False):
    density = target_on(function, pool, vectorize)
    values = density.at_draws(POINTS, np.arange(len(POINTS))).values
    assert density.evaluations == len(POINTS)
    return values


def check_pool(pool):
    for vectorize in (False, True):
        assert_array_equal(
            evaluate(GAUSSIAN, pool, vectorize), evaluate(GAUSSIAN, None, vectorize)
        )
    with pytest.raises(ValueError, match=r"LinAlgError.* row 0 "):
        evaluate(np.linalg.det, pool)


@pytest.mark.parametrize("kind", POOLS)
def test_a_pool_gives_the_serial_values_and_errors(kind):
    with POOLS[kind]() as pool:
        check_pool(pool)


def test_work_goes_out_in_batches():
    counts = []
    evaluate(
        GAUSSIAN,
        SimpleNamespace(
            map=lambda task, jobs: counts.append(len(jobs)) or map(task, jobs)
        ),
    )
    assert 16 <= counts[0] < len(POINTS)


class CountingThreads(ThreadPoolExecutor):
    tasks = 0

    def submit(self, *arguments):
        self.tasks += 1
        return super().submit(*arguments)


@pytest.mark.parametrize(("seconds", "tasks"), [(np.inf, 2), (-1, 256)])
def test_tasks_are_as_long_as_their_time_allows(monkeypatch, seconds, tasks):
    monkeypatch.setattr("fire_is._target.pools.TASK_SECONDS", seconds)
    calls = []
    with CountingThreads(2) as pool:
        values = evaluate(lambda x: calls.append(x) or GAUSSIAN(x), pool)
    assert_array_equal(values, evaluate(GAUSSIAN, None))
    assert (pool.tasks, len(calls)) == (tasks, len(POINTS))


@pytest.mark.parametrize(("seconds", "tasks"), [(1e-6, 1), (1e-3, 2), (1e-2, 18)])
def test_tasks_are_planned_from_the_pace_of_the_last(monkeypatch, seconds, tasks):
    monkeypatch.setattr("fire_is._target.pools.TASK_SECONDS", np.inf)
    with CountingThreads(2) as pool:
        target = target_on(GAUSSIAN, pool)
        target._pace.seconds = seconds
        assert_array_equal(target(POINTS).values, evaluate(GAUSSIAN, None))
    assert pool.tasks == tasks
    assert target._pace.seconds != seconds


def test_a_bare_map_is_sent_again_what_it_handed_back(monkeypatch):
    monkeypatch.setattr("fire_is._target.pools.TASK_SECONDS", -1)
    values = evaluate(GAUSSIAN, SimpleNamespace(map=map, size=3))
    assert_array_equal(values, evaluate(GAUSSIAN, None))


@pytest.mark.parametrize("kind", ["processes", "process executor"])
def test_a_function_that_cannot_be_sent_gets_a_remedy(kind):
    with POOLS[kind]() as pool, pytest.raises(TypeError, match="top level"):
        evaluate(lambda x: 0.0, pool)


def test_a_number_is_not_a_pool():
    with pytest.raises(TypeError, match="map method"):
        evaluate(GAUSSIAN, 4)


def test_dask_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    grave, fatal = str(tmp_path / "killed"), POINTS[150, 0]

    def kills_its_worker_once(x):
        if x[0] == fatal and not os.path.exists(grave):
            os.mkdir(grave)
            os._exit(1)
        return -x @ x

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "local_directory": str(tmp_path),
    }
    with (
        distributed.LocalCluster(
            **options, dashboard_address="127.0.0.1:0", silence_logs=50
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        check_pool(client)
        values = evaluate(kills_its_worker_once, client)
        os.rmdir(grave)
        # A round that is taken to be brief goes past the queue, and dies there.
        brief = target_on(kills_its_worker_once, client)
        brief._pace.seconds = 0.0
        again = brief(POINTS).values
        brief._pace.seconds = 0.0
        unharmed = brief(POINTS).values
    assert os.path.exists(grave)
    assert_array_equal([values, again, unharmed], [[-x @ x for x in POINTS]] * 3)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_reweight_on_a_pool_equals_the_serial_run():
    serial = fire_is.reweight(1 + 1.5 * POINTS, GAUSSIAN, rng=3)
    with multiprocessing.Pool(2) as pool:
        pooled = fire_is.reweight(1 + 1.5 * POINTS, GAUSSIAN, pool=pool, rng=3)
    assert_array_equal(pooled.weights, serial.weights)
    assert pooled.log_evidence.value == serial.log_evidence.value
    assert not np.array_equal(
        fire_is.reweight(1 + 1.5 * POINTS, GAUSSIAN, rng=4).weights, serial.weights
    )


class Exits:
    def __init__(self, code):
        self.code = code

    def __call__(self, x):
        return os._exit(self.code) if x[0] == POINTS[20, 0] else 0.0


class CannotArrive(Exits):
    def __reduce__(self):
        return os._exit, (self.code,)


@pytest.mark.parametrize(
    ("function", "most_tasks"),
    [(Exits(0), None), (Exits(9), 8), (CannotArrive(1), None)],
)
def test_a_dead_worker_is_an_error_and_the_pool_can_be_joined(function, most_tasks):
    with multiprocessing.Pool(2, maxtasksperchild=most_tasks) as pool:
        with pytest.raises(RuntimeError, match="worker of the pool died"):
            evaluate(function, pool)
        pool.close()
        pool.join()


class ExitsOnce:
    """It counts its calls in a file, which outlives the worker."""

    LAST_CALL = 150

    def __init__(self, tally):
        self.tally = tally

    def __call__(self, x):
        with self.tally.open("a") as file:
            file.write(".")
        if self.tally.stat().st_size == self.LAST_CALL:
            os._exit(1)
        return GAUSSIAN(x)


def test_a_run_whose_worker_died_resumes_from_its_checkpoint(tmp_path):
    target = ExitsOnce(tmp_path / "tally")
    options = {"max_evaluations": 300, "rng": 0}
    whole = fire_is.correct(POINTS, GAUSSIAN, checkpoint=tmp_path / "whole", **options)
    with multiprocessing.Pool(1) as pool:
        options |= {"pool": pool, "checkpoint": tmp_path / "broken"}
        with pytest.raises(RuntimeError, match="worker of the pool died"):
            fire_is.correct(POINTS, target, **options)
        resumed = fire_is.correct(POINTS, target, **options)
    assert_array_equal(resumed.weights, whole.weights)
    repeated = target.tally.stat().st_size - whole.diagnostics.evaluations
    assert repeated < target.LAST_CALL / 3


def test_a_worker_that_retires_is_not_taken_for_dead(monkeypatch):
    monkeypatch.setattr("fire_is._target.pools.SECONDS_BETWEEN_CHECKS", 0.02)
    monkeypatch.setattr("fire_is._target.pools.MOST_TASK_ROWS", 1)
    with multiprocessing.Pool(2, maxtasksperchild=8) as pool:
        assert_array_equal(evaluate(GAUSSIAN, pool), evaluate(GAUSSIAN, None))

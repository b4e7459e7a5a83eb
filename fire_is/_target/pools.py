"""Running batches on whatever kind of pool the user has."""

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from itertools import islice, takewhile
from queue import Empty, SimpleQueue
from typing import Any

from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array
from fire_is._target.batches import Batch, BatchCall, Failure
from fire_is._target.returns import Returns
from fire_is._target.workers import WatchedPool

# One batch runs while one waits, so that little is lost when a run stops.
BATCHES_PER_WORKER = 2
ASSUMED_WORKERS = 64  # A pool that does not say is taken to have so many workers.
# Work is planned for at least so many, as an adaptive cluster grows only if work waits.
FEWEST_DASK_WORKERS = 16
SECONDS_BETWEEN_CHECKS = 0.25  # A check for dead workers costs next to nothing.
# These are sought in an error's text.
SIGNS_OF_PICKLING = ("pickl", "serializ", "local object")

Job = tuple[int, Batch]


def check_pool(pool: Any) -> None:
    can_map = callable(getattr(pool, "map", None)) and not isinstance(pool, type)
    if pool is not None and not can_map:
        raise TypeError(
            f"pool must be an object with a map method, not {pool!r}. Pass "
            "multiprocessing.Pool(4), a concurrent.futures executor or a Dask client."
        )


def run_batches(
    call: BatchCall,
    whole: Batch,
    parts: Sequence[Array],
    pool: Any,
    in_waves: bool = False,
) -> Generator[tuple[Array, Returns], None, None]:
    """Yield places in `whole` with the returns there, as they finish.

    `parts` holds the places of each batch. After a failure no batch is started. Those
    in flight are still yielded, and then the first failure is raised. `in_waves` gives
    a pool that has only `map` a few batches at a time, so that they return early.
    """
    failures: dict[int, Failure] = {}
    jobs = takewhile(lambda _: not failures, enumerate(whole[part] for part in parts))
    with closing(_as_finished(call, jobs, pool, in_waves)) as outcomes:
        for number, (returns, failure) in outcomes:
            if failure is not None:
                failures[number] = failure
            if len(returns.values):
                yield parts[number][: len(returns.values)], returns
    if failures:
        raise failures[min(failures)].error()


def _as_finished(
    call: BatchCall, jobs: Iterator[Job], pool: Any, in_waves: bool
) -> Generator[Any, None, None]:
    if pool is None:
        yield from ((number, call(batch)) for number, batch in jobs)
        return
    try:
        if _is_dask(pool) or isinstance(pool, Executor):
            yield from _through_futures(call, jobs, pool, _window(pool))
        elif _is_multiprocessing(pool):
            with closing(WatchedPool(pool)) as watched:
                yield from _through_futures(call, jobs, watched, _window(pool))
        else:
            mapper = getattr(pool, "imap", pool.map)
            while wave := dict(islice(jobs, _window(pool) if in_waves else None)):
                yield from zip(wave, mapper(call, list(wave.values())), strict=True)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if not any(sign in str(error).lower() for sign in SIGNS_OF_PICKLING):
            raise
        raise TypeError(
            f"The pool cannot send the function to its workers ({error}). Define it "
            "with def at the top level of a module, and pass its data as args=; or use "
            "a ThreadPoolExecutor."
        ) from error


def _through_futures(
    call: BatchCall, jobs: Iterator[Job], pool: Any, window: int
) -> Generator[Any, None, None]:
    running: dict[int, Any] = {}
    finished: SimpleQueue[int] = SimpleQueue()
    try:
        while True:
            for number, batch in islice(jobs, window - len(running)):
                running[number] = _submit(_Opaque(call, batch), pool)
                running[number].add_done_callback(
                    lambda _, number=number: finished.put(number)
                )
            if not running:
                return
            try:
                number = finished.get(timeout=SECONDS_BETWEEN_CHECKS)
            except Empty:
                if isinstance(pool, WatchedPool):
                    pool.check()
            else:
                yield number, running.pop(number).result()
    finally:
        for future in running.values():
            future.cancel()


def _submit(job: "_Opaque", pool: Any) -> Any:
    if _is_dask(pool):
        # Nothing is scattered: Dask can redo the tasks of a lost worker, but cannot
        # recover data placed on it.
        return pool.submit(_run, job, pure=False)
    return pool.submit(_run, job)


def _window(pool: Any) -> int:
    """Return how many batches may be out at once."""
    if _is_dask(pool):
        threads = sum(pool.nthreads().values())
        return BATCHES_PER_WORKER * max(threads, FEWEST_DASK_WORKERS)
    for name in ("_processes", "_max_workers", "num_workers", "size"):
        size = getattr(pool, name, None)
        if isinstance(size, int) and size > 0:
            return BATCHES_PER_WORKER * size
    return BATCHES_PER_WORKER * ASSUMED_WORKERS


def _is_dask(pool: Any) -> bool:
    return is_instance(pool, "distributed", "Client")


def _is_multiprocessing(pool: Any) -> bool:
    """Return whether it is a pool of `multiprocessing` or of `multiprocess`.

    The latter is the copy of the standard package that schwimmbad builds on.
    """
    packages = ("multiprocessing", "multiprocess")
    return any(is_instance(pool, f"{name}.pool", "Pool") for name in packages)


class _Opaque:
    """Hides a task from Dask, which takes dataclasses apart in search of futures."""

    def __init__(self, task: Callable[[Any], Any], batch: Any) -> None:
        self.task = task
        self.batch = batch


def _run(job: _Opaque) -> Any:
    return job.task(job.batch)

"""Running batches on whatever kind of pool the user has."""

import pickle
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from itertools import islice
from math import ceil, inf
from queue import Empty, SimpleQueue
from time import perf_counter
from typing import Any

from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array
from fire_is._target.batches import Batch, BatchCall, Failure
from fire_is._target.returns import Returns
from fire_is._target.workers import WatchedPool

# One task runs while one waits, so that little is lost when a run stops.
TASKS_PER_WORKER = 2
# A worker starts no further batch of a task after so long. A message on Dask takes
# about a tenth of that.
TASK_SECONDS = 0.2
PLANNED_TASK_SECONDS = 0.18  # A task that is planned so long seldom hands work back.
# A round that takes less time than this is not worth a second message.
BRIEF_ROUND_SECONDS = 0.02
MOST_TASK_ROWS = 8192  # Batches that are handed back must be sent a second time.
ASSUMED_WORKERS = 64  # A pool that does not say is taken to have so many workers.
# Work is planned for at least so many, as an adaptive cluster grows only if work waits.
FEWEST_DASK_WORKERS = 16
SECONDS_BETWEEN_CHECKS = 0.25  # A check for dead workers costs next to nothing.
# These are sought in an error's text.
SIGNS_OF_PICKLING = ("pickl", "serializ", "local object")

Outcome = tuple[Returns, Failure | None]
Report = tuple[list[Outcome], float]  # These are a task's outcomes, and its seconds.


@dataclass
class Pace:
    """The workers' seconds for each point of a function, in its latest task."""

    seconds: float = inf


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
    pace: Pace | None = None,
) -> Generator[tuple[Array, Returns], None, None]:
    """Yield places in `whole` with the returns there, as they finish.

    `parts` holds the places of each batch. After a failure no task is started. Those
    in flight are still yielded, and then the first failure is raised. `in_waves` gives
    a pool that has only `map` a few tasks at a time, so that they return early.
    The `pace` is updated, and sets the size of the tasks if it is already known.
    """
    backlog, failures = _Backlog(call, whole, parts, pace or Pace()), {}
    with closing(_as_finished(backlog, pool, in_waves)) as outcomes:
        for number, (returns, failure) in outcomes:
            if failure is not None:
                failures[number] = failure
                backlog.is_abandoned = True
            if len(returns.values):
                yield parts[number][: len(returns.values)], returns
    if failures:
        raise failures[min(failures)].error()


class _Task:
    """The numbered batches that go to a worker in one message.

    It is no dataclass, since Dask would take that apart in search of futures.
    """

    def __init__(self, call: BatchCall, batches: dict[int, Batch]) -> None:
        self.call = call
        self.batches = batches


def _run(task: _Task) -> Report:
    """Evaluate a task's batches in turn, until one fails or the time is up."""
    began, outcomes = perf_counter(), []
    for batch in task.batches.values():
        outcomes.append(task.call(batch))
        if outcomes[-1][1] is not None or perf_counter() > began + TASK_SECONDS:
            break
    return outcomes, perf_counter() - began


class _Backlog:
    """The batches that wait, and their grouping into tasks.

    Each worker gets an equal share, in as few tasks as should end in time. A brief
    round is one task. A worker hands back what it had no time for, and later tasks are
    as short as that one proved. The batches never change, and so neither do the values.
    """

    def __init__(
        self, call: BatchCall, whole: Batch, parts: Sequence[Array], pace: Pace
    ) -> None:
        self.call, self.whole, self.parts, self._pace = call, whole, parts, pace
        self.is_abandoned = False
        self._waiting = deque(range(len(parts)))
        self._longest, self._sent = len(parts), 0
        self._seconds = pace.seconds * sum(map(len, parts))
        self.is_brief = self._seconds < BRIEF_ROUND_SECONDS

    def tasks(self, workers: int) -> Iterator[_Task]:
        """Yield tasks for so many workers, for as long as any batch waits."""
        each = 1
        if self._seconds < inf:
            each = max(ceil(self._seconds / workers / PLANNED_TASK_SECONDS), 1)
        planned = 1 if self.is_brief else workers * each
        while self._waiting and not self.is_abandoned:
            share = ceil(len(self._waiting) / max(planned - self._sent, 1))
            rows = len(self.parts[self._waiting[0]])
            count = min(share, self._longest, max(MOST_TASK_ROWS // rows, 1))
            self._sent += 1
            numbers = [self._waiting.popleft() for _ in range(count)]
            yield _Task(self.call, {n: self.whole[self.parts[n]] for n in numbers})

    def settle(self, task: _Task, report: Report) -> list[tuple[int, Outcome]]:
        """Return a task's outcomes by number, and take back its other batches."""
        outcomes, seconds = report
        done = list(task.batches)[: len(outcomes)]
        if undone := list(task.batches)[len(done) :]:
            self._waiting.extendleft(reversed(undone))
            self._longest = len(done) or self._longest
        if done:
            self._pace.seconds = seconds / sum(len(self.parts[n]) for n in done)
        return list(zip(done, outcomes, strict=True))


def _as_finished(
    backlog: _Backlog, pool: Any, in_waves: bool
) -> Generator[tuple[int, Outcome], None, None]:
    if pool is None:
        for number, part in enumerate(backlog.parts):
            if not backlog.is_abandoned:
                yield number, backlog.call(backlog.whole[part])
        return
    workers = _workers(pool)
    planned = max(workers, FEWEST_DASK_WORKERS) if _is_dask(pool) else workers
    window = TASKS_PER_WORKER * planned
    try:
        if _is_dask(pool) and backlog.is_brief:
            yield from _past_the_queue(backlog, pool)
        if _is_dask(pool) or isinstance(pool, Executor):
            yield from _through_futures(backlog, pool, workers, window)
        elif _is_multiprocessing(pool):
            with closing(WatchedPool(pool)) as watched:
                yield from _through_futures(backlog, watched, workers, window)
        else:
            mapper, most = getattr(pool, "imap", pool.map), window if in_waves else None
            while wave := list(islice(backlog.tasks(workers), most)):
                for task, report in zip(wave, mapper(_run, wave), strict=True):
                    yield from backlog.settle(task, report)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if not any(sign in str(error).lower() for sign in SIGNS_OF_PICKLING):
            raise
        raise TypeError(
            f"The pool cannot send the function to its workers ({error}). Define it "
            "with def at the top level of a module, and pass its data as args=; or use "
            "a ThreadPoolExecutor."
        ) from error


def _past_the_queue(backlog: _Backlog, client: Any) -> Iterator[tuple[int, Outcome]]:
    """Send one task straight to a Dask worker, as its queue takes several times longer.

    If the worker is lost, or there is none, the batches wait to go the usual way.
    """
    for task in islice(backlog.tasks(1), 1):
        report: Report = [], 0.0
        with suppress(OSError, ValueError):
            worker = min(client.nthreads())
            (report,) = client.run(_run, task, workers=[worker]).values()
        yield from backlog.settle(task, report)


def _through_futures(
    backlog: _Backlog, pool: Any, workers: int, window: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Keep up to `window` tasks out at once, and yield their batches' outcomes."""
    running: dict[_Task, Any] = {}
    finished: SimpleQueue[_Task] = SimpleQueue()
    try:
        while True:
            for task in islice(backlog.tasks(workers), window - len(running)):
                running[task] = _submit(task, pool)
                running[task].add_done_callback(lambda _, own=task: finished.put(own))
            if not running:
                return
            try:
                task = finished.get(timeout=SECONDS_BETWEEN_CHECKS)
            except Empty:
                if isinstance(pool, WatchedPool):
                    pool.check()
            else:
                yield from backlog.settle(task, running.pop(task).result())
    finally:
        for future in running.values():
            future.cancel()


def _submit(task: _Task, pool: Any) -> Any:
    if _is_dask(pool):
        # Nothing is scattered: Dask can redo the tasks of a lost worker, but cannot
        # recover data placed on it.
        return pool.submit(_run, task, pure=False)
    return pool.submit(_run, task)


def _workers(pool: Any) -> int:
    """Return how many tasks the pool can run at once."""
    if _is_dask(pool):
        return max(sum(pool.nthreads().values()), 1)
    for name in ("_processes", "_max_workers", "num_workers", "size"):
        size = getattr(pool, name, None)
        if isinstance(size, int) and size > 0:
            return size
    return ASSUMED_WORKERS


def _is_dask(pool: Any) -> bool:
    return is_instance(pool, "distributed", "Client")


def _is_multiprocessing(pool: Any) -> bool:
    """Return whether it is a pool of `multiprocessing` or of `multiprocess`.

    The latter is the copy of the standard package that schwimmbad builds on.
    """
    packages = ("multiprocessing", "multiprocess")
    return any(is_instance(pool, f"{name}.pool", "Pool") for name in packages)

"""Running batches on whatever kind of pool the user has."""

import pickle
import sys
from collections.abc import Callable, Generator, Sequence
from typing import Any

from fire_is._target.calls import TargetError


def check_pool(pool: Any) -> None:
    if pool is not None and (isinstance(pool, type) or not callable(getattr(pool, "map", None))):
        raise TypeError(
            f"pool must be an object with a map method, not {pool!r}. "
            "Pass multiprocessing.Pool(4), a concurrent.futures executor or a Dask client."
        )


def map_in_order(task: Callable[[Any], Any], batches: Sequence[Any], pool: Any) -> Generator[Any, None, None]:
    """Yield `task(batch)` for each batch, as early as the pool allows."""
    if pool is None:
        yield from map(task, batches)
        return
    try:
        if "distributed" in sys.modules and isinstance(pool, sys.modules["distributed"].Client):
            yield from _on_dask(task, batches, pool)
        else:
            yield from getattr(pool, "imap", pool.map)(task, batches)
    except TargetError:
        raise
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        if not any(sign in str(error).lower() for sign in ("pickl", "serializ", "local object")):
            raise
        raise TypeError(
            f"The pool cannot send the function to its workers ({error}). Define it with def at the top level of a "
            "module, and bind its data with functools.partial; or use a ThreadPoolExecutor."
        ) from error


def _on_dask(task: Callable[[Any], Any], batches: Sequence[Any], client: Any) -> Generator[Any, None, None]:
    # Nothing is scattered: Dask can redo the tasks of a lost worker, but cannot recover data placed on it.
    futures = client.map(_run, [_Opaque(task, batch) for batch in batches], pure=False)
    try:
        for future in futures:
            yield future.result()
    finally:
        client.cancel(futures)


class _Opaque:
    """Hides a task from Dask, which would otherwise take dataclasses apart in search of futures."""

    def __init__(self, task: Callable[[Any], Any], batch: Any) -> None:
        self.task, self.batch = task, batch


def _run(job: _Opaque) -> Any:
    return job.task(job.batch)

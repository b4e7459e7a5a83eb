"""Noticing that a worker of a multiprocessing pool has died.

Such a pool replaces the worker, and waits for its task for ever.
"""

import os
from collections.abc import Callable
from concurrent.futures import Future
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any


class WatchedPool:
    """Gives futures for a pool's tasks, and tells when one will never finish."""

    def __init__(self, pool: Any) -> None:
        self._pool = pool
        self._workers = set(pool._pool)
        self._tasks: list[Any] = []
        # A busy worker keeps a file here. Exit codes alone would miss one that comes
        # and goes between two checks, or that stops with 0, as Fortran's STOP does.
        self._folder = TemporaryDirectory(ignore_cleanup_errors=True)
        self._missing: set[str] = set()

    def submit(self, function: Callable[[Any], Any], job: Any) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_running_or_notify_cancel()  # The pool takes nothing back.
        task = self._pool.apply_async(
            _signed_in,
            (self._folder.name, function, job),
            callback=future.set_result,
            error_callback=future.set_exception,
        )
        self._tasks = [*(one for one in self._tasks if not one.ready()), task]
        return future

    def check(self) -> None:
        present = set(self._pool._pool)
        codes = [worker.exitcode for worker in self._workers - present]
        missing = set(os.listdir(self._folder.name))
        missing -= {str(getattr(worker, "pid", os.getpid())) for worker in present}
        # A new worker may start its task before the pool lists it, so it must be
        # missing twice.
        if any(codes) or missing & self._missing:
            self._give_up(next(filter(None, codes), None))
        self._workers, self._missing = present, missing

    def close(self) -> None:
        self._folder.cleanup()

    def _give_up(self, code: int | None) -> None:
        for task in self._tasks:
            # Otherwise the pool's `join` would wait for it too.
            with suppress(KeyError):
                del self._pool._cache[task._job]
        raise BrokenProcessPool(
            f"A worker of the pool died{f' with exit code {code}' if code else ''}, "
            "and its points are lost. The function may have crashed or run out of "
            "memory: call it without a pool to see. Or the worker could not import "
            "it: define it at the top level of a module, before the pool is made."
        )


def _signed_in(folder: str, function: Callable[[Any], Any], job: Any) -> Any:
    sign = Path(folder, str(os.getpid()))  # The threads of a ThreadPool share one.
    sign.touch()
    try:
        return function(job)
    finally:
        sign.unlink(missing_ok=True)

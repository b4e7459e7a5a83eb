"""Keeping BLAS to one thread during our own work.

Our products are small, and alternate between NumPy's and SciPy's thread pools. Those
spin while they wait, so on a busy machine more threads are many times slower than one.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from threading import Lock, local
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = Lock()
_this_thread = local()
_original_counts: list[tuple[Any, int]] = []  # of the libraries that are limited now
_holders = 0


@contextmanager
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    """Limit BLAS to one thread, or lift the limit for the user's own function."""
    before = _hold(wanted)
    try:
        yield
    finally:
        _hold(before)


def _hold(wanted: bool) -> bool:
    """Set whether this thread wants the limit, and return whether it did before.

    The setting is the whole process's, so the last thread to let go restores it.
    """
    global _holders
    before = getattr(_this_thread, "holds", False)
    _this_thread.holds = wanted
    with _lock:
        if wanted and not _holders:
            # Every call of the target passes here, and `limit` is five times as slow.
            counts = ((one, one.get_num_threads()) for one in _blas_libraries())
            _original_counts.extend(pair for pair in counts if pair[1] != 1)
            for library, _ in _original_counts:
                library.set_num_threads(1)
        _holders += wanted - before
        while _original_counts and not _holders:
            library, count = _original_counts.pop()
            library.set_num_threads(count)
    return before


@cache
def _blas_libraries() -> list[Any]:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)

    return ThreadpoolController().select(user_api="blas").lib_controllers

"""Keeping BLAS to one thread during our own work.

Our products are small, and alternate between NumPy's and SciPy's thread pools. Those
spin while they wait, so on a busy machine more threads are many times slower than one.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from threading import Lock, local

from threadpoolctl import ThreadpoolController

_lock = Lock()
_this_thread = local()
_limit = ExitStack()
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
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _holders += wanted - before
        if not _holders:
            _limit.close()
    return before


@cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its own BLAS must be loaded to be found)

    return ThreadpoolController()

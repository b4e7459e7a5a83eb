"""Sending a compiled model to a pool's workers, as the recipe that makes it.

Compiled code cannot be pickled. So a worker gets the user's model, which it compiles
once, and the changes that make each case.
"""

import pickle
import threading
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

from fire_is._inputs.notices import warn
from fire_is._inputs.optional import is_instance

_ONE_BUILDER = threading.Lock()  # A worker's threads share its one model.


@dataclass(frozen=True, eq=False)
class Original:
    """The user's `model`, and the function that adapts it from its pickled form."""

    adapt: Callable[[bytes], Any]
    model: Any

    @cached_property
    def pickled(self) -> bytes:
        try:  # It can send a function that was defined in a notebook.
            from cloudpickle import dumps
        except ImportError:
            return pickle.dumps(self.model)
        return dumps(self.model)


@dataclass(frozen=True, eq=False)
class Recipe:
    """A user's model, and the arguments of `with_case` that have been applied to it."""

    original: Original
    changes: Mapping[str, Any] = field(default_factory=dict)

    def with_changes(self, changes: Mapping[str, Any]) -> "Recipe":
        return Recipe(self.original, {**self.changes, **changes})

    def reduced(self) -> tuple[Any, ...]:
        """Return what `pickle` needs to make the adapter in another process."""
        return _made, (self.original.adapt, self.original.pickled, self.changes)


def _made(
    adapt: Callable[[bytes], Any], pickled: bytes, changes: Mapping[str, Any]
) -> Any:
    with _ONE_BUILDER:
        return _adapted(adapt, pickled).with_case(**changes)


@lru_cache(maxsize=1)
def _adapted(adapt: Callable[[bytes], Any], pickled: bytes) -> Any:
    """Return the adapter that a worker keeps from one case to the next."""
    return adapt(pickled).for_many_cases()


def pool_for_cases(targets: Iterable[Any], pool: Any) -> Any:
    """Return the pool if these targets can run in its workers, and otherwise None."""
    if _may_fork(pool) and not all(getattr(t, "survives_fork", True) for t in targets):
        warn(
            "JAX hangs in a forked process, so the cases run here, and pool is not "
            'used. Pass multiprocessing.get_context("spawn").Pool(), or a Dask client.'
        )
        return None
    return pool


def _may_fork(pool: Any) -> bool:
    """Return False only if its workers are known to be threads or fresh processes."""
    is_threads = is_instance(pool, "multiprocessing.pool", "ThreadPool")
    if pool is None or is_threads or is_instance(pool, "distributed", "Client"):
        return False
    if context := getattr(pool, "_ctx", getattr(pool, "_mp_context", None)):
        return context.get_start_method() == "fork"
    return not isinstance(pool, Executor)

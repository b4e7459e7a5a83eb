"""Sending a compiled model to a pool's workers, as the recipe that makes it.

Compiled code cannot be pickled. So a worker gets the user's model, which it compiles
once, and the changes that make each case.
"""

import pickle
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any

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

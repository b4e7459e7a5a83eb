"""Giving a function its parameters in its own order, where it declares one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array


def in_own_order(
    function: Callable[..., Any], names: tuple[str, ...]
) -> Callable[..., Any]:
    """Return `function` as one of points whose columns are `names`."""
    own = _declared_names(function)
    if all(names.index(name) == at for at, name in enumerate(own) if name in names):
        return function  # Any other names are only other spellings.
    if missing := [name for name in own if name not in names]:
        raise ValueError(
            f"The Cobaya model takes {name_list(own)}, but the draws have their "
            f"parameters in another order, and lack {name_list(missing)}. Name them as "
            "the model does, with as_draws(draws, names=...)."
        )
    if len(own) < len(names):
        raise ValueError(
            f"The Cobaya model does not sample "
            f"{name_list(name for name in names if name not in own)}. List those that "
            "it does in as_draws(draws, params=...)."
        )
    return _Reordered(function, [names.index(name) for name in own])


def _declared_names(function: Any) -> list[str]:
    """Return the parameters' names for a method of a Cobaya model or prior, or else
    none.
    """
    while isinstance(function, partial):
        function = function.func
    owner: Any = getattr(function, "__self__", None)
    if is_instance(owner, "cobaya.model", "Model"):
        owner = owner.prior
    return list(owner.params) if is_instance(owner, "cobaya.prior", "Prior") else []


@dataclass(frozen=True, eq=False)
class _Reordered:
    """A class, since a closure could not be sent to a pool."""

    function: Callable[..., Any]
    columns: list[int]

    def __call__(self, points: Array, /, *args: Any, **kwargs: Any) -> Any:
        return self.function(np.take(points, self.columns, axis=-1), *args, **kwargs)

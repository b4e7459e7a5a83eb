"""Giving a function its parameters in its own order, where it declares one."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming
from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array

_COBAYA = "Cobaya model"


def in_own_order(function: Callable[..., Any], given: Naming) -> Callable[..., Any]:
    """Return `function` as one of points whose columns are the `given` ones."""
    title, own = _declared_names(function)
    if own is None or own.names == default_names(len(own.names)):
        return function
    found = own.found_in(given)
    places = {own.names.index(name): given.names.index(found[name]) for name in found}
    is_subset = len(found) == len(own.names) < len(given.names)
    if not is_subset and all(ours == theirs for ours, theirs in places.items()):
        return function  # Any other names are only other spellings.
    if missing := [name for name in own.names if name not in found]:
        raise ValueError(
            f"The {title} takes {name_list(own.names)}, but the draws have their "
            f"parameters in another order, and lack {name_list(missing)}. Name them as "
            "it does, with as_draws(draws, names=...)."
        )
    if is_subset and title == _COBAYA:
        extra = (name for name in given.names if name not in found.values())
        raise ValueError(
            f"The {title} does not sample {name_list(extra)}. List those that it does "
            "in as_draws(draws, params=...)."
        )
    return _Reordered(function, list(places.values()))


def _declared_names(function: Any) -> tuple[str, Naming | None]:
    """Return what a method belongs to, and any parameters which that declares."""
    while isinstance(function, partial):
        function = function.func
    owner: Any = getattr(function, "__self__", None)
    if isinstance(naming := getattr(owner, "_naming", None), Naming):
        return "fitted density", naming
    if is_instance(owner, "cobaya.model", "Model"):
        aliases = owner.parameterization.sampled_params_renames()
        return _COBAYA, Naming(tuple(owner.prior.params), aliases=aliases)
    is_prior = is_instance(owner, "cobaya.prior", "Prior")
    return _COBAYA, Naming(tuple(owner.params)) if is_prior else None


@dataclass(frozen=True, eq=False)
class _Reordered:
    """A class, since a closure could not be sent to a pool."""

    function: Callable[..., Any]
    columns: list[int]

    def __call__(self, points: Array, /, *args: Any, **kwargs: Any) -> Any:
        return self.function(np.take(points, self.columns, axis=-1), *args, **kwargs)

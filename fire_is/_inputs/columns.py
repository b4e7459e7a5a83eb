"""Naming the columns, and choosing which of them are parameters."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from numbers import Integral
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws, name_list
from fire_is._numerics.arrays import Array


def default_names(dimension: int) -> tuple[str, ...]:
    return tuple(f"x{column}" for column in range(dimension))


def as_list(entries: Any, what: str) -> list[Any]:
    """A lone name or position counts as a list of one."""
    if isinstance(entries, str | Integral):
        return [entries]
    if isinstance(entries, set | frozenset) or not isinstance(entries, Iterable):
        raise TypeError(f"{what} must be a list in the order of the columns, not {type(entries).__name__}.")
    return list(entries)


def check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(f"More than one column is called {name_list(map(repr, repeated))}. Give each its own name.")


def matching_names(name: str, available: Iterable[str]) -> list[str]:
    """The column called `name`, or else the elements `name[...]` of a vector."""
    available = list(available)
    return [name] if name in available else [other for other in available if other.startswith(f"{name}[")]


def column(draws: Draws, name: str) -> Array:
    return draws.values[:, draws.names.index(name)] if name in draws.names else draws.derived[name]


def rename(draws: Draws, names: Any) -> Draws:
    names = tuple(str(name) for name in as_list(names, "names"))
    if len(names) != len(draws.names):
        raise ValueError(
            f"names has {len(names)} entries, but the draws have {len(draws.names)} columns "
            f"({name_list(draws.names)}). Give one name for each; params= then picks among them."
        )
    check_distinct([*names, *draws.derived])
    gone = {old for old, new in zip(draws.names, names, strict=True) if old != new}
    intact = {name: record for name, record in draws.variables.items() if gone.isdisjoint(record["columns"])}
    return replace(draws, names=names, variables=intact)


def pick_parameters(draws: Draws, params: Any) -> Draws:
    """Make `params` the parameters, in their order, and every other column derived."""
    available = [*draws.names, *(name for name, values in draws.derived.items() if values.ndim == 1)]
    picked = [name for entry in as_list(params, "params") for name in _resolve(entry, draws.names, available)]
    if not picked:
        raise ValueError(f"params is empty. Name at least one of: {name_list(available)}.")
    if len(set(picked)) < len(picked):
        raise ValueError(f"params picks {Counter(picked).most_common(1)[0][0]!r} more than once. List it once.")
    if tuple(picked) == draws.names:
        return draws
    values = np.stack([column(draws, name) for name in picked], axis=1, dtype=np.float64)
    derived = {name: column(draws, name).copy() for name in draws.names if name not in picked}
    derived |= {name: array for name, array in draws.derived.items() if name not in picked}
    bounds = None
    if draws.bounds is not None:
        declared = dict(zip(draws.names, draws.bounds, strict=True))
        bounds = np.array([declared.get(name, (-np.inf, np.inf)) for name in picked])
    return replace(draws, values=values, names=tuple(picked), derived=derived, bounds=bounds)


def _resolve(entry: Any, names: tuple[str, ...], available: list[str]) -> list[str]:
    if isinstance(entry, str):
        if found := matching_names(entry, available):
            return found
        raise ValueError(f"params names {entry!r}, which is not a numeric column. Choose from: {name_list(available)}.")
    if isinstance(entry, bool) or not isinstance(entry, Integral):
        raise TypeError(f"params must hold column names or positions, not {entry!r}.")
    if not -len(names) <= int(entry) < len(names):
        raise ValueError(f"params asks for column {entry}, but the columns are numbered 0 to {len(names) - 1}.")
    return [names[int(entry)]]

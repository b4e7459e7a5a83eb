"""Naming the columns, and choosing which of them are parameters."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product
from numbers import Integral
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.provenance import (
    BY_COLUMN,
    density_facts,
    describe_density,
    noting,
)
from fire_is._numerics.arrays import Array

# A dimension, its labels, and their kind. See axis_labels.py.
Axis = tuple[str, list[Any], str | None]


def default_names(dimension: int) -> tuple[str, ...]:
    return tuple(f"x{column}" for column in range(dimension))


def as_list(entries: Any, what: str) -> list[Any]:
    """Return the entries as a list. A lone name or position counts as a list of one."""
    if isinstance(entries, str | Integral):
        return [entries]
    if isinstance(entries, set | frozenset) or not isinstance(entries, Iterable):
        raise TypeError(
            f"{what} must be a list in the order of the columns, not "
            f"{type(entries).__name__}."
        )
    return list(entries)


def check_distinct(names: Iterable[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise ValueError(
            f"More than one column is called {name_list(map(repr, repeated))}. Give "
            "each its own name."
        )


def plain_spelling(name: str) -> str:
    """Return the name as GetDist must spell it, which other spellings come to as well.

    It has no space after a comma, and `_` for other white space, `*` and `?`.
    """
    return re.sub(r"[\s*?]", "_", name.replace(", ", ","))


def name_index(available: Iterable[str]) -> dict[str, list[str]]:
    """Return the columns that each name stands for: the one so called, or an array's.

    An element answers with or without spaces after its commas. Stan marks the parts of
    a complex number with a dot, and those of a tuple with a colon.
    """
    available = list(available)
    arrays: dict[str, list[str]] = {}
    respelt: dict[str, list[str]] = {}
    for name in available:
        for mark in re.finditer(r"\[|[.:](?=\d|real$|imag$)", name):
            arrays.setdefault(name[: mark.start()], []).append(name)
        if "," in name:
            respelt |= {re.sub(", ?", comma, name): [name] for comma in (",", ", ")}
    return arrays | respelt | {name: [name] for name in available}


def matching_names(name: str, available: Iterable[str]) -> list[str]:
    return name_index(available).get(name, [])


def column(draws: Draws, name: str) -> Array:
    """Return the parameter or derived column of this name, uncopied: (n,) or
    (n, ...).
    """
    position = draws._positions.get(name)
    return draws.derived[name] if position is None else draws.values[:, position]


def flat_names(draws: Draws) -> list[str]:
    """Return the names of the parameters, and of derived columns of one number
    a draw.
    """
    derived = [name for name, array in draws.derived.items() if array.ndim == 1]
    return [*draws.names, *derived]


def named_column(draws: Draws, name: str, option: str) -> Array:
    """Return the column that the user names in `option`."""
    if name not in draws.derived and name not in draws.names:
        available = name_list([*draws.names, *draws.derived])
        raise ValueError(
            f"{option} names the column {name!r}, but the columns are: {available}."
        )
    return column(draws, name)


def array_record(name: str, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return the entry of `Draws.variables` for an unlabelled array, named as ArviZ
    would.
    """
    return labelled_record(name, array_axes(name, shape))


def array_axes(name: str, shape: tuple[int, ...]) -> list[Axis]:
    return [
        (f"{name}_dim_{axis}", list(range(length)), None)
        for axis, length in enumerate(shape)
    ]


def labelled_record(name: str, axes: Sequence[Axis]) -> dict[str, Any]:
    """Return the entry of `Draws.variables` for an array with these axes."""
    coords = [labels for _, labels, _ in axes]
    record = {
        "dims": [dim for dim, _, _ in axes],
        "coords": coords,
        "columns": [element_name(name, index) for index in product(*coords)],
    }
    kinds = {dim: kind for dim, _, kind in axes if kind}
    return record | {"kinds": kinds} if kinds else record


def axes_of(record: Mapping[str, Any]) -> list[Axis]:
    """Return the axes of an entry of `Draws.variables`, undoing `labelled_record`."""
    return [
        (dim, list(labels), record.get("kinds", {}).get(dim))
        for dim, labels in zip(record["dims"], record["coords"], strict=True)
    ]


def whole_types(variables: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the provenance that tells which of these arrays hold integers
    or booleans.
    """
    types = {
        str(name): array.dtype.name
        for name, array in variables.items()
        if isinstance(getattr(array, "dtype", None), np.dtype)
        and array.dtype.kind in "biu"
    }
    return {"types": types} if types else {}


def element_name(name: str, index: Iterable[Any]) -> str:
    return f"{name}[{', '.join(map(str, index))}]"


def rename(draws: Draws, names: Any) -> Draws:
    """Give the parameters new names, wherever the draws mention them."""
    names = tuple(str(name) for name in as_list(names, "names"))
    if len(names) != len(draws.names):
        raise ValueError(
            f"names has {len(names)} entries, but the draws have {len(draws.names)} "
            f"columns ({name_list(draws.names)}). Give one name for each; params= then "
            "picks among them."
        )
    check_distinct([*names, *draws.derived])
    new_name = dict(zip(draws.names, names, strict=True))
    gone = {old for old, new in new_name.items() if old != new}
    intact = {
        name: record
        for name, record in draws.variables.items()
        if gone.isdisjoint(record["columns"])
    }
    labels = {new_name.get(name, name): label for name, label in draws.labels.items()}
    if sampled := density_facts(draws).get("sampled"):
        renamed = [new_name.get(name, name) for name in sampled]
        draws = describe_density(draws, sampled=renamed)
    for key in BY_COLUMN:
        if facts := draws.provenance.get(key):
            draws = noting(
                draws, **{key: {new_name.get(n, n): facts[n] for n in facts}}
            )
    return replace(draws, names=names, variables=intact, labels=labels)


def pick_parameters(draws: Draws, params: Any) -> Draws:
    """Make `params` the parameters, in their order, and every other column derived."""
    available = flat_names(draws)
    entries = as_list(params, "params")
    for entry in entries:
        if isinstance(entry, bool) or not isinstance(entry, str | Integral):
            raise TypeError(f"params must hold names or positions, not {entry!r}.")
    picked = named_columns(entries, "params", draws.names, available)
    is_picked = set(picked)
    if not picked:
        raise ValueError(
            f"params is empty. Name at least one of: {name_list(available)}."
        )
    if len(is_picked) < len(picked):
        raise ValueError(
            f"params picks {Counter(picked).most_common(1)[0][0]!r} more than once. "
            "List it once."
        )
    if tuple(picked) == draws.names:
        return draws
    columns = [column(draws, name) for name in picked]
    values = np.stack(columns, axis=1, dtype=np.float64)
    derived = {
        name: column(draws, name).copy()
        for name in draws.names
        if name not in is_picked
    }
    derived |= {
        name: array for name, array in draws.derived.items() if name not in is_picked
    }
    bounds = None
    if draws.bounds is not None:
        declared = dict(zip(draws.names, draws.bounds, strict=True))
        bounds = np.array([declared.get(name, (-np.inf, np.inf)) for name in picked])
    return replace(
        draws, values=values, names=tuple(picked), derived=derived, bounds=bounds
    )


def named_columns(
    entries: Iterable[Any],
    argument: str,
    names: Sequence[str],
    available: Sequence[str],
) -> list[str]:
    """Return the columns that the user's `argument` lists, by name or by position.

    A position counts among the parameters' `names`. A name is that of a column or a
    whole variable, among those `available`.
    """
    index, found = name_index(available), []
    for entry in entries:
        is_position = isinstance(entry, Integral) and not isinstance(entry, bool)
        if isinstance(entry, str) and entry in index:
            found += index[entry]
        elif is_position and -len(names) <= entry < len(names):
            found.append(names[entry])
        else:
            raise ValueError(
                f"{argument} holds {entry!r}, which is neither the name nor the "
                f"position of a numeric column. Choose from: {name_list(available)}."
            )
    return found

"""Matching a model's variables with the columns of draws."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.axis_labels import POSITIONS, as_index, kept_labels, label_order
from fire_is._inputs.columns import (
    Axis,
    array_axes,
    axes_of,
    flat_names,
    labelled_record,
)
from fire_is._inputs.draws import Draws, name_list
from fire_is._numerics.arrays import Array
from fire_is._target.models.base import Model, Variable
from fire_is._target.names import indices_in, layout_of


@dataclass(frozen=True, eq=False)
class Matched:
    """A model, and the columns that hold its variables."""

    model: Model
    # These are the column names of each variable, in its shape.
    columns: dict[str, Array]
    records: dict[str, Any]  # These are the entries for `Draws.variables`.
    # The source's columns of each variable that now has other elements.
    outdated: dict[str, list[str]]
    # These are the columns of free variables that the source lacks.
    lacking: dict[str, list[str]]

    @property
    def names(self) -> list[str]:
        """Return the column names of all the variables, free and deterministic."""
        return self._names_of(self.columns)

    @property
    def free_names(self) -> list[str]:
        return self._names_of(self.model.free)

    def _names_of(self, variables: Iterable[str]) -> list[str]:
        return [str(name) for one in variables for name in self.columns[one].flat]


def match_columns(source: Draws, model: Model, may_lack: bool = False) -> Matched:
    """Find the columns of each of the model's variables.

    The names are those of `source`, wherever it has the variable.
    """
    available = flat_names(source)
    layout = layout_of(available, source.variables)
    names = np.array(available)
    held = {name: np.asarray(names[places]) for name, places in layout.items()}
    variables = model.free | model.deterministic
    given = dict(source.variables)
    for name, variable in variables.items():
        if name not in given and (record := _spelt_out(name, variable, available)):
            given[name] = record
            held[name] = np.reshape(record["columns"], [*map(len, record["coords"])])
    missing = [name for name in model.free if name not in held]
    if missing and (not may_lack or len(missing) == len(model.free)):
        raise ValueError(
            f"The draws lack the model's free variable{'s' * (len(missing) > 1)} "
            f"{name_list(missing)}; they have {name_list(held)}. Name the columns as "
            "the model does. fire_is.correct starts a new variable from its prior."
        )
    columns = {}
    records = {}
    outdated = {}
    lacking = {}
    for name, variable in variables.items():
        axes = _axes(name, variable)
        found = None
        if name in held:
            found = _in_order_of(variable, axes, held[name], given.get(name))
        if found is None:
            outdated[name] = np.ravel(held.get(name, [])).tolist()
            own = labelled_record(name, axes)["columns"] if axes else [name]
            found = np.reshape(own, variable.shape), axes
        if name in outdated and name in model.free:
            kept = set(own).intersection(outdated[name])
            if name in held and not (may_lack and kept):
                raise ValueError(
                    f"The model's {name!r} has shape "
                    f"{variable.shape}{_labels_text(variable)}, but the draws hold "
                    f"{name_list(outdated[name])}. Select or rename them to match."
                )
            if new := [column for column in own if column not in kept]:
                lacking[name] = new
        columns[name], axes = found
        if axes and columns[name].size:
            record = labelled_record(name, axes)
            record["columns"] = columns[name].ravel().tolist()
            old = record if name in outdated else source.variables.get(name, record)
            records[name] = old if old == record else {**old, "declared": record}
    return Matched(model, columns, records, outdated, lacking)


def _axes(name: str, variable: Variable) -> list[Axis]:
    axes = array_axes(name, variable.shape)
    for axis, (dim, labels) in variable.axes.items():
        if labels is not None and len(labels) == variable.shape[axis]:
            index = as_index(labels)
            axes[axis] = (dim, *kept_labels(index.to_numpy(), index))
        else:
            axes[axis] = (dim, axes[axis][1], POSITIONS)
    return axes


def _spelt_out(
    name: str, variable: Variable, available: list[str]
) -> dict[str, Any] | None:
    """Return the record of a table's columns such as `m[a, 2020]`, if the model names
    axes.
    """
    if not variable.axes:
        return None
    cuts = len(variable.shape) - 1
    elements = {
        tuple(map(str.strip, column[len(name) + 1 : -1].split(",", cuts))): column
        for column in sorted(
            (one for one in available if one.startswith(f"{name}[")), key=indices_in
        )
    }
    coords = [list(dict.fromkeys(axis)) for axis in zip(*elements, strict=False)]
    if len(coords) != cuts + 1 or prod(map(len, coords)) != len(elements):
        return None
    columns = [elements[index] for index in product(*coords)]
    return {"dims": [""] * len(coords), "coords": coords, "columns": columns}


def _in_order_of(
    variable: Variable, axes: list[Axis], names: Array, record: Any
) -> tuple[Array, list[Axis]] | None:
    """Return `names` in the order of the model's `axes`, or None if they differ.

    The axes come back too, with the labels of `record` where the model has none.
    """
    if record is None or names.ndim != len(axes):
        is_flat = names.ndim <= 1 and names.size == prod(variable.shape)
        fits = is_flat or names.shape == variable.shape
        return (names.reshape(variable.shape), axes) if fits else None
    given = axes_of(record)
    dims = record["dims"]
    own_dims = [dim for dim, _, _ in axes]
    if sorted(own_dims) == sorted(dims) and len(set(dims)) == len(dims):
        transposed = [dims.index(dim) for dim in own_dims]
        names = names.transpose(transposed)
        given = [given[axis] for axis in transposed]
    if names.shape != variable.shape:
        return None
    merged = []
    for axis, (theirs, ours) in enumerate(zip(given, axes, strict=True)):
        if axis in variable.axes and ours[2] != POSITIONS:
            if (order := _order(theirs, ours)) is None:
                return None
            names = names.take(order, axis)
            merged.append(ours)
        elif theirs[0]:
            merged.append((ours[0], *theirs[1:]) if axis in variable.axes else theirs)
        else:
            merged.append(ours)
    return names, merged


def _order(theirs: Axis, ours: Axis) -> list[int] | None:
    """Return where the draws have each of the model's labels, or None if
    they differ.
    """
    dim, labels, kind = theirs
    in_turn = list(range(len(labels)))
    texts = list(map(str, labels))
    from_zero, from_one = (texts == [str(at + one) for at in in_turn] for one in (0, 1))
    is_count = from_zero or from_one
    if kind == POSITIONS or (is_count and re.search(r"_dim_\d+$", dim)):
        return in_turn
    if order := label_order(labels, ours[1], (kind, ours[2])):
        return order
    # ArviZ counts along a dimension that has no labels, and so do a table's columns.
    are_words = all(isinstance(label, str) for label in ours[1])
    return in_turn if (from_zero and are_words) or (is_count and not dim) else None


def _labels_text(variable: Variable) -> str:
    labels = [
        name_list(labels) for _, labels in variable.axes.values() if labels is not None
    ]
    return f" over {'; '.join(labels)}" if labels else ""

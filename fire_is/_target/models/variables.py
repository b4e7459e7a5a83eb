"""Matching a model's variables with the columns of draws."""

from collections.abc import Iterable
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.array_variables import ArrayVariable, array_variables
from fire_is._inputs.axis_labels import POSITIONS, as_index, kept_labels
from fire_is._inputs.columns import (
    Axis,
    array_axes,
    flat_names,
    labelled_record,
)
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.matching import axis_order
from fire_is._numerics.arrays import Array
from fire_is._target.models.base import Model, Variable
from fire_is._target.names import layout_of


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
    # A model's scalar may be called "a[0]", as if it were an element.
    held |= {
        name: np.array(name) for name in (variables.keys() - held) & set(available)
    }
    given = array_variables(available, source.variables)
    for name, variable in variables.items():
        if name in given and given[name].is_spelt:
            # A table's labels mean something only to a model that names its axes.
            array = given.pop(name).arranged_as(_axes(name, variable))
            is_whole = len(array.elements) == array.columns.size
            if variable.axes and is_whole and len(array.axes) == len(variable.shape):
                given[name], held[name] = array, array.columns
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


def free_columns(model: Model) -> list[str]:
    """Return a name for each element of the free variables, by the model's labels."""
    return [
        column
        for name, variable in model.free.items()
        for axes in [_axes(name, variable)]
        for column in (labelled_record(name, axes)["columns"] if axes else [name])
    ]


def _axes(name: str, variable: Variable) -> list[Axis]:
    axes: list[Axis] = [
        (dim, [place + variable.first_index for place in places], kind)
        for dim, places, kind in array_axes(name, variable.shape)
    ]
    for axis, (dim, labels) in variable.axes.items():
        if labels is not None and len(labels) == variable.shape[axis]:
            index = as_index(labels)
            axes[axis] = (dim, *kept_labels(index.to_numpy(), index))
        else:
            axes[axis] = (dim, axes[axis][1], POSITIONS)
    return axes


def _in_order_of(
    variable: Variable, axes: list[Axis], names: Array, array: ArrayVariable | None
) -> tuple[Array, list[Axis]] | None:
    """Return `names` in the order of the model's `axes`, or None if they differ.

    The axes come back too, with the labels of `array` where the model has none.
    """
    if array is None or names.ndim != len(axes):
        is_flat = names.ndim <= 1 and names.size == prod(variable.shape)
        fits = is_flat or names.shape == variable.shape
        return (names.reshape(variable.shape), axes) if fits else None
    names, given = array.arranged_as(axes)
    if names.shape != variable.shape:
        return None
    merged = []
    for axis, (theirs, ours) in enumerate(zip(given, axes, strict=True)):
        if axis in variable.axes and ours[2] != POSITIONS:
            if (order := axis_order(theirs, ours)) is None:
                return None
            names = names.take(order, axis)
            merged.append(ours)
        elif theirs[0]:
            merged.append((ours[0], *theirs[1:]) if axis in variable.axes else theirs)
        else:
            merged.append(ours)
    return names, merged


def _labels_text(variable: Variable) -> str:
    labels = [
        name_list(labels) for _, labels in variable.axes.values() if labels is not None
    ]
    return f" over {'; '.join(labels)}" if labels else ""

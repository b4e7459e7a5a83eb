"""Columns as named variables: `theta[0]` and `theta[1]` are the vector `theta`."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array


class Layout(dict[str, Array]):
    """For each variable, the columns of its elements, in its own shape."""

    # These are the values of variables that need no column.
    fixed: Mapping[str, float] = {}


def layout_of(names: Sequence[str], variables: Mapping[str, Any]) -> Layout:
    """Return the columns of each variable. `variables` is the field of `Draws`.

    A vector that lacks elements stays as separate columns.
    """
    position = {name: index for index, name in enumerate(names)}
    elements = defaultdict(list)
    for name in names:
        if match := re.fullmatch(r"(.+?)\[.+\]", name):
            elements[match[1]].append(name)
    whole = {name: _arranged(columns) for name, columns in elements.items()}
    for name, record in variables.items():
        shape = [len(labels) for labels in record["coords"]]
        whole[name] = np.reshape(record["columns"], shape)
    layout = {}
    for name, columns in whole.items():
        if columns is None or name in position:
            continue
        if all(column in position for column in columns.flat):
            places = [position[column] for column in columns.flat]
            layout[name] = np.reshape(places, columns.shape)
    taken = {index for columns in layout.values() for index in columns.flat}
    layout |= {
        name: np.array(index) for name, index in position.items() if index not in taken
    }
    return Layout(sorted(layout.items(), key=lambda entry: entry[1].min()))


def with_fixed(draws: Draws) -> Layout:
    """Return the layout of the parameters, and the values of what does not vary."""
    layout = layout_of(draws.names, draws.variables)
    layout.fixed = draws.provenance.get("fixed", {}) | {
        name: array[0]
        for name, array in draws.derived.items()
        if array.ndim == 1 and array.dtype.kind in "biuf" and (array == array[0]).all()
    }
    return layout


def with_derived(draws: Draws) -> tuple[Array, list[str], Layout]:
    """Return one table of the parameters and numeric derived columns, its names and
    layout.
    """
    numeric = {
        name: array
        for name, array in draws.derived.items()
        if array.dtype.kind in "biuf"
    }
    plain = {name: array for name, array in numeric.items() if array.ndim == 1}
    names = [*draws.names, *plain]
    blocks = [draws.values, *plain.values()]
    layout = layout_of(names, draws.variables)
    layout.fixed = draws.provenance.get("fixed", {})
    width = len(names)
    for name, array in numeric.items():
        if array.ndim > 1:
            layout[name] = width + np.arange(array[0].size).reshape(array.shape[1:])
            blocks.append(array.reshape(len(array), -1))
            width += array[0].size
    return np.column_stack(blocks), names, layout


def indices_in(element: str) -> list[int]:
    """Return a sort key that puts v[2] before v[10], and keeps other labels
    in order.
    """
    match = re.search(r"\[([0-9, ]+)\]$", element)
    return [int(index) for index in re.findall("[0-9]+", match[1])] if match else []


def _arranged(elements: list[str]) -> Array | None:
    """Return the names in the shape that their indices give, or None if there are gaps.

    The indices may count from 0 or from 1.
    """
    ordered = sorted(elements, key=indices_in)
    indices = [indices_in(element) for element in ordered]
    if not all(indices) or len({len(index) for index in indices}) > 1:
        return np.array(elements)
    first = np.min(indices, axis=0)
    shape = np.max(indices, axis=0) - first + 1
    is_complete = first.max() <= 1 and shape.prod() == len(elements)
    return np.reshape(ordered, shape) if is_complete else None


class NamedPoints(dict[str, Any]):
    """One point, or rows of points, by variable.

    An element can be had by its own name too, and so can a fixed parameter. Neither is
    listed, so that `f(**points)` gets the sampled variables alone.
    """

    def __init__(self, points: Array, names: Sequence[str], layout: Layout) -> None:
        super().__init__(
            (name, np.take(points, columns, axis=-1))
            for name, columns in layout.items()
        )
        self._points = points
        self._names = names
        self._fixed = layout.fixed

    def __missing__(self, name: str) -> Any:
        if name in self._names:
            return np.take(self._points, self._names.index(name), axis=-1)
        return np.full(self._points.shape[:-1], self._fixed[name])[()]

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or name in self._fixed

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

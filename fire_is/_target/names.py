"""Columns as named variables: `theta[0]` and `theta[1]` are the vector `theta`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fire_is._inputs.array_variables import whole_variables
from fire_is._inputs.draws import Draws
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array


class Layout(dict[str, Array]):
    """For each variable, the columns of its elements, in its own shape."""

    # These are the values of variables that need no column.
    fixed: Mapping[str, float] = {}
    naming = Naming(())


def layout_of(names: Sequence[str], variables: Mapping[str, Any]) -> Layout:
    """Return the columns of each variable. `variables` is the field of `Draws`.

    A vector that lacks elements stays as separate columns.
    """
    position = {name: index for index, name in enumerate(names)}
    places = {
        name: np.reshape([*map(position.get, array.elements)], array.columns.shape)
        for name, array in whole_variables(names, variables).items()
    }
    taken = {index for columns in places.values() for index in columns.flat}
    places |= {
        name: np.array(index) for name, index in position.items() if index not in taken
    }
    layout = Layout(sorted(places.items(), key=lambda entry: entry[1].min()))
    layout.naming = Naming(tuple(names), variables)
    return layout


def with_fixed(draws: Draws) -> Layout:
    """Return the layout of the parameters, and the values of what does not vary."""
    layout = layout_of(draws.names, draws.variables)
    layout.naming = Naming.of(draws)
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
    layout.naming = Naming.of(draws, names)
    layout.fixed = draws.provenance.get("fixed", {})
    width = len(names)
    for name, array in numeric.items():
        if array.ndim > 1:
            layout[name] = width + np.arange(array[0].size).reshape(array.shape[1:])
            blocks.append(array.reshape(len(array), -1))
            width += array[0].size
    return np.column_stack(blocks), names, layout


class NamedPoints(dict[str, Any]):
    """One point, or rows of points, by variable.

    An element can be had by its own name too, a column by an alias, and so can a fixed
    parameter. None is listed, so that `f(**points)` gets the sampled variables alone.
    """

    def __init__(self, points: Array, names: Sequence[str], layout: Layout) -> None:
        super().__init__(
            (name, np.take(points, columns, axis=-1))
            for name, columns in layout.items()
        )
        self._points = points
        self._names = names
        self._fixed = layout.fixed
        self.naming = layout.naming

    def __missing__(self, name: str) -> Any:
        if name in self._fixed and name not in self._names:
            return np.full(self._points.shape[:-1], self._fixed[name])[()]
        if (
            column := isinstance(name, str) and self.naming.called(name)
        ) in self._names:
            return np.take(self._points, self._names.index(column), axis=-1)
        raise KeyError(name)

    @property
    def fixed_names(self) -> list[str]:
        return [name for name in self._fixed if name not in self._names]

    def __contains__(self, name: object) -> bool:
        is_column = isinstance(name, str) and self.naming.called(name) in self._names
        return super().__contains__(name) or name in self._fixed or is_column

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

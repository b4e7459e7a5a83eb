"""Which columns are the elements of one array: `theta[0]` and `theta[1]` of `theta`.

A source such as xarray records its arrays in `Draws.variables`. A table only spells
them out in its columns' names. This is the one place where either is read.
"""

import math
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs.columns import Axis, axes_of
from fire_is._numerics.arrays import Array

# The name of a dimension that only a table spells out. Its labels may be mere counts.
SPELT = ""
# Spelt labels are read as one axis if their grid would be so many times too large.
SPARSEST_GRID = 10
_ELEMENT = re.compile(r"(.+?)\[(.+)\]")
_INTEGER = re.compile(r"-?[0-9]+")


class ArrayVariable(NamedTuple):
    """The names of an array's `columns` in its shape, with "" at any gap."""

    columns: Array
    axes: list[Axis]

    @classmethod
    def recorded(cls, record: Mapping[str, Any]) -> "ArrayVariable":
        """Read an entry of `Draws.variables`."""
        shape = [len(labels) for labels in record["coords"]]
        return cls(np.reshape(record["columns"], shape), axes_of(record))

    @classmethod
    def spelt(cls, columns: Sequence[str], ndim: int | None = None) -> "ArrayVariable":
        """Read names such as `m[a, 2020]`. Give `ndim` if labels may hold commas.

        Whole numbers are put in ascending order, and other labels keep theirs.
        """
        cuts = -1 if ndim is None else ndim - 1
        texts = [column.partition("[")[2][:-1].split(",", cuts) for column in columns]
        if len(set(map(len, texts))) > 1:
            return cls.spelt(columns, 1)
        labels = [_typed(axis) for axis in zip(*texts, strict=True)]
        if len(set(zip(*labels, strict=True))) < len(columns):
            return cls(np.array(columns), [(SPELT, list(columns), None)])
        coords = [
            sorted(set(own)) if isinstance(own[0], int) else list(dict.fromkeys(own))
            for own in labels
        ]
        if math.prod(map(len, coords)) > SPARSEST_GRID * len(columns):
            return cls.spelt(columns, 1)
        grid = np.zeros([len(own) for own in coords], np.array(columns).dtype)
        places = [{label: at for at, label in enumerate(own)} for own in coords]
        index = [
            [at[label] for label in own] for at, own in zip(places, labels, strict=True)
        ]
        grid[tuple(index)] = columns
        return cls(grid, [(SPELT, own, None) for own in coords])

    @property
    def is_spelt(self) -> bool:
        return self.axes[0][0] == SPELT

    @property
    def elements(self) -> list[str]:
        return [name for name in self.columns.ravel().tolist() if name]

    def arranged_as(self, axes: Sequence[Axis]) -> "ArrayVariable":
        """Return it with its axes in the order of these, if their names allow that."""
        if self.is_spelt and axes and len(axes) != len(self.axes):
            return self.spelt(self.elements, len(axes))
        own, wanted = ([dim for dim, _, _ in one] for one in (self.axes, axes))
        if sorted(own) != sorted(wanted) or len(set(own)) < len(own):
            return self
        order = [own.index(dim) for dim in wanted]
        return ArrayVariable(
            self.columns.transpose(order), [self.axes[axis] for axis in order]
        )


def array_variables(
    names: Sequence[str], records: Mapping[str, Any]
) -> dict[str, ArrayVariable]:
    """Return every array that `names` spell out or `records` describe.

    `records` is the field `variables` of `Draws`. A recorded array may have elements
    that are not among the names.
    """
    elements = defaultdict(list)
    for name in names:
        if (match := _ELEMENT.fullmatch(name)) and match[1] not in records:
            elements[match[1]].append(name)
    found = {name: ArrayVariable.spelt(own) for name, own in elements.items()}
    found |= {name: ArrayVariable.recorded(own) for name, own in records.items()}
    taken = set(names)
    return {name: array for name, array in found.items() if name not in taken}


def whole_variables(
    names: Sequence[str], records: Mapping[str, Any]
) -> dict[str, ArrayVariable]:
    """Return the arrays that lack no element, as functions and exports get them.

    Spelt numbers must count from 0 or 1 without a gap, or else elements are missing.
    Spelt words make a vector in the order of the columns, since a comma may be theirs.
    """
    position = {name: index for index, name in enumerate(names)}
    whole = {}
    for name, array in array_variables(names, records).items():
        if array.is_spelt:
            coords = [labels for _, labels, _ in array.axes]
            if not all(isinstance(labels[0], int) for labels in coords):
                array = array.spelt(sorted(array.elements, key=position.__getitem__), 1)
            elif any(first_of_count(labels) is None for labels in coords):
                continue
        if all(column in position for column in array.columns.flat):
            whole[name] = array
    return whole


def first_of_count(labels: Sequence[Any]) -> int | None:
    """Return 0 or 1 if the labels count up from there, and None if they do not."""
    texts = list(map(str, labels))
    for first in (0, 1):
        if texts == [str(first + step) for step in range(len(texts))]:
            return first
    return None


def _typed(texts: Sequence[str]) -> list[Any]:
    """Return one axis's labels as integers if all of them are, and else as text."""
    texts = [text.strip() for text in texts]
    return [*map(int, texts)] if all(map(_INTEGER.fullmatch, texts)) else texts

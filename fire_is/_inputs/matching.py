"""Which columns of two sources mean the same number.

Models, fitted densities, `combine` and lists of runs all match their columns here. A
column is known by its name, in any spelling, or by another name that its source
declares. An array's element is known by its labels, or by its place if one side has
only counted, from 0 or from 1.
"""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from fire_is._inputs.array_variables import (
    SPELT,
    ArrayVariable,
    array_variables,
    first_of_count,
)
from fire_is._inputs.axis_labels import POSITIONS, label_order, label_places
from fire_is._inputs.columns import Axis, plain_spelling
from fire_is._inputs.draws import Draws

_DEFAULT_DIMENSION = re.compile(r".*_dim_\d+")  # ArviZ names unlabelled axes so.


@dataclass(frozen=True, eq=False)
class Naming:
    """The names of some columns, and what their source says of them.

    `variables` is as in `Draws`, and `aliases` lists the other names of each column.
    """

    names: tuple[str, ...]
    variables: Mapping[str, Any] = field(default_factory=dict)
    aliases: Mapping[str, list[str]] = field(default_factory=dict)

    @classmethod
    def of(cls, draws: Draws, names: Iterable[str] | None = None) -> "Naming":
        """Describe the draws' parameters, or else these of their columns."""
        own = draws.names if names is None else tuple(names)
        return cls(own, draws.variables, draws.provenance.get("aliases", {}))

    def plus(self, names: Sequence[str]) -> "Naming":
        """Return the naming with these columns too."""
        return replace(self, names=(*self.names, *names)) if names else self

    @cached_property
    def arrays(self) -> dict[str, ArrayVariable]:
        return array_variables(self.names, self.variables)

    def called(self, name: str) -> str | None:
        """Return the column that goes by this name, spelling or alias, if any."""
        return self._columns.get(name) or self._columns.get(plain_spelling(name))

    def found_in(self, other: "Naming") -> dict[str, str]:
        """Return the other's column for each of these that it has."""
        present = set(other.names)
        found = self.as_named_by(other)
        return {name: theirs for name, theirs in found.items() if theirs in present}

    def as_named_by(self, other: "Naming") -> dict[str, str]:
        """Return the same, with the elements that the other's arrays have set aside."""
        found: dict[str, str] = {}
        settled: set[str] = set()
        for name, array in self.arrays.items():
            if name in other.arrays:
                pairs = _same_elements(array, other.arrays[name])
                if pairs is not None:
                    found |= pairs
                    settled.update(array.elements)
            elif array.columns.size == 1 and (scalar := other.called(name)):
                found[array.elements[0]] = scalar
        for name in self.names:
            if name not in settled and (theirs := other.called(name)):
                found[name] = theirs
        # Two columns of one source differ, whatever aliases it declares.
        taken = set(found.values())
        for name in self.names:
            if name not in found and name not in settled:
                candidates = [*map(other.called, self.aliases.get(name, ()))]
                if name in other.arrays and other.arrays[name].columns.size == 1:
                    candidates += other.arrays[name].elements
                if free := [one for one in candidates if one and one not in taken]:
                    found[name] = free[0]
                    taken.add(free[0])
        is_own = set(self.names)
        return {
            name: found[name]
            for name in self.names
            if name in found and not _defers(name, found, is_own)
        }

    @cached_property
    def _columns(self) -> dict[str, str]:
        aliased = {
            plain_spelling(alias): name
            for name in self.names
            for alias in self.aliases.get(name, ())
        }
        respelt = {plain_spelling(name): name for name in self.names}
        return aliased | respelt | {name: name for name in self.names}


def axis_order(theirs: Axis, ours: Axis) -> list[int] | None:
    """Return where their axis has each of our labels, or None if the axes differ."""
    in_turn = list(range(len(ours[1])))
    if len(theirs[1]) != len(in_turn):
        return None
    if POSITIONS in (theirs[2], ours[2]):
        return in_turn
    unnamed = [one for one in (theirs, ours) if _DEFAULT_DIMENSION.fullmatch(one[0])]
    if len(unnamed) == 1 and first_of_count(unnamed[0][1]) is not None:
        return in_turn
    if order := label_order(theirs[1], ours[1], (theirs[2], ours[2])):
        return order
    if len(unnamed) == 2 and _is_shuffled_count(theirs) and _is_shuffled_count(ours):
        return np.argsort(theirs[1])[np.array(ours[1]) - min(ours[1])].tolist()
    return in_turn if _may_count(theirs, ours) or _may_count(ours, theirs) else None


def is_unclear_match(first: ArrayVariable, second: ArrayVariable) -> bool:
    """Return whether two arrays go by their labels, though those may only count.

    That is so if they differ in rank, or if along an axis that cannot be matched whole,
    one counts from 0 and the other from 1, or one counts and the other has words.
    """
    second = second.arranged_as(first.axes)
    first = first.arranged_as(second.axes)
    if len(first.axes) != len(second.axes):
        return True
    for pair in zip(first.axes, second.axes, strict=True):
        starts = {
            "words" if isinstance(labels[0], str) else first_of_count(labels)
            for _, labels, _ in pair
        }
        if len(starts - {None}) == 2 and axis_order(*pair) is None:
            return True
    return False


def _may_count(axis: Axis, other: Axis) -> bool:
    """Return whether its labels may only count the places of the other's.

    ArviZ counts along a named dimension that has no labels, and so does a table.
    """
    first = first_of_count(axis[1])
    are_words = all(isinstance(label, str) for label in other[1])
    return first is not None and (axis[0] == SPELT or (first == 0 and are_words))


def _is_shuffled_count(axis: Axis) -> bool:
    are_whole = all(isinstance(label, int) for label in axis[1])
    return are_whole and first_of_count(sorted(axis[1])) is not None


def _same_elements(ours: ArrayVariable, theirs: ArrayVariable) -> dict[str, str] | None:
    """Return their column for each of ours that they have; None if ranks differ."""
    theirs = theirs.arranged_as(ours.axes)
    if len(ours.axes) != len(theirs.axes):
        ours = ours.arranged_as(theirs.axes)
    if len(ours.axes) != len(theirs.axes):
        return None
    own, other = ours.columns, theirs.columns
    for axis, (their, our) in enumerate(zip(theirs.axes, ours.axes, strict=True)):
        order = axis_order(their, our)
        places = (
            label_places(their[1], our[1], (their[2], our[2]))
            if order is None
            else dict(enumerate(order))
        )
        own = own.take(np.array([*places], int), axis)
        other = other.take(np.array([*places.values()], int), axis)
    pairs = zip(own.ravel().tolist(), other.ravel().tolist(), strict=True)
    return {name: their_name for name, their_name in pairs if name and their_name}


def _defers(name: str, found: Mapping[str, str], own: set[str]) -> bool:
    """Return whether another of our columns has the very name that this one matched."""
    theirs = found[name]
    return theirs != name and theirs in own and found.get(theirs) == theirs

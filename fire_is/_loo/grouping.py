"""Which fold each term of the likelihood is in, and what the folds are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array
from fire_is._target.models.observations import NO_OBSERVATION, Observations


@dataclass(frozen=True, eq=False)
class Grouping:
    """The folds of the terms of one or more variables, which lie side by side.

    Attributes
    ----------
    labels
        Each fold's.
    of_term
        Each term's fold, or `NO_OBSERVATION`.
    axes
        The name and the labels of each axis of the table that the folds fill.
    """

    labels: Array
    of_term: Array
    axes: tuple[tuple[str, Array], ...]

    @classmethod
    def of(cls, variables: Mapping[str, Observations], groups: Any) -> "Grouping":
        """Make a fold of each observation, or of each of the user's `groups`."""
        tables = list(variables.values())
        is_counted = np.concatenate([one.of_term for one in tables]) != NO_OBSERVATION
        if not is_counted.any():
            raise ValueError(
                "The likelihood has no observations, or they are all masked. Give it "
                "its data, as its sampler had."
            )
        of_term = np.full(len(is_counted), NO_OBSERVATION)
        if groups is not None:
            if joint := [name for name in variables if variables[name].is_conditional]:
                raise ValueError(
                    f"{joint[0]!r} is one joint normal, whose observations can be left "
                    "out only one at a time. Leave groups out, or write the model "
                    "given its latent values."
                )
            labels, of_term[is_counted] = _distinct(_of_terms(groups, variables))
            return cls(labels, of_term, (("fold", labels),))
        of_term[is_counted] = _observation_of_terms(tables)
        if len(tables) > 1:
            labels = _label_array(
                [
                    (name, one)
                    for name in variables
                    for one in _labels(variables[name]).tolist()
                ]
            )
            return cls(labels, of_term, (("fold", labels),))
        ((name, table),) = variables.items()
        labels = _labels(table)
        if len(table.shape) < 2 or len(labels) < prod(table.shape):
            dimension = table.dimension_of(0) if len(table.shape) == 1 else None
            return cls(labels, of_term, ((dimension or "fold", labels),))
        axes = tuple(
            (
                table.dimension_of(axis) or f"{name}_dim_{axis}",
                labels_of_axis(table, axis),
            )
            for axis in range(len(table.shape))
        )
        return cls(labels, of_term, axes)


def _observation_of_terms(tables: Sequence[Observations]) -> Array:
    """Number the observations in turn, and return that of each term that counts."""
    numbers, start = [], 0
    for table in tables:
        places = table.places
        counted = table.of_term[table.of_term != NO_OBSERVATION]
        numbers.append(start + np.searchsorted(places, counted))
        start += len(places)
    return np.concatenate(numbers)


def _labels(table: Observations) -> Array:
    """Return the observations' labels, which are tuples in a table of several axes.

    Without any, they are the places in the flattened table.
    """
    axes = range(len(table.shape))
    if all(table.labels_along(axis) is None for axis in axes):
        return table.places
    indices = np.unravel_index(table.places, table.shape)
    parts = [labels_of_axis(table, axis)[indices[axis]] for axis in axes]
    if len(parts) == 1:
        return parts[0]
    return _label_array(list(zip(*(part.tolist() for part in parts), strict=True)))


def labels_of_axis(table: Observations, axis: int) -> Array:
    """Return the labels along an axis of the table, or else its positions."""
    labels = table.labels_along(axis)
    return np.arange(table.shape[axis]) if labels is None else _label_array(labels)


def _label_array(labels: Sequence[Any]) -> Array:
    """Return labels along one axis. NumPy would split tuples, or make all text."""
    is_text = {isinstance(label, str) for label in labels}
    if len(is_text) > 1 or any(isinstance(label, tuple) for label in labels):
        return np.fromiter(labels, object, len(labels))
    return np.array(labels)


def _of_terms(groups: Any, variables: Mapping[str, Observations]) -> Array:
    """Return the group of each term that counts.

    `groups` may have a label for each observation, for each place in their table, or
    for each term.
    """
    tables = list(variables.values())
    if is_instance(groups, "xarray", "DataArray") or _is_indexed(groups, tables):
        given = np.concatenate([_matched(groups, *one) for one in variables.items()])
    else:
        is_flat_list = isinstance(groups, list | tuple) and not any(
            isinstance(label, list | np.ndarray) for label in groups
        )
        given = _label_array(groups) if is_flat_list else np.asarray(groups)
        _check_layout(given.shape, tables)
        given = given.ravel()
    sizes = [prod(table.shape) for table in tables]
    is_counted = np.concatenate([one.of_term for one in tables]) != NO_OBSERVATION
    if len(given) == sum(sizes):
        starts = np.cumsum([0, *sizes[:-1]])
        places = [one.of_term + at for one, at in zip(tables, starts, strict=True)]
        return given[np.concatenate(places)[is_counted]]
    count = sum(len(table.places) for table in tables)
    if len(given) == count:
        return given[_observation_of_terms(tables)]
    if len(given) == len(is_counted):
        return given[is_counted]
    raise ValueError(
        f"groups has length {len(given)}, but there are {count} observations. Give "
        "each observation the label of its group."
    )


def _check_layout(shape: tuple[int, ...], tables: Sequence[Observations]) -> None:
    """Refuse a table of groups that would be read in another order than the data."""
    ours, theirs = ([n for n in one if n > 1] for one in (tables[0].shape, shape))
    is_table = len(tables) == 1 and min(len(ours), len(theirs)) > 1
    if is_table and theirs[: len(ours)] != ours:
        raise ValueError(
            f"groups has shape {shape}, but the observations have shape "
            f"{tables[0].shape}. Lay them out alike, or name the axes in a DataArray."
        )


def _is_indexed(groups: Any, tables: Sequence[Observations]) -> bool:
    """Return whether a pandas object is indexed by the observations' own labels.

    A mere count is no such label: the rows of a shuffled table are taken in turn.
    """
    if not is_instance(groups, "pandas", "Series", "DataFrame") or len(tables) > 1:
        return False
    labels = tables[0].labels_along(0) if tables[0].shape else None
    if labels is None or list(labels) == list(range(len(labels))):
        return False
    return groups.index.is_unique and all(label in groups.index for label in labels)


def _matched(groups: Any, name: str, table: Observations) -> Array:
    """Return a label for each place in the table, by the names and labels of axes.

    An axis that `groups` lacks is taken whole into each group.
    """
    rank = len(table.shape)
    ours = [table.dimension_of(axis) or f"{name}_dim_{axis}" for axis in range(rank)]
    if hasattr(groups, "dims"):
        theirs = list(groups.dims)
        indexes = [groups.indexes.get(dim) for dim in theirs]
    else:
        theirs, indexes = ours[: groups.ndim], groups.axes
    values = np.asarray(groups)
    if not set(theirs) & set(ours) and values.size == prod(table.shape):
        _check_layout(values.shape, [table])
        return values.ravel()
    if not set(theirs) <= set(ours) or len(theirs) < values.ndim:
        raise ValueError(
            f"groups has the axes {name_list(theirs)}, but the observations of "
            f"{name!r} have {name_list(ours)}. Name them alike."
        )
    for axis, (dim, index) in enumerate(zip(theirs, indexes, strict=True)):
        order = _order(index, values.shape[axis], table, ours.index(dim))
        if order is None:
            raise ValueError(
                f"groups and {name!r} differ along {dim!r}, in its length or its "
                "labels. Give each observation the label of its group."
            )
        values = values.take(order, axis)
    lacking = [dim for dim in ours if dim not in theirs]
    values = values.reshape(*values.shape, *[1] * len(lacking))
    values = values.transpose([[*theirs, *lacking].index(dim) for dim in ours])
    return np.broadcast_to(values, table.shape).ravel()


def _order(index: Any, length: int, table: Observations, axis: int) -> Array | None:
    """Return where a pandas `index` has each label of an axis, or None if it fails."""
    labels = table.labels_along(axis)
    if index is not None and labels is not None and index.is_unique:
        if all(label in index for label in labels):
            return np.array([index.get_loc(label) for label in labels])
        if list(index) != list(range(length)):
            return None
    return np.arange(length) if length == table.shape[axis] else None


def _distinct(groups: Array) -> tuple[Array, Array]:
    """Return the labels, in order if they have one, and each term's place there."""
    try:
        is_missing = bool((groups != groups).any())
    except TypeError:  # The missing value of pandas is neither true nor false.
        is_missing = True
    if is_missing or (groups.dtype == object and any(one is None for one in groups)):
        raise ValueError("groups holds NaN or None. Give every observation a group.")
    try:
        return np.unique(groups, return_inverse=True)
    except TypeError:
        place = {label: at for at, label in enumerate(dict.fromkeys(groups))}
        return _label_array(list(place)), np.array([place[one] for one in groups])

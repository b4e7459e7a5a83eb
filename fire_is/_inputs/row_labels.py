"""The labels that a source gave its rows, kept in a form that JSON can hold.

Labels come in levels, each an array with an entry for every row. The levels "chain" and
"draw" stand for all their spellings, and a lone further level is called "index".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fire_is._inputs.column_names import CHAIN_COLUMNS, STEP_COLUMNS, is_weight_name
from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array

Levels = dict[str, Array]


def sample_level(name: Any) -> str | None:
    """Return the level that a dimension or column so named counts: "chain", "draw" or
    None.
    """
    lowered = str(name).lower()
    if lowered in CHAIN_COLUMNS:
        return "chain"
    return "draw" if lowered in STEP_COLUMNS else None


def plain_labels(labels: Any) -> Array:
    """Return the labels as finite numbers, or else as text."""
    array = np.asarray(labels)
    if array.dtype == object and all(isinstance(label, int | float) for label in array):
        array = np.array(array.tolist())
    is_finite_float = array.dtype.kind == "f" and np.isfinite(array).all()
    if array.dtype.kind in "iuU" or is_finite_float:
        return array
    if array.dtype.kind in "mM":  # The same time must read the same in every unit.
        return array.astype(f"{array.dtype.kind}8[ns]").astype(np.int64)
    return np.array([str(label) for label in array])


def index_levels(index: Any) -> Levels:
    """Return the levels of a pandas index, except the weights that anesthetic keeps
    there.
    """
    names = {
        position: name
        for position, name in enumerate(index.names)
        if not is_weight_name(name)
    }
    n_others = sum(sample_level(name) is None for name in names.values())
    levels: Levels = {}
    for position, name in names.items():
        level = sample_level(name)
        if level is None:
            own_name = position if name is None else name
            level = "index" if n_others == 1 else f"index {own_name}"
        levels.setdefault(level, plain_labels(index.get_level_values(position)))
    return levels


def coordinate_levels(data: Any, dim: Any) -> Levels:
    """Return the labels along the one dimension of an xarray object that counts its
    rows.
    """
    levels = index_levels(data.indexes[dim]) if dim in data.indexes else {}
    for name, coordinate in data.coords.items():
        if (level := sample_level(name)) and coordinate.dims in ((), (dim,)):
            labels = np.broadcast_to(coordinate.values, data.sizes[dim])
            levels.setdefault(level, plain_labels(labels))
    return levels


def labels_of(draws: Draws) -> Levels:
    """Return the rows' labels.

    They are empty if the source had none, or if the rows have been replaced by hand.
    """
    packed = draws.provenance.get("row_labels", {})
    return {
        level: _unpacked(entry)
        for level, entry in packed.items()
        if entry["rows"] == len(draws.values)
    }


def with_labels(provenance: Mapping[str, Any], levels: Levels) -> dict[str, Any]:
    """Return `provenance` with these labels in place of its own."""
    rest = {key: value for key, value in provenance.items() if key != "row_labels"}
    packed = {level: _packed(labels) for level, labels in levels.items()}
    return rest | ({"row_labels": packed} if packed else {})


def _packed(labels: Array) -> dict[str, Any]:
    """Return the (n,) labels as a cycle of entries, each of which comes `repeat` times.

    Most cycles are a ramp, which is kept as a range and so takes no room.
    """
    repeat = int((labels != labels[0]).argmax()) or len(labels)
    cycle = labels[::repeat]
    if cycle[0] in cycle[1:]:
        period = int((cycle[1:] == cycle[0]).argmax()) + 1
        cycle = cycle[:period]
    if not np.array_equal(np.resize(np.repeat(cycle, repeat), len(labels)), labels):
        repeat = 1
        cycle = labels
    entry = {"rows": len(labels), "repeat": repeat}
    strides = np.unique(np.diff(cycle)).tolist() if cycle.dtype.kind == "i" else []
    if len(strides) == 1 and strides[0]:
        stride = strides[0]
        return entry | {"range": [int(cycle[0]), int(cycle[-1]) + stride, stride]}
    return entry | {"cycle": cycle.tolist()}


def _unpacked(entry: Mapping[str, Any]) -> Array:
    if "range" in entry:
        ramp = range(*entry["range"])
        cycle = ramp.start + ramp.step * np.arange(len(ramp))
    else:
        cycle = np.array(entry["cycle"])
    return np.resize(np.repeat(cycle, entry["repeat"]), entry["rows"])

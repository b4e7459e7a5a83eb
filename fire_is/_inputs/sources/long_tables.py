"""Long tables, with a row for each draw and label, as xarray's `to_dataframe`."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs.axis_labels import kept_labels
from fire_is._inputs.columns import Axis, labelled_record
from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.row_labels import sample_level
from fire_is._numerics.arrays import Array

# pandas' melt and R's tidy tables list the parameters' names in a column so called.
_NAME_COLUMNS = ("variable", ".variable", "parameter")


class WideTable(NamedTuple):
    columns: dict[str, Array]  # These have a row for each draw.
    variables: dict[str, Any]  # These are the entries for `Draws.variables`.


def rows_by_draw(columns: Mapping[str, Any]) -> Array | None:
    """Return the (draws, k) rows of each draw, if every draw has the same k > 1."""
    counters = [name for name in columns if sample_level(name)]
    if "draw" not in map(sample_level, counters):
        return None
    key = np.zeros(len(columns[counters[0]]), np.intp)
    for name in counters:
        key = _in_order_seen(key * len(key) + _in_order_seen(np.asarray(columns[name])))
    counts = np.bincount(key)
    if len(counts) < 2 or counts[0] < 2 or np.ptp(counts):
        return None
    return np.argsort(key, kind="stable").reshape(len(counts), -1)


def widened(columns: Mapping[str, Any]) -> WideTable | None:
    """Return the table with a column for each element, or None if it is not long.

    A column that is the same for every draw holds labels. A variable has the axes along
    which it varies, since a long table repeats it along the others.
    """
    if (rows := rows_by_draw(columns)) is None:
        return None
    blocks = {name: np.asarray(entries)[rows] for name, entries in columns.items()}
    varying = [name for name, b in blocks.items() if not _is_constant(b, axis=1)]
    codes = _label_codes(
        {n: blocks[n][0] for n in varying if _is_constant(blocks[n], 0)}
    )
    shape = [code.max() + 1 for code in codes.values()]
    if not codes or math.prod(shape) != rows.shape[1]:
        return None
    others = [name for name in blocks if name not in codes and not sample_level(name)]
    counters = {name: own[:, 0] for name, own in blocks.items() if sample_level(name)}
    title, *more_titles = codes
    if title.lower() in _NAME_COLUMNS and not more_titles and len(others) == 1:
        named = zip(map(str, blocks[title][0]), blocks[others[0]].T, strict=True)
        return WideTable(counters | dict(named), {})
    is_repeated = any(
        n not in varying and not _is_constant(blocks[n], 0) for n in others
    )
    has_chains = "chain" in map(sample_level, columns)
    if not (is_repeated or (has_chains and np.ptp(rows[0]) < rows.shape[1])):
        if has_chains and any(codes):  # A saved row index has no name.
            warn(
                f"Each draw has a row for every {name_list(codes)}, and these are read "
                "as further draws. If they are a variable's elements, pass the xarray "
                "data itself; if they are runs, pass a list of them."
            )
        return None
    order = np.lexsort([*codes.values()][::-1])
    axes: list[Axis] = []
    for name, code in codes.items():
        labels = blocks[name][0][np.unique(code, return_index=True)[1]]
        if labels.dtype.kind == "f" and (labels % 1 == 0).all():
            labels = labels.astype(int)  # A text file's numbers are all floats.
        axes.append((name, *kept_labels(labels, labels)))
    wide = WideTable(counters, {})
    for name in others:
        if name in varying and _is_constant(blocks[name], 0):
            continue  # It is a further coordinate of the labels.
        grid = blocks[name][:, order].reshape(len(rows), *shape)
        is_own = [not _is_constant(grid, axis) for axis in range(1, grid.ndim)]
        grid = grid[:, *(slice(None) if own else 0 for own in is_own)]
        if grid.ndim == 1:
            wide.columns[name] = grid
            continue
        own_axes = [axis for axis, own in zip(axes, is_own, strict=True) if own]
        record = wide.variables[name] = labelled_record(name, own_axes)
        elements = grid.reshape(len(rows), -1).T
        wide.columns.update(zip(record["columns"], elements, strict=True))
    return wide


def _label_codes(labels: Mapping[str, Array]) -> dict[str, Array]:
    """Number the labels of those columns that tell a draw's rows further apart."""
    codes: dict[str, Array] = {}
    count = 1
    for name, entries in labels.items():
        code = _in_order_seen(entries)
        distinct = len({*zip(code, *codes.values(), strict=True)})
        if distinct > count:
            codes[name], count = code, distinct
    return codes


def _in_order_seen(entries: Array) -> Array:
    """Number the distinct entries from 0, in the order in which they first come."""
    comparable = entries.astype(str) if entries.dtype == object else entries
    _, first, inverse = np.unique(comparable, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]


def _is_constant(block: Array, axis: int) -> bool:
    first = block.take([0], axis)
    return bool(((block == first) | ((block != block) & (first != first))).all())

"""Lining up values that were recorded at the draws with the draws' rows."""

import math
from typing import Any

import numpy as np

from fire_is._inputs.by_label import check_second_axis, matching_rows, split_labels
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array


def align_rows(recorded: Any, draws: Draws, what: str, *, scalar: bool) -> Array:
    """Return a new float64 array with a row for each draw: (n,) if `scalar`, else (n,
    ...).

    `recorded` is matched by its labels, if it has any. Otherwise it is flat or shaped
    like the source's leading axes, from before or after `discard` and `thin`. `what`
    names it in messages.
    """
    values, levels, unlabelled = split_labels(recorded)
    array = real_array(values, what)
    rows = None
    if levels and array.size:
        rows = matching_rows(levels, unlabelled, draws, what)
    if rows is None:
        aligned = _by_position(array, draws, scalar)
        if aligned is not None:
            if aligned.ndim < array.ndim:
                check_second_axis(recorded, what)
            return aligned
    elif _leads_with(array, array.shape[:1], scalar):
        return _flattened(array[rows], 1, scalar)

    n = len(draws.values)
    expected = f"({n},)"
    if draws.grid_shape:
        expected += f" or {tuple(draws.grid_shape)}"
    if not scalar:
        expected += ", with any further axes last"
    raise ValueError(
        f"{what} has shape {np.shape(recorded)}, but there are {n} draws. "
        f"Give one value for each draw, in shape {expected}."
    )


def _by_position(array: Array, draws: Draws, scalar: bool) -> Array | None:
    """Return the rows by the first reading of the leading axes that fits, or
    else None.
    """
    grid = tuple(draws.grid_shape or ())
    source = tuple(draws.source_shape or ())
    is_transposed = array.ndim > 1 and array.shape[:2] in (grid[::-1], source[::-1])
    if draws.provenance.get("steps_first") and is_transposed:
        array = array.swapaxes(0, 1)
    for shape in (grid, (len(draws.values),)):
        if _leads_with(array, shape, scalar):
            return _flattened(array, len(shape), scalar)
    for shape in (source, (math.prod(source),)) if source else ():
        if _leads_with(array, shape, scalar):
            return _flattened(array, len(shape), scalar)[draws.source_rows]
    if _leads_with(array, grid[::-1], scalar):
        return _flattened(array.swapaxes(0, 1), 2, scalar)
    return None


def _leads_with(array: Array, shape: tuple[int, ...], scalar: bool) -> bool:
    rest = array.shape[len(shape) :]
    if not shape or array.shape[: len(shape)] != shape:
        return False
    return not scalar or rest in ((), (1,))


def _flattened(array: Array, n_axes: int, scalar: bool) -> Array:
    """Return a copy with the first `n_axes` axes made one."""
    rest = () if scalar else array.shape[n_axes:]
    n = math.prod(array.shape[:n_axes])
    return np.array(array, dtype=np.float64, order="C").reshape(n, *rest)

"""Calling an integrand without being told whether it takes one point or many.

Both readings are tried on a few draws. Shapes alone can mislead (`x[0]` of a square
array has one entry a row), so the reading as rows counts only if it works at two sizes
other than d, and each row's result ignores the other rows.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import SINGLE_ROUNDING, real_array
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._target.batches import (
    MAX_BATCH_ROWS,
    TargetError,
    call_at_point,
    describe_error,
    describe_point,
)

# Numbers of rows to try; the first two that differ from d are used. Odd numbers do not
# survive a mistaken reshape into pairs.
TRIAL_SIZES = (3, 5, 7)
SPOT_CHECKS = 16  # At least so many points are checked, and each costs a call.
# Two readings agree within this share of the value, plus single precision's rounding of
# the values' range.
DOUBLE_ROUNDING = 1e-9
Integrand = Callable[..., Any]


def call_integrand(
    h: Integrand, points: Array, needed: Array, vectorize: bool
) -> Array:
    """Return h at each of the (n, d) points, in shape (n, ...).

    It is NaN where h fails at a row that the (n,) mask `needed` leaves out.
    `vectorize` settles the matter if both readings work and they disagree.
    """
    candidates = np.flatnonzero(needed) if needed.any() else np.arange(len(points))
    few, more = [size for size in TRIAL_SIZES if size != points.shape[1]][:2]
    trials = candidates[np.linspace(0, len(candidates) - 1, more).astype(int)]
    # The rows are reversed, so that no row keeps its place or its neighbours.
    part = slice(None, -few - 1, -1)

    singly = _attempt(lambda: _one_by_one(h, points, trials, needed))
    together = _attempt(lambda: _as_rows(h, points[trials]))
    in_part = _attempt(lambda: _as_rows(h, points[trials[part]]))
    takes_rows = False
    row_by_row = False
    if not isinstance(together, Exception) and not isinstance(in_part, Exception):
        takes_rows = True
        row_by_row = _agree(together[part], in_part)

    if isinstance(singly, Exception):
        if row_by_row:
            return _in_batches(h, points, needed)
        # It may use all rows, or arrays of its own with n entries.
        whole = _attempt(lambda: _as_rows(h, points))
        is_ambiguous = not takes_rows and len(points) == points.shape[1]
        if not isinstance(whole, Exception) and not is_ambiguous:
            return whole
        failure = _failure(together, in_part, whole)
        if not (takes_rows or isinstance(failure, TargetError)) and any(
            _takes_copies(h, x, few) for x in points[trials]
        ):
            # It takes rows, and fails at some: this names the first.
            return _in_batches(h, points, needed)
        raise TargetError(
            f"The integrand works neither on one point nor on rows of points. {singly} "
            f"Given rows of points: {describe_error(failure)}."
        ) from singly

    if row_by_row and _agree(together, singly):
        values = _attempt(lambda: _in_batches(h, points, needed))
        if not isinstance(values, Exception) and _spot_check(
            h, points, values, candidates, needed
        ):
            return values
    elif row_by_row and vectorize:
        return _in_batches(h, points, needed)
    elif row_by_row or (takes_rows and vectorize):
        warn(
            "The integrand gives other values on rows of points than on each alone, "
            "and is called on one point at a time. If it is meant for the whole array, "
            "pass its values: h(result.draws.values)."
        )
    return _one_by_one(h, points, np.arange(len(points)), needed)


def call_as(h: Integrand, points: Array, by_rows: bool) -> Array:
    """Return h at (n, d) points, where it is known to take rows or else one point."""
    if by_rows and len(points) == 1:
        return _as_rows(h, points[[0, 0]])[:1]  # A pair survives a squeeze().
    if by_rows:
        return _as_rows(h, points)
    return _one_by_one(h, points, np.arange(len(points)), np.zeros(len(points), bool))


def gives(call: Callable[[], Array], values: Array) -> bool:
    """Return whether a call works, and returns these values but for rounding."""
    found = _attempt(call)
    return not isinstance(found, Exception) and _agree(found, values)


def _takes_copies(h: Integrand, point: Array, count: int) -> bool:
    """Return whether h works on `count` rows, and on one more, that are all
    this point.
    """
    for size in (count, count + 1):
        copies = np.tile(point, (size, 1))
        if isinstance(_attempt(partial(_as_rows, h, copies)), Exception):
            return False
    return True


def _attempt(call: Callable[[], Array]) -> Array | Exception:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A wrong reading may provoke them.
            return call()
    except Exception as error:
        return error


def _failure(*attempts: Array | Exception) -> Exception:
    return next(attempt for attempt in attempts if isinstance(attempt, Exception))


def _agree(a: Any, b: Any) -> bool:
    """Return whether the two are equal but for rounding.

    In single precision, rounding varies with the size of the batch.
    """
    if a.size != b.size:
        return False
    a = a.reshape(len(a), -1)
    b = b.reshape(len(a), -1)
    spread = np.ptp(np.where(np.isfinite(b), b, 0.0), axis=0)
    slack = SINGLE_ROUNDING * spread
    return bool(np.isclose(a, b, DOUBLE_ROUNDING, slack, equal_nan=True).all())


def _spot_check(
    h: Integrand, points: Array, values: Array, candidates: Array, needed: Array
) -> bool:
    """Return whether single points bear out `values`: in every batch, and at the
    extremes.

    `candidates` are the rows that may be tried.
    """
    totals = values.reshape(len(values), -1).sum(axis=1)[candidates]
    stride = min(MAX_BATCH_ROWS, math.ceil(len(candidates) / SPOT_CHECKS))
    spaced = candidates[::stride]
    rows = np.concatenate([spaced, candidates[[totals.argmin(), totals.argmax()]]])
    singly = _attempt(lambda: _one_by_one(h, points, rows, needed))
    return not isinstance(singly, Exception) and _agree(values[rows], singly)


def _as_rows(h: Integrand, points: Array) -> Array:
    values = real_array(h(points.copy()), "The integrand's values").astype(np.float64)
    if values.shape[:1] != (len(points),):
        raise TargetError(
            f"it returned shape {values.shape}, and the first axis must have a row for "
            "each point"
        )
    return values


def _in_batches(h: Integrand, points: Array, needed: Array) -> Array:
    pieces: list[tuple[Any, Array]] = []
    for block in row_blocks(len(points), MAX_BATCH_ROWS):
        try:
            pieces.append((block, _as_rows(h, points[block])))
        except Exception:
            # Find the row at fault, or get past it if it carries no weight. Pairs
            # survive a squeeze().
            for row in block.start + np.flatnonzero(needed[block]):
                try:
                    pieces.append((row, _as_rows(h, points[[row, row]])[0]))
                except Exception as error:
                    raise _raised(error, points, row) from error
    first_rows, first = pieces[0]
    shape = first.shape[1:] if isinstance(first_rows, slice) else first.shape
    values = np.full((len(points), *shape), np.nan)
    for rows, piece in pieces:
        values[rows] = piece
    return values


def _one_by_one(h: Integrand, points: Array, rows: Array, needed: Array) -> Array:
    """Return h at these `rows` of the points, in shape (len(rows), ...)."""
    values = None
    # Indexing by rows makes a copy.
    for index, (row, point) in enumerate(zip(rows, points[rows], strict=True)):
        try:
            value = call_at_point(h, point)
            if not isinstance(value, float):
                value = real_array(value, "The integrand's values")
        except Exception as error:
            if needed[row]:
                raise _raised(error, points, row) from error
            continue
        shape = getattr(value, "shape", ())
        if values is None:
            values = np.full((len(rows), *shape), np.nan)
        if shape != values.shape[1:] and not (np.size(value) == 1 == values[0].size):
            raise TargetError(
                f"The integrand returned shape {shape} at "
                f"{describe_point(points[row], row)}, but shape {values.shape[1:]} "
                "before. It must return the same shape everywhere."
            )
        values[index] = value if shape == values.shape[1:] else np.ravel(value)[0]
    return np.full(len(rows), np.nan) if values is None else values


def _raised(error: Exception, points: Array, row: int) -> TargetError:
    return TargetError(
        f"The integrand raised {describe_error(error)} at "
        f"{describe_point(points[row], row)}. It must return real numbers wherever the "
        "target is positive."
    )

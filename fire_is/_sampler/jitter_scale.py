"""The width of the jitter about a starting point, in the target's own units.

A point says nothing of scale, and a parameter may be near 1e-9 or 1e30. So where a
parameter is unbounded, steps along it grow or shrink until the target bends gently.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._target import Target

# A step serves if the log density changes by at least the first of these, and its
# second difference is at most the other. For a normal that is 0.01 to 100 standard
# deviations, from which the samplers soon find their way.
LEAST_CHANGE, MOST_BEND = 1e-4, 1e4
STEP_FACTOR = 10.0
MOST_ROUNDS = 40  # A parameter that has no scale by then is flat, or on a wall.
MOST_SHARE = 0.2  # of the budget


def with_scaled_jitter(
    rows: Rows, columns: Sequence[int], target: Target, limit: int
) -> Rows:
    """Return the rows, with these jittered `columns` stretched about their centres.

    It costs two evaluations for each column and factor of ten, within a share of the
    budget's `limit`. A column for which no step serves is left as it is.
    """
    centre, steps = np.median(rows.x, axis=0), np.ptp(rows.x, axis=0) / 2
    if not np.isfinite(at_centre := target(centre[None]).values[0]):
        return rows
    factors, scales = np.ones((2, len(centre)))
    has_shrunk, left = np.zeros(len(centre), bool), np.array(columns)
    for _ in range(MOST_ROUNDS):
        if not len(left) or target.spent + 2 * len(left) > MOST_SHARE * limit:
            break
        moves = np.diag(factors * steps)[left]
        points = centre + np.vstack([moves, -moves])
        values = target.far_afield(points, centre, has_gradient=False).values
        is_long, is_short = _misfits(values.reshape(2, -1) - at_centre)
        has_shrunk[left] |= is_long
        is_short &= ~has_shrunk[left]  # It is flat between walls.
        serves = ~(is_long | is_short)
        scales[left[serves]] = factors[left[serves]]
        factors[left] *= np.where(is_long, 1 / STEP_FACTOR, STEP_FACTOR)
        left = left[~serves]
    # A step that is lost in rounding only seems to keep clear of a wall.
    scales[scales * steps < len(rows.x) * np.spacing(np.abs(centre))] = 1
    return replace(rows, x=centre + scales * (rows.x - centre))


@np.errstate(invalid="ignore")
def _misfits(changes: Array) -> tuple[Array, Array]:
    """Return which steps are too long and too short, from (2, k) changes of log q."""
    is_long = ~(np.abs(changes.sum(axis=0)) <= MOST_BEND)
    return is_long, np.abs(changes).max(axis=0) < LEAST_CHANGE

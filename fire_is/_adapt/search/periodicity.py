"""Angles that nobody declared: the target goes on smoothly from one bound to the other.

A false alarm does no harm, as a density that goes round is still one on the same box.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._target import Target

NEAR_BOUND = 0.02  # of a parameter's range
PILED_MASS = 0.002  # so near; cutting as much off a normal moves its mean by 0.006 sd
AT_THE_BOUND = 1e-9  # of the range
STEP_INSIDE = 1e-3  # of the range; it gives the slope on either side
SAME_VALUE = 0.02  # nats, which allows for single precision and a rounded π
POINTS_PER_SEAM = 4


def columns_with_mass_at_bounds(x: Array, weights: Array, bounds: Array) -> list[int]:
    """Those with both bounds, and mass at one of them; the most piled first."""
    ranged = np.flatnonzero(np.isfinite(bounds).all(axis=1))
    piles = weights @ _is_near(x[:, ranged], bounds[ranged])
    order = np.argsort(-piles)
    return list(map(int, ranged[order][piles[order] > PILED_MASS]))


def periodic_columns(
    columns: list[int],
    x: Array,
    weights: Array,
    bounds: Array,
    target: Target,
    has_gradient: bool = False,
) -> Angles:
    """Those of the piled `columns` that go round, beside the heaviest point there."""
    found = []
    shares = np.array([1 - STEP_INSIDE, 1 - AT_THE_BOUND, AT_THE_BOUND, STEP_INSIDE])
    for at in columns:
        home = x[np.argmax(weights * _is_near(x[:, [at]], bounds[[at]])[:, 0])]
        across = np.tile(home, (POINTS_PER_SEAM, 1))
        across[:, at] = bounds[at, 0] + shares * np.ptp(bounds[at])
        before, jump, after = np.diff(
            target.far_afield(across, home, has_gradient).values
        )
        is_smooth = abs(after - before) < SAME_VALUE + abs(after + before) / 2
        # Where the target is flat, the bounds serve as well.
        if abs(jump) < SAME_VALUE and is_smooth and (before or after):
            found.append(at)
    return tuple(found)


def _is_near(x: Array, bounds: Array) -> Array:
    low, high = bounds.T
    return np.asarray(np.minimum(x - low, high - x) < NEAR_BOUND * (high - low))

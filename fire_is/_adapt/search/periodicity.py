"""Finding periodic parameters that nobody declared.

One is periodic if the target goes on smoothly from its upper bound to its lower. A
false alarm does no harm, as a periodic density is still a density on the same box.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.weights import NOTICEABLE_SHARE
from fire_is._target import Target

NEAR_BOUND = 0.02  # A point is at a bound within this share of the parameter's range.
# The test evaluates the target at these shares of the range, in the order of a path
# that crosses the boundary. They give the jump there, and the slope on either side.
TEST_PLACES = np.array([1 - 1e-3, 1 - 1e-9, 1e-9, 1e-3])
SAME_VALUE = 0.02  # So many nats allow for single precision and a rounded π.


def columns_with_mass_at_bounds(x: Array, weights: Array, bounds: Array) -> list[int]:
    """Return the columns with two bounds and mass at either, the most mass first."""
    ranged = np.flatnonzero(np.isfinite(bounds).all(axis=1))
    masses = weights @ _is_near(x[:, ranged], bounds[ranged])
    order = np.argsort(-masses)
    return list(map(int, ranged[order][masses[order] > NOTICEABLE_SHARE]))


def periodic_columns(
    columns: list[int],
    x: Array,
    weights: Array,
    bounds: Array,
    target: Target,
    has_gradient: bool = False,
) -> Angles:
    """Return those of the `columns` in which the target is periodic.

    Each is tested beside the heaviest of the weighted (n, d) points at its bounds.
    """
    found = []
    for at in columns:
        home = x[np.argmax(weights * _is_near(x[:, [at]], bounds[[at]])[:, 0])]
        across = np.tile(home, (len(TEST_PLACES), 1))
        across[:, at] = bounds[at, 0] + TEST_PLACES * np.ptp(bounds[at])
        values = target.far_afield(across, home, has_gradient).values
        before, jump, after = np.diff(values)
        is_smooth = abs(after - before) < SAME_VALUE + abs(after + before) / 2
        # Where the target is flat, ordinary bounds serve as well.
        if abs(jump) < SAME_VALUE and is_smooth and (before or after):
            found.append(at)
    return tuple(found)


def _is_near(x: Array, bounds: Array) -> Array:
    """Return whether each coordinate of (n, k) points is at one of its bounds."""
    low, high = bounds.T
    return np.asarray(np.minimum(x - low, high - x) < NEAR_BOUND * (high - low))

"""The bias of readings that were rounded to a few levels."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.lattice import grid_step

FEWEST_LEVELS = 5  # Fewer levels are taken for a step function.
MOST_LEVELS = 1000  # The bias falls as the square of their number.
# This share of the levels between the extremes is met, as a smooth function skips none.
LEAST_FILLED = 0.8
# This is in steps. The root mean square of a sawtooth's integral, (u − u²) / 2, is 0.04
# to 0.09.
BIAS_PER_SHARE = 0.06


def rounding_error(readings: Array, weights: Array) -> float:
    """Return the error that rounding gives one column, which is 0 unless it is on a
    grid.

    `weights` holds each point's share of the domain.

    Rounding errors cancel within a level that the integrand crosses. They do not in the
    outermost levels, however many points there are.
    """
    levels, level_of = np.unique(readings, return_inverse=True)
    if not FEWEST_LEVELS <= len(levels) <= MOST_LEVELS:
        return 0.0
    step = grid_step(levels)
    if step == 0 or len(levels) < LEAST_FILLED * np.ptp(levels) / step:
        return 0.0
    shares = np.bincount(level_of, weights)
    ends = np.array([shares[:2].max(), shares[-2:].max()])
    return float(BIAS_PER_SHARE * step * np.linalg.norm(ends))

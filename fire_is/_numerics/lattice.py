"""Whether a column's values were rounded, or can take only a few levels."""

import numpy as np

from fire_is._numerics.arrays import Array

STEP_TOLERANCE = 0.01  # Single precision blurs a decimal step.


def grid_step(levels: Array, tolerance: float = STEP_TOLERANCE) -> float:
    """Return the usual step between ascending `levels` on an even grid, or else 0."""
    gaps = np.diff(levels)
    multiples = gaps / gaps.min()
    is_grid = np.abs(multiples - multiples.round()).max() < tolerance
    return float(np.median(gaps)) if is_grid else 0.0


def rounding_step(values: Array, fewest_levels: int = 2) -> float:
    """Return the `grid_step` of values that average two or more to a level, or 0."""
    levels = np.unique(values)
    return grid_step(levels) if fewest_levels <= len(levels) <= len(values) / 2 else 0.0

"""Recognising discrete parameters among the (m, d) distinct rows."""

import numpy as np

from fire_is._inputs.numbers import whole_numbers
from fire_is._numerics.arrays import Array
from fire_is._numerics.lattice import grid_step

TRIAL_ROWS = 100  # enough to tell a continuous column, and the fewest to judge by
FEWEST_LEVELS = 10  # of a parameter that can pass for continuous
MOST_LEVELS = 50  # of a discrete one that is not a count; more are a rounded real one
LARGEST_COUNT = 1e5  # larger numbers are whole for lack of digits
ROUNDING = 1e-6  # as from single precision


def fewest_levels(x: Array, names: tuple[str, ...]) -> tuple[float, str]:
    """The number of values of a column that takes very few, and words that name it."""
    for column, name in enumerate(names):
        values = x[:, column]
        trial = values[:: max(len(x) // TRIAL_ROWS, 1)]
        seems_so = len(x) >= TRIAL_ROWS and len(np.unique(trial)) < FEWEST_LEVELS
        if seems_so and (count := len(np.unique(values))) < FEWEST_LEVELS:
            return count, f"Column {column} ({name!r}) takes only {count} values"
    return np.nan, ""


def discrete_column(x: Array, names: tuple[str, ...]) -> str:
    """Words that name a column of very few values, or of whole ones; or none."""
    for column, name in enumerate(names):
        trial = x[:: max(len(x) // TRIAL_ROWS, 1), column]
        seems_so = whole_numbers(trial) and np.abs(trial).max() < LARGEST_COUNT
        if seems_so and whole_numbers(x[:, column]):
            return (
                fewest_levels(x, names)[1]
                or f"Column {column} ({name!r}) holds only whole numbers"
            )
    return fewest_levels(x, names)[1]


def is_discrete(column: Array) -> bool:
    """Whether it holds counts or levels.

    Few values alone show it only among many rows, as a stuck chain has few too. But
    those are not round numbers.
    """
    if discrete_column(column[:, None], ("",)):
        return True
    if len(np.unique(column[: 2 * MOST_LEVELS])) > MOST_LEVELS:
        return False
    levels = np.unique(column)
    return 1 < len(levels) <= MOST_LEVELS and _is_round(levels)


def _is_round(levels: Array) -> bool:
    """Whether the ascending levels have two digits, or lie on an even grid."""
    scaled = levels / 10 ** (np.floor(np.log10(np.abs(levels).max())) - 1)
    if np.abs(scaled - scaled.round()).max() < ROUNDING:
        return True
    return len(levels) > 2 and grid_step(levels, ROUNDING) > 0

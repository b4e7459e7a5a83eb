"""Recognising discrete parameters among the (m, d) distinct rows."""

import numpy as np

from fire_is._inputs.numbers import PRINTED_PRECISION, whole_numbers
from fire_is._numerics.arrays import Array
from fire_is._numerics.lattice import grid_step

# These are enough to tell a continuous column, and the fewest to judge by.
TRIAL_ROWS = 100
FEWEST_LEVELS = 10  # A parameter with so many levels can pass for continuous.
# With more levels, a parameter that is not a count is a rounded real one.
MOST_LEVELS = 50
LARGEST_COUNT = 1e5  # Larger numbers are whole for lack of digits.


def fewest_levels(x: Array, names: tuple[str, ...]) -> tuple[float, str]:
    """Return the number of values of a column that takes very few, and words that name
    it.
    """
    for column, name in enumerate(names):
        values = x[:, column]
        trial = values[:: max(len(x) // TRIAL_ROWS, 1)]
        seems_so = len(x) >= TRIAL_ROWS and len(np.unique(trial)) < FEWEST_LEVELS
        if seems_so and (count := len(np.unique(values))) < FEWEST_LEVELS:
            return count, f"Column {column} ({name!r}) takes only {count} values"
    return np.nan, ""


def discrete_column(x: Array, names: tuple[str, ...]) -> str:
    """Return words that name a column of whole numbers or a few round ones, if any."""
    for column, name in enumerate(names):
        count, _ = fewest_levels(x[:, column, None], (name,))
        if count < FEWEST_LEVELS and is_discrete(x[:, column]):
            return f"Column {column} ({name!r}) takes only {count} values"
        if _are_counts(x[:, column]):
            return f"Column {column} ({name!r}) holds only whole numbers"
    return ""


def is_discrete(column: Array) -> bool:
    """Return whether it holds counts or levels.

    A stuck chain has few values too, but they are not round numbers. Those of a rounded
    parameter are, but they lie far closer together than their size.
    """
    if _are_counts(column):
        return True
    levels = few_levels(column)
    is_wide = len(levels) > 1 and np.ptp(levels) * LARGEST_COUNT > np.abs(levels).max()
    return bool(is_wide) and _is_round(levels)


def few_levels(column: Array) -> Array:
    """Return the column's ascending values if they are few, and else none."""
    if len(np.unique(column[: 2 * MOST_LEVELS])) > MOST_LEVELS:
        return column[:0]
    levels = np.unique(column)
    return levels if len(levels) <= MOST_LEVELS else column[:0]


def _are_counts(column: Array) -> bool:
    trial = column[:: max(len(column) // TRIAL_ROWS, 1)]
    is_small = np.abs(trial).max() < LARGEST_COUNT
    return bool(is_small and whole_numbers(trial) and whole_numbers(column))


def _is_round(levels: Array) -> bool:
    """Return whether the ascending levels have two digits, or lie on an even grid."""
    scaled = levels / 10 ** (np.floor(np.log10(np.abs(levels).max())) - 1)
    if np.abs(scaled - scaled.round()).max() < PRINTED_PRECISION:
        return True
    return len(levels) > 2 and grid_step(levels, PRINTED_PRECISION) > 0

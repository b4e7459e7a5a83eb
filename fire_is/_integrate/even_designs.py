"""Readings at points that are already even, such as Sobol or Halton points.

Their plain mean is a quadrature rule of its own. In more than a few dimensions it beats
any fit, whose cells would only spoil the points' evenness.
"""

from itertools import combinations

import numpy as np

from fire_is._numerics.arrays import Array

SLICES = 16  # The readings are cut into so many in time, whose spread gives the error.
FEWEST_POINTS = 128  # Fewer could be even by chance.
# Random points have a Cramér-von Mises statistic of 1/6 along an axis, and a chi-square
# of 1 for each degree of freedom in a table of two axes. Even ones have under these.
EVEN_AXIS, EVEN_PAIRS = 0.02, 0.35
PAIR_BINS = 4  # Sobol points fill so many bins on each side of any early pair of axes.
# The whole design is more even than its slices, which overstate its error so much.
OVERSTATEMENT = 4.0
POINT_SHARE = 0.5  # A jump leaves about this share of one reading's part as error.


def is_even_design(x: Array) -> bool:
    """Return whether (n, d) points fill the unit cube far more evenly than chance."""
    n, d = x.shape
    if n < FEWEST_POINTS:
        return False
    even = (np.arange(n) + 0.5) / n
    if any(((np.sort(column) - even) ** 2).sum() > EVEN_AXIS for column in x.T):
        return False
    bins, cells = (x * PAIR_BINS).astype(int).clip(0, PAIR_BINS - 1).T, PAIR_BINS**2
    squares = [
        np.bincount(first * PAIR_BINS + second, minlength=cells).var() * cells**2 / n
        for first, second in combinations(bins, 2)
    ]
    return d == 1 or bool(np.mean(squares) < EVEN_PAIRS * (PAIR_BINS - 1) ** 2)


def better_of_mean_and_fit(
    values: Array, fitted: tuple[Array, Array, Array]
) -> tuple[Array, Array, Array]:
    """Return each column's average, standard error and degrees of freedom.

    `values` are the (n, k) readings of an even design, in the order of time. `fitted`
    holds the same three results from the fit, which are kept where they are better.
    """
    value, stderr, dof = fitted
    mean = values.mean(axis=0)
    by_slice = [part.mean(axis=0) for part in np.array_split(values, SLICES)]
    spread = np.std(by_slice, axis=0, ddof=1) / np.sqrt(SLICES)
    floor = POINT_SHARE * np.abs(values - mean).max(axis=0) / len(values)
    # Constant readings say nothing of their own error.
    wins = (spread < OVERSTATEMENT * stderr) & (np.ptp(values, axis=0) > 0)
    return (
        np.where(wins, mean, value),
        np.where(wins, np.hypot(spread, floor), stderr),
        np.where(wins, SLICES - 1, dof),
    )

"""Noticing a target that takes its parameters in another order than the draws'."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from fire_is._inputs import Draws
from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import ONE_SD_LEVELS, weighted_quantiles

# A column of the answer lies at one of the draws' if it is within the first distance,
# and has left it beyond the second. A unit is their joint standard deviation, or a
# factor of 2 in width.
NEAR, FAR = 3.0, 4.5
MOST_COMPARED = 200  # The columns that moved farthest are enough to tell by.
MOST_ROWS = 4000


def warn_if_reordered(source: Draws, x: Array, weights: Array) -> None:
    """Warn if weighted (n, d) points lie where the `source` would, in another order."""
    d = len(source.names)
    old = _places(source.values, source.weights)
    new = _places(x[:, :d], weights)
    moved = _distances(old, new)
    if (moved > FAR).sum() < 2:
        return
    columns = np.sort(np.argsort(-moved)[:MOST_COMPARED])
    distances = _distances(old[:, None, columns], new[:, columns, None])
    # Staying in place is preferred, lest columns that are alike be swapped for nothing.
    costs = np.minimum(distances, 2 * FAR) ** 2 + (1 - np.eye(len(columns)))
    rows, order = linear_sum_assignment(costs)
    is_explained = (rows != order) & (moved[columns] > FAR)
    if is_explained.sum() >= 2 and (distances[rows, order] < NEAR).all():
        names = np.array(source.names, object)
        names[columns] = names[columns[order]]
        warn(
            "The answer lies just where the draws would with their columns in another "
            f"order. The function gets {name_list(source.names)}, but seems to take "
            f"{name_list(names)}. If so, the answer's names are wrong: list that order "
            "in as_draws(draws, params=...), or pass by_name=True."
        )


def _places(x: Array, weights: Array | None) -> Array:
    """Return the (2, d) medians and widths of weighted (n, d) points."""
    weights = np.ones(len(x)) if weights is None else weights
    rows = np.flatnonzero(weights)
    rows = rows[:: -(-len(rows) // MOST_ROWS)]
    low, middle, high = weighted_quantiles(
        x[rows], weights[rows] / weights[rows].sum(), np.array(ONE_SD_LEVELS)
    )
    return np.array([middle, (high - low) / 2 + TINY])


def _distances(old: Array, new: Array) -> Array:
    shifts = (new[0] - old[0]) / np.hypot(old[1], new[1])
    return np.hypot(shifts, np.log2(new[1]) - np.log2(old[1]))

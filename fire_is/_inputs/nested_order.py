"""Nested samples: recognising them by the order of their weights, and marking them."""

from dataclasses import replace

import numpy as np
from scipy.stats import rankdata

from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import whole_numbers
from fire_is._inputs.provenance import noting
from fire_is._inputs.row_places import steps_within
from fire_is._numerics.arrays import Array

STRETCH = 20  # Over so many rows, the likelihood of a nested run hardly changes.
FEWEST_STRETCHES = 10  # Fewer could show a trend by chance.
MOST_STRETCHES = 200  # More would only take longer.
# The share of the variance of the weights' ranks that lies between stretches.
# Independent weights give 1 / STRETCH.
LEAST_TREND = 0.6
# The first weights are under this share of the mean, as a run starts far out in the
# prior.
LIGHT_END = 0.05
# The distance between neighbouring rows, over that between rows half a stretch apart.
# Independent points give 1, and a random walk about 0.3.
SHORTEST_JUMP = 0.7


def has_importance_weights(draws: Draws) -> bool:
    return draws.weights is not None and not whole_numbers(draws.weights)


def looks_nested(draws: Draws) -> bool:
    """Return whether the weights rise slowly from almost nothing, while the points jump
    about.

    The weights of a reweighted chain can drift too, but only if its points do.
    """
    n = len(draws.values)
    weights = draws.weights
    if weights is None or n < FEWEST_STRETCHES * STRETCH or draws.chain.max() > 0:
        return False
    if not has_importance_weights(draws):
        return False
    lighter_end = min(np.median(weights[:STRETCH]), np.median(weights[-STRETCH:]))
    if lighter_end > LIGHT_END * weights.mean():
        return False
    count = min(n // STRETCH, MOST_STRETCHES)
    starts = np.linspace(0, n - STRETCH, count).astype(np.intp)
    rows = starts[:, None] + np.arange(STRETCH)
    ranks = rankdata(weights[rows]).reshape(rows.shape)
    if ranks.mean(axis=1).var() <= LEAST_TREND * ranks.var():
        return False
    places = rankdata(draws.values[rows.ravel()], axis=0).reshape(*rows.shape, -1)
    shortest = SHORTEST_JUMP * _jumps(places, STRETCH // 2)
    return bool((_jumps(places, 1) >= shortest).all())


def _jumps(places: Array, lag: int) -> Array:
    """Return the (d,) mean distances between rows `lag` apart, in (stretches, rows, d)
    places.
    """
    return np.abs(places[:, lag:] - places[:, :-lag]).mean(axis=(0, 1))


def as_nested(draws: Draws) -> Draws:
    """Mark nested samples.

    Their rows are sorted by likelihood, and as steps of a chain would seem never to
    mix.
    """
    shuffled = np.random.default_rng(0).permutation(len(draws.chain))
    draws = replace(draws, step=steps_within(draws.chain, shuffled), grid_shape=None)
    return noting(draws, nested=True)

"""Small operations on weights."""

import numpy as np
from scipy.sparse import csc_array
from scipy.special import softmax

from fire_is._numerics.arrays import Array

CAPPING_ROUNDS = 3  # of capping chances at 1 and rescaling; the size is then close
ONE_SD_LEVELS = np.array([0.16, 0.5, 0.84])  # a normal's mean, and one sd on each side


def log_sum_exp(terms: Array) -> Array:
    """Over the first axis; several times faster than SciPy's on many short sums."""
    top = np.maximum(terms.max(axis=0), -1e300)
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(terms - top).sum(axis=0))


def normalised(log_weights: Array) -> Array:
    return softmax(log_weights)


def kish_size(weights: Array) -> float:
    """The number of equal weights that would be as informative."""
    return float(weights.sum() ** 2 / (weights @ weights))


def truncated(log_weights: Array, count: int) -> Array:
    """Normalised weights, the `count` largest made equal: rough but stable."""
    finite = log_weights[np.isfinite(log_weights)]
    rank = max(len(finite) - count, 0)
    return normalised(np.minimum(log_weights, np.partition(finite, rank)[rank]))


def stratified_indices(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """One draw from each of `size` equal slices of the cumulative weight, in order."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(size) + rng.random(size)) / size * cumulative[-1]
    indices = np.searchsorted(cumulative, positions, side="right")
    return np.minimum(indices, np.flatnonzero(weights)[-1])


def subsample(
    priority: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """About `size` distinct indices, and their chances, which follow `priority`.

    The sampling is systematic, https://doi.org/10.1214/aoms/1177729988.
    """
    if len(priority) <= size:
        return np.arange(len(priority)), np.ones(len(priority))
    chances = priority * (size / priority.sum())
    for _ in range(CAPPING_ROUNDS):
        chances = np.minimum(chances, 1)
        chances *= size / chances.sum()
    chances = np.minimum(chances, 1)
    so_far = np.floor(np.cumsum(chances) + rng.random())
    chosen = np.flatnonzero(np.diff(so_far, prepend=0.0))
    return chosen, chances[chosen]


def group_sums(
    values: Array, groups: Array, weights: Array | None, count: int
) -> Array:
    """(count, k) weighted sums of the rows of (n, k) `values`, by each row's group."""
    weights = np.ones(len(groups)) if weights is None else weights
    starts = np.arange(len(groups) + 1)
    return csc_array((weights, groups, starts), shape=(count, len(groups))) @ values


def weighted_quantiles(values: Array, weights: Array, probs: Array) -> Array:
    """The inverse of the weighted distribution function of (n,) or (n, k) `values`.

    The shape is that of `probs`, and then k. NumPy's "inverted_cdf" is slower.
    """
    if values.ndim == 2:
        by_column = [weighted_quantiles(one, weights, probs) for one in values.T]
        return np.stack(by_column, axis=-1)
    order = np.argsort(values)
    order = order[weights[order] > 0]
    cumulative = np.cumsum(weights[order])
    ranks = np.searchsorted(cumulative, probs * cumulative[-1])
    return values[order[np.minimum(ranks, len(order) - 1)]]


def weighted_moments(x: Array, weights: Array) -> tuple[Array, Array]:
    """Mean and covariance under weights that sum to 1."""
    mean = weights @ x
    centred = x - mean
    return mean, (centred.T * weights) @ centred


def random_rows(x: Array, size: int, rng: np.random.Generator) -> Array:
    """At most `size` rows, in their original order."""
    return x if len(x) <= size else x[np.sort(rng.choice(len(x), size, replace=False))]

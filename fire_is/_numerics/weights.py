"""Small operations on weights."""

import numpy as np
from scipy.sparse import csc_array
from scipy.special import softmax

from fire_is._numerics.arrays import Array

# So many rounds of capping and rescaling bring a subsample near its size.
CAPPING_ROUNDS = 3
# A mode with less than this share of the mass is dropped. It is small, because a far
# mode counts for much in a variance.
NEGLIGIBLE_SHARE = 1e-5
# Cutting this share off the tail of a normal moves its mean by 0.006 sd, which is about
# the error of a default answer.
NOTICEABLE_SHARE = 0.002
# These quantiles of a normal are its mean, and one sd on each side.
ONE_SD_LEVELS = np.array([0.16, 0.5, 0.84])


def log_sum_exp(terms: Array) -> Array:
    """Sum over the first axis in logs, which is faster than SciPy on short sums."""
    if len(terms) == 1:
        return terms[0] + 0.0
    top = np.maximum(terms.max(axis=0), -1e300)
    below = terms - top
    with np.errstate(divide="ignore"):
        return top + np.log(np.exp(below, out=below).sum(axis=0))


def normalised(log_weights: Array) -> Array:
    """Return weights that sum to 1, from their logs."""
    return softmax(log_weights)


def kish_size(weights: Array) -> float:
    """Return Kish's effective sample size of the weights."""
    return float(weights.sum() ** 2 / (weights @ weights))


def truncated(log_weights: Array, count: int) -> Array:
    """Return normalised weights with the `count` largest made equal, for stability."""
    finite = log_weights[np.isfinite(log_weights)]
    rank = max(len(finite) - count, 0)
    return normalised(np.minimum(log_weights, np.partition(finite, rank)[rank]))


def stratified_indices(weights: Array, size: int, rng: np.random.Generator) -> Array:
    """Draw one index from each of `size` equal slices of the cumulative weight."""
    cumulative = np.cumsum(weights)
    positions = (np.arange(size) + rng.random(size)) / size * cumulative[-1]
    indices = np.searchsorted(cumulative, positions, side="right")
    return np.minimum(indices, np.flatnonzero(weights)[-1])


def subsample(
    priority: Array, size: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return about `size` distinct indices, and their inclusion probabilities.

    Those are proportional to `priority`, up to 1. The sampling is systematic,
    https://doi.org/10.1214/aoms/1177729988.
    """
    if len(priority) <= size:
        return np.arange(len(priority)), np.ones(len(priority))
    inclusion = priority * (size / priority.sum())
    for _ in range(CAPPING_ROUNDS):
        inclusion = np.minimum(inclusion, 1)
        inclusion *= size / inclusion.sum()
    inclusion = np.minimum(inclusion, 1)
    so_far = np.floor(np.cumsum(inclusion) + rng.random())
    chosen = np.flatnonzero(np.diff(so_far, prepend=0.0))
    return chosen, inclusion[chosen]


def group_sums(
    values: Array, groups: Array, weights: Array | None, count: int
) -> Array:
    """Return (count, k) weighted sums of the rows of `values`, by each row's group."""
    weights = np.ones(len(groups)) if weights is None else weights
    starts = np.arange(len(groups) + 1)
    return csc_array((weights, groups, starts), shape=(count, len(groups))) @ values


def weighted_quantiles(values: Array, weights: Array, probs: Array) -> Array:
    """Invert the weighted distribution function of (n,) or (n, k) `values`.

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
    """Return the mean and covariance under weights that sum to 1."""
    mean = weights @ x
    centred = x - mean
    return mean, (centred.T * weights) @ centred


def random_rows(x: Array, size: int, rng: np.random.Generator) -> Array:
    """Return at most `size` random rows, in their original order."""
    return x if len(x) <= size else x[np.sort(rng.choice(len(x), size, replace=False))]

"""Pareto-smoothed importance sampling, https://jmlr.org/papers/v25/19-556.html.

The constants are those of that paper, and of the R package loo.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import normalised

HIGHEST_PARETO_K = 0.7  # Above it, no affordable sample gives a usable error.
SHORTEST_TAIL = 5
LONGEST_TAIL_SHARE = 0.2
FEWEST_GRID_POINTS = 30
PRIOR_SHAPE = 0.5
PRIOR_WEIGHT = 10  # The prior on the shape counts as so many ratios.
TIED = 1e-12  # Ratios are tied within this share of the largest.
EDGE_RANK = 12  # The spacing of so many leading draws says how a tail thins out.
EDGE_SAMPLE = 2000  # So many draws give a floor for those, to spare a full partition.


def tail_length(n: int, r_eff: float = 1.0) -> int:
    """Return the number of the largest ratios to which the tail is fitted."""
    return int(np.ceil(min(LONGEST_TAIL_SHARE * n, 3 * np.sqrt(n / r_eff))))


def smooth_tail(log_ratios: Array, r_eff: float = 1.0) -> tuple[Array, float]:
    """Return the log ratios with a Pareto-smoothed tail, and that tail's shape k.

    The shape is inf where there are too few ratios to fit one, and −inf where the
    largest ratios are all equal. `r_eff` is the effective sample size over n.
    """
    n = len(log_ratios)
    top = log_ratios.max()
    length = tail_length(n, r_eff)
    smoothed = log_ratios - top
    if length < SHORTEST_TAIL:
        return log_ratios.copy(), np.inf
    cutoff = np.partition(smoothed, n - length - 1)[n - length - 1]
    candidates = np.flatnonzero(smoothed >= cutoff)
    tail = candidates[np.argsort(smoothed[candidates], kind="stable")[-length:]]
    excess = np.exp(smoothed[tail]) - np.exp(cutoff)
    if excess[-1] - excess[0] < TIED:
        return log_ratios.copy(), -np.inf
    if excess[int(length / 4 + 0.5) - 1] <= 0:
        # The fit divides by the first quartile, so ties with the cutoff leave the tail.
        tail, excess = tail[excess > 0], excess[excess > 0]
        if len(tail) < SHORTEST_TAIL or excess[-1] - excess[0] < TIED:
            holds_most = excess.sum() > np.exp(smoothed).sum() / 2
            dominant = len(tail) < SHORTEST_TAIL and holds_most
            return log_ratios.copy(), np.inf if dominant else -np.inf
    shape, scale = _fit_pareto(excess)
    if not np.isfinite(shape):
        return log_ratios.copy(), np.inf
    log_survival = np.log1p(-(np.arange(len(tail)) + 0.5) / len(tail))
    with np.errstate(over="ignore"):
        standard = np.expm1(-shape * log_survival) / shape if shape else -log_survival
        quantiles = scale * standard
    smoothed[tail] = np.minimum(np.log(quantiles + np.exp(cutoff)), 0)
    return smoothed + top, shape


def _fit_pareto(excess: Array) -> tuple[float, float]:
    """Fit a shape and scale to sorted excesses, with a weak prior on the shape.

    It is Zhang and Stephens' posterior mean, https://doi.org/10.1198/tech.2009.08017.
    """
    n = len(excess)
    size = FEWEST_GRID_POINTS + int(np.sqrt(n))
    quartile = excess[int(n / 4 + 0.5) - 1]
    steps = 1 - np.sqrt(size / (np.arange(size) + 0.5))
    with np.errstate(all="ignore"):
        grid = 1 / excess[-1] + steps / (3 * quartile)
        shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
        profile = n * (np.log(-grid / shapes) - shapes - 1)
        theta = normalised(np.where(np.isnan(profile), -np.inf, profile)) @ grid
        shape = np.log1p(-theta * excess).mean()
        shrunk = (n * shape + PRIOR_WEIGHT * PRIOR_SHAPE) / (n + PRIOR_WEIGHT)
        return float(shrunk), float(-shape / theta)


def tail_end(values: Array) -> float:
    """Return the largest value, plus the gap down to the next few.

    A tail that is thinning out reaches on about that far.
    """
    rank = min(EDGE_RANK, len(values))
    floor = np.sort(values[:: max(len(values) // EDGE_SAMPLE, 1)])[-rank]
    leading = values[values >= floor]
    largest = leading.max()
    gap = largest - np.partition(leading, -rank)[-rank]
    return float(largest + (gap if np.isfinite(gap) else 0.0) + 1e-9 * abs(largest))

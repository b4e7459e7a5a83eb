"""Rows that count for nothing, and must not shape a fit: the target is zero there, or their own weight all but is."""

import numpy as np

from fire_is._numerics.arrays import Array

NEGLIGIBLE_MASS = 1e-5  # of all the rows left out together
NEGLIGIBLE_PROBED_MASS = 1e-8  # lighter rows mislead a surrogate, but probes can put them to use for a wider target
LIGHT_ROW = 0.01  # of the mean mass; among millions of equal rows none is light
SHALLOWEST_CLIFF = 30.0  # nats
CLIFF_TO_RANGE = 3.0  # a drop over the range of the values above it; a smooth tail thins out more slowly
FEWEST_ABOVE_CLIFF = 20


def with_true_zeros(log_q: Array) -> Array:
    """With −inf for a large finite number that stands for log 0, which shows as a cliff in the sorted values."""
    depths = log_q.max() - log_q[np.isfinite(log_q)]
    if depths.max() < SHALLOWEST_CLIFF:
        return log_q
    depths = np.sort(depths)[FEWEST_ABOVE_CLIFF:]
    cliffs = np.flatnonzero(
        np.diff(depths) / CLIFF_TO_RANGE > np.maximum(depths[:-1], SHALLOWEST_CLIFF / CLIFF_TO_RANGE)
    )
    return np.where(log_q.max() - log_q > depths[cliffs[0]], -np.inf, log_q) if len(cliffs) else log_q


def is_weightless(mass: Array, log_q: Array, probed: bool = False) -> Array:
    """Marks the lightest rows, such as the first of a nested run, unless the target is high there."""
    most = NEGLIGIBLE_PROBED_MASS if probed else NEGLIGIBLE_MASS
    light = np.sort(mass[mass < min(most, LIGHT_ROW / len(mass))])
    count = np.searchsorted(np.cumsum(light), most)
    if count == 0:
        return np.zeros(len(mass), bool)
    is_light = mass <= light[count - 1]
    return is_light & (log_q < np.quantile(log_q[~is_light], 0.5, method="lower"))

"""Rows that must not shape a fit, since they can have next to no weight."""

import numpy as np

from fire_is._numerics.arrays import Array

WEIGHTLESS_MASS = 1e-6  # of all the rows left out together
LIGHT_ROW = 0.01  # of the mean mass; among millions of equal rows none is light
NEGLIGIBLE_RATIO = 18.0  # nats of q/g below the leading draws
LEADING_RANK = 20  # so that a few wild ratios do not set that level
FEWEST_KEPT, FEWEST_KEPT_PER_PARAMETER = 40, 10  # rows, enough for a covariance


def is_weightless(mass: Array, log_q: Array) -> Array:
    """Mark the lightest rows, such as a nested run's first, unless q is high there."""
    light = np.sort(mass[mass < min(WEIGHTLESS_MASS, LIGHT_ROW / len(mass))])
    count = np.searchsorted(np.cumsum(light), WEIGHTLESS_MASS)
    if count == 0:
        return np.zeros(len(mass), bool)
    is_light = mass <= light[count - 1]
    return is_light & (log_q < np.quantile(log_q[~is_light], 0.5, method="lower"))


def is_negligible(log_ratios: Array, among: Array, dimension: int) -> Array:
    """Mark the rows whose rough `log_ratios` are far too low, as those of burn-in are.

    Only rows in the mask `among` are considered, and enough of them are always left.
    """
    count = among.sum()
    fewest = min(FEWEST_KEPT + FEWEST_KEPT_PER_PARAMETER * dimension, count)
    ranks = [max(count - LEADING_RANK, 0), count - fewest]
    leading, last_needed = np.partition(log_ratios[among], ranks)[ranks]
    return among & (log_ratios < min(leading - NEGLIGIBLE_RATIO, last_needed))

"""Rows that must not shape a fit, since they can have next to no weight."""

import numpy as np

from fire_is._numerics.arrays import Array

WEIGHTLESS_MASS = 1e-6  # The rows that are left out hold at most this mass together.
# A light row has under this share of the mean mass, so that none is light among
# millions of equal rows.
LIGHT_ROW = 0.01
# A negligible q/g is so many nats below that of the leading draws.
NEGLIGIBLE_RATIO = 18.0
# The draw of this rank sets that level, so that a few wild ratios do not.
LEADING_RANK = 20
# So many rows suffice for a covariance.
FEWEST_KEPT, FEWEST_KEPT_PER_PARAMETER = 40, 10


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

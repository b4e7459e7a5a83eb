"""The error that the answer would have now, without the cost of a solve."""

import numpy as np

from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, row_blocks
from fire_is._numerics.weights import normalised

# The variance of a typical summary when the density is exact, in units of the target's
# variance over the effective size. It is what balancing leaves of a 5% quantile's.
VARIANCE_WHEN_EXACT = 0.15
TAIL_SQUARE = 2.7  # the squared standard score of a normal's 5% quantile
TAIL_INFLUENCE = 80.0  # the squared influence on that quantile of a point beyond it
COLUMNS_IN_CACHE = 16
LARGEST_SQUARE = 100  # of a standard score, for targets with no variance


def weight_misfit(density: FlowMixture, values: Values) -> float:
    """The typical relative gap between the points' weights under q and the density."""
    weights = normalised(values.log_weights)
    held = normalised(density.log_density(values) - values.log_sampler)
    return float(np.linalg.norm(weights - held) / np.linalg.norm(weights))


def expected_error(density: FlowMixture, values: Values) -> float:
    """Of a typical mean, spread or tail quantile, in standard deviations."""
    weights = normalised(values.log_weights)
    # The density serves as a control variate, so only these differences count.
    gaps = weights - normalised(density.log_density(values) - values.log_sampler)
    if gaps @ gaps > weights @ weights:  # such a control would be left out
        gaps = weights
    variance = 0.0
    for columns in row_blocks(values.dimension, COLUMNS_IN_CACHE):
        squares = (values.x[:, columns] - weights @ values.x[:, columns]) ** 2
        squares = np.minimum(squares / (weights @ squares + TINY), LARGEST_SQUARE)
        # The squared influence on the evidence, a mean, a spread and a quantile.
        on_quantile = TAIL_INFLUENCE * (squares > TAIL_SQUARE)
        influence = (1 + squares + (squares - 1) ** 2 / 4 + on_quantile) / 4
        variance += gaps**2 @ influence.sum(axis=1) / values.dimension
    return float(np.sqrt(variance + VARIANCE_WHEN_EXACT * weights @ weights))

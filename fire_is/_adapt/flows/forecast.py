"""A forecast of the answer's standard error, by which the loop decides when to stop.

It approximates the sampling part of the real error without the cost of balancing.
docs/errors.md compares the two.
"""

import numpy as np

from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, row_blocks
from fire_is._numerics.weights import normalised

# With an exact density, a typical summary has this variance, in units of the target's
# variance over the effective size. It is what balancing leaves of a 5% quantile's.
VARIANCE_WHEN_EXACT = 0.15
TAIL_SQUARE = 2.7  # This is the squared standard score of a normal's 5% quantile.
TAIL_INFLUENCE = 80.0  # A point beyond that quantile has this squared influence on it.
COLUMNS_IN_CACHE = 16  # So many at a time stay in the processor's cache.
# Squared standard scores are capped, for targets with no variance.
LARGEST_SQUARE = 100


def weight_misfit(density: FlowMixture, values: Values) -> float:
    """Return the relative distance between the weights for q and for the `density`."""
    weights = normalised(values.log_weights)
    fit_weights = normalised(density.log_density(values) - values.log_sampler)
    return float(np.linalg.norm(weights - fit_weights) / np.linalg.norm(weights))


def expected_error(density: FlowMixture, values: Values) -> float:
    """Forecast the error of a typical summary, in the target's standard deviations.

    It is the root mean square over the log evidence and each parameter's mean, standard
    deviation and 5% quantile, with the influence functions that these have under a
    normal.
    """
    weights = normalised(values.log_weights)
    # The density serves as a control variate, so only these differences count.
    gaps = weights - normalised(density.log_density(values) - values.log_sampler)
    if gaps @ gaps > weights @ weights:  # Such a control variate would be left out.
        gaps = weights
    variance = 0.0
    for columns in row_blocks(values.dimension, COLUMNS_IN_CACHE):
        squares = (values.x[:, columns] - weights @ values.x[:, columns]) ** 2
        squares = np.minimum(squares / (weights @ squares + TINY), LARGEST_SQUARE)
        # These are the squared influences on the evidence, mean, sd and quantile.
        on_quantile = TAIL_INFLUENCE * (squares > TAIL_SQUARE)
        influence = (1 + squares + (squares - 1) ** 2 / 4 + on_quantile) / 4
        variance += gaps**2 @ influence.sum(axis=1) / values.dimension
    return float(np.sqrt(variance + VARIANCE_WHEN_EXACT * weights @ weights))

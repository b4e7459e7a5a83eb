"""The axes along which a log density is least Gaussian, found from its values.

A flow bends one axis at a time, and its fit can turn the axes only a little. This is
the fixed-point iteration of FastICA (https://doi.org/10.1109/72.761722), with the
residuals of a Gaussian fit in place of the moments of draws.
"""

import numpy as np
from scipy.linalg import polar

from fire_is._numerics.arrays import Array

ITERATIONS = 40  # The fit of the flow finishes whatever rotation is left after so many.
# Residuals are clipped to this, so that no one point sets an axis.
WIDEST_RESIDUAL = 4.0


def least_gaussian_axes(z: Array, weights: Array, residuals: Array) -> Array:
    """Return a rotation of whitened (n, d) points, whose rows are the new axes.

    It maximises the squared covariances of the (n,) `residuals` with two functions of
    each new coordinate y: √(1 + y²), which shows tails, and y |y| / 2, for skew.
    """
    centred = residuals - weights @ residuals
    weighted = (weights * centred.clip(-WIDEST_RESIDUAL, WIDEST_RESIDUAL)).astype("f4")
    z = z.astype("f4")
    rotation = np.eye(z.shape[1], dtype="f4")
    for _ in range(ITERATIONS):
        y = z @ rotation.T
        root, size = np.sqrt(1 + y * y), np.abs(y)
        slopes = (weighted @ root) * y / root + (weighted @ (y * size) / 2) * size
        rotation = polar((slopes.T * weighted) @ z)[0]
    return polar(rotation.astype(np.float64))[0]

"""Powers of one linear combination of the coordinates, as control variates.

In many dimensions only polynomials of low degree can be fitted. But many integrands,
such as waves and functions of a linear predictor, vary mostly along one direction.
"""

import numpy as np
from scipy.special import factorial

from fire_is._numerics.arrays import Array

HIGHEST_POWER = 8  # Few points lie far enough along the direction to fix any higher.
TURNING_POWERS = 3  # So many are also multiplied by each coordinate.
MOST_INTEGRANDS = 8  # The direction is that of the first so many.


def main_direction(z: Array, terms: Array, is_uniform: bool) -> Array:
    """Return the unit vector along which the integrands vary most.

    The (n, d) coordinates are independent, with mean 0 and variance 1, and uniform or
    else normal. The (n, k) `terms` of the integrals sum to zero. The direction is the
    active subspace of each integrand's projection onto the quadratics.
    """
    d = z.shape[1]
    variation = np.zeros((d, d))
    for column in terms.T[:MOST_INTEGRANDS]:
        slope, hessian = column @ z, (z.T * column) @ z
        # A square's variance is 2 for a normal, and 0.8 for a uniform.
        hessian[np.diag_indices(d)] *= 2 / 0.8 if is_uniform else 1
        variation += np.outer(slope, slope) + hessian @ hessian
    return np.asarray(np.linalg.eigh(variation)[1][:, -1])


def ridge_controls(z: Array, direction: Array, is_uniform: bool, degree: int) -> Array:
    """Return (controls, n) polynomials with a mean of zero, all above this `degree`.

    They are the powers of z @ `direction`, and each coordinate times the first few.
    The latter let the regression mend the direction, whose noise would bias the answer.
    """
    orders = np.arange(HIGHEST_POWER + 1)
    halves = orders // 2
    # These are the coefficients of one coordinate's moment generating function.
    own = (
        3.0**halves / factorial(orders + 1)
        if is_uniform
        else 0.5**halves / factorial(halves)
    )
    own, series = own * (orders % 2 == 0), np.ones(1)
    for weight in direction:
        series = np.convolve(series, own * weight**orders)[: len(orders)]
    powers = np.vander(z @ direction, len(orders), increasing=True)
    table = [(powers - series * factorial(orders)).T[degree + 1 :]]
    excess_kurtosis = -1.2 if is_uniform else 0.0
    means = [direction, 0 * direction, 3 * direction + excess_kurtosis * direction**3]
    for power in range(degree, TURNING_POWERS + 1):
        table.append((z * powers[:, [power]] - means[power - 1]).T)
    return np.vstack(table)

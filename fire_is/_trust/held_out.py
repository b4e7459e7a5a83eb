"""The held-out residual: a test of weights on functions that they were not fitted to.

The Fredholm equation must hold for any test function, so it is tried on random ones.
"""

import numpy as np

from fire_is._balance.feature_blocks import BLOCK_ROWS
from fire_is._balance.points import FARTHEST
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import weighted_moments
from fire_is._trust.error_model import ErrorModel

TEST_FUNCTIONS = 32  # The root mean square of so many is known to about 12%.
WIDEST_OFFSET = 1.5  # Half-spaces that are more standard deviations out hold few draws.
WAVE_NUMBER = 2  # A quadratic cannot follow so many radians per standard deviation.
# Sums in single precision are rounded by about this much. It is a floor on each test
# function's variance, and on its error as a share of its spread.
ROUNDING = 1e-4


def held_out_residual(
    x: Array,
    weights: Array,
    errors: ErrorModel,
    reference: Reference,
    rng: np.random.Generator,
) -> tuple[float, float]:
    """Compare weighted (n, d) points with the reference, on half-spaces and waves.

    Return the root mean square gap between their means of those test functions: first
    in the functions' own standard deviations, and then in standard errors.
    """
    mean, covariance = weighted_moments(reference.points.x, reference.weights)
    sd = np.sqrt(np.diag(covariance))
    sd = sd + 1e-9 * np.abs(x[weights.argmax()] - mean) + 1e-150
    correlation = covariance / sd / sd[:, None]
    directions = rng.standard_normal((len(mean), TEST_FUNCTIONS))
    variances = np.einsum("dk,de,ek->k", directions, correlation, directions)
    slopes = (directions / np.sqrt(variances + 1e-12)).T.astype("f4")
    offsets = rng.uniform(-WIDEST_OFFSET, WIDEST_OFFSET, (TEST_FUNCTIONS, 1)).astype(
        "f4"
    )

    def tests(points: Array) -> Array:
        """Return the (TEST_FUNCTIONS, k) test functions at (k, d) points."""
        centred = np.subtract(points.T, mean[:, None], order="C") / sd[:, None]
        values = slopes @ centred.clip(-FARTHEST, FARTHEST, out=centred).astype("f4")
        values += offsets
        steps, waves = values[: TEST_FUNCTIONS // 2], values[TEST_FUNCTIONS // 2 :]
        np.greater(steps, 0, out=steps)
        np.cos(WAVE_NUMBER * waves, out=waves)
        return values

    expected, deviations = reference.integrate(lambda points: tests(points.x))
    found = np.zeros(TEST_FUNCTIONS)
    squares = np.zeros(TEST_FUNCTIONS)
    for part in row_blocks(len(x), BLOCK_ROWS):
        values = tests(x[part])
        shares = weights[part].astype(np.float32)
        found += values @ shares
        squares += (values * values) @ shares
    gaps = found - expected
    spread = np.sqrt(squares - found**2 + gaps**2 + ROUNDING)
    stderr = errors.of_gaps(
        weights,
        lambda rows: np.subtract(tests(x[rows]).T, found, order="C"),
        deviations,
    ).stderr
    # A half-space may hold a little of the target, and not one draw.
    stderr += ROUNDING * spread + 1 / len(x)
    return _root_mean_square(gaps / spread), _root_mean_square(gaps / stderr)


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))

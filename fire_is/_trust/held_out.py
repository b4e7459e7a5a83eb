"""A check on weights: their means of test functions that were never fitted."""

from dataclasses import dataclass

import numpy as np

from fire_is._balance.feature_blocks import BLOCK_ROWS
from fire_is._balance.points import FARTHEST
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import weighted_moments
from fire_is._trust.error_model import ErrorModel

TEST_FUNCTIONS = 32  # their root mean square is then known to about 12%
WIDEST_OFFSET = 1.5  # standard deviations; half-spaces farther out hold few draws
WAVE_NUMBER = 2  # for each standard deviation: too fast for a quadratic to follow
LEAST_VARIANCE = 1e-4  # of a test function, so that a constant one scores nothing
LEAST_ERROR = 1e-4  # of its spread, the rounding of sums in single precision


@dataclass(frozen=True)
class Residual:
    size: float  # root mean square, in the test functions' own standard deviations
    score: float  # root mean square, in standard errors


def held_out_residual(
    x: Array,
    weights: Array,
    errors: ErrorModel,
    reference: Reference,
    rng: np.random.Generator,
) -> Residual:
    """Compare weighted (n, d) draws with the reference, on half-spaces and waves."""
    mean, covariance = weighted_moments(reference.points.x, reference.weights)
    sd = np.sqrt(np.diag(covariance))
    sd = sd + 1e-9 * np.abs(x[weights.argmax()] - mean) + 1e-150
    correlation = covariance / sd / sd[:, None]
    directions = rng.standard_normal((len(mean), TEST_FUNCTIONS))
    variances = np.einsum("dk,de,ek->k", directions, correlation, directions)
    slopes = (directions / np.sqrt(variances + 1e-12)).T / sd
    offsets = rng.uniform(-WIDEST_OFFSET, WIDEST_OFFSET, (TEST_FUNCTIONS, 1))

    def tests(points: Array) -> Array:
        along = np.clip(slopes @ (points - mean).T + offsets, -FARTHEST, FARTHEST)
        for_steps, for_waves = np.split(along.astype(np.float32), 2)
        return np.vstack([for_steps > 0, np.cos(WAVE_NUMBER * for_waves)])

    wanted, wanted_errors = reference.integrate(lambda points: tests(points.x))
    found = np.zeros(TEST_FUNCTIONS)
    squares = np.zeros(TEST_FUNCTIONS)
    for part in row_blocks(len(x), BLOCK_ROWS):
        values = tests(x[part])
        shares = weights[part].astype(np.float32)
        found += values @ shares
        squares += (values * values) @ shares
    gaps = found - wanted
    spread = np.sqrt(squares - found**2 + gaps**2 + LEAST_VARIANCE)
    stderr = errors.of_means(
        weights, lambda rows: tests(x[rows]).T - found, wanted_errors
    ).stderr
    # A half-space may hold a little of the target, and not one draw.
    stderr += LEAST_ERROR * spread + 1 / len(x)
    return Residual(
        size=_root_mean_square(gaps / spread),
        score=_root_mean_square(gaps / stderr),
    )


def _root_mean_square(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))

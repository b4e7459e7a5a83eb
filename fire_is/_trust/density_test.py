"""A test of whether draws follow a density p that is said to be theirs.

If they do, the weights r/p carry them to any fitted density r, whose integrals are
known. The test functions are bounded, and measure the location and the width of each
parameter and of log r. A wrong temperature shows in log r, and a missing Jacobian in a
location.
"""

import numpy as np
from scipy.special import stdtrit

from fire_is._balance.points import Points
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import ONE_SD_LEVELS, weighted_quantiles
from fire_is._trust.error_model import INTEGRAND_ROWS, ErrorModel

# It is only nominal, as the errors of short chains are uncertain.
FALSE_ALARM_RATE = 2e-5
# Smaller gaps pass. A test function's standard deviation is about 0.5.
SMALLEST_GAP = 0.02
AGREEING_CHAINS = 0.8  # This share of the chains must differ in the same direction.
LASTING_SHARE = 0.5  # A typical chain must still show this share of the gap late on.
CLIPPED_AT = 10  # The test functions are constant beyond so many standard deviations.


def density_mismatch(
    points: Points,
    weights: Array,
    errors: ErrorModel,
    reference: Reference,
    chain: Array | None = None,
) -> tuple[float, int]:
    """Return the largest failing score in standard errors, or 0; and its column.

    `weights` are r/p at the `points`, and the `reference` stands for r. Column d is log
    r. Given each point's `chain`, only a gap that lasts counts.
    """

    def table(some: Points) -> Array:
        """Return the coordinates, with log r as a further column."""
        return np.column_stack([some.x, some.log_target])

    few = slice(None, None, len(reference.points) // INTEGRAND_ROWS + 1)
    low, centre, high = weighted_quantiles(
        table(reference.points[few]), reference.weights[few], ONE_SD_LEVELS
    )

    def tests(some: Points) -> Array:
        """Return an odd and an even bounded function of each column."""
        scores = (table(some) - centre) / ((high - low) / 2 + TINY)
        scores = np.clip(scores, -CLIPPED_AT, CLIPPED_AT).astype(np.float32)
        return np.hstack([np.tanh(scores), 2 * np.exp(-(scores**2) / 2)])

    expected, deviations = reference.integrate(lambda some: tests(some).T)
    blocks = list(row_blocks(len(weights), INTEGRAND_ROWS))
    found = np.sum([weights[part] @ tests(points[part]) for part in blocks], axis=0)
    own = errors.of_means(weights, lambda rows: tests(points[rows]) - found)
    stderr = np.hypot(own.stderr, np.linalg.norm(deviations, axis=0))
    gaps = found - expected
    # These are two-sided t tests, with Bonferroni's correction.
    critical = -stdtrit(own.dof, FALSE_ALARM_RATE / (2 * len(gaps)))
    fails = np.abs(gaps) > np.maximum(critical * stderr, SMALLEST_GAP)
    scores = fails * np.abs(gaps) / (stderr + TINY)
    for test in np.argsort(-scores)[: fails.sum()]:
        values = np.concatenate([tests(points[part])[:, test] for part in blocks])
        shares = (values - expected[test]) / gaps[test]
        if chain is None or _is_lasting(shares, weights, chain):
            return float(scores[test]), int(test) % len(centre)
    return 0.0, 0


def _is_lasting(shares: Array, weights: Array, chain: Array) -> bool:
    """Return whether most chains still show a gap in their second half.

    `shares` holds each row's value of the test function, less its expected mean, over
    the gap. Burn-in, stuck walkers and modes of the wrong mass are no fault of the
    density, and estimated weights mend them. They show only early, or in some chains.
    """
    late = weights * (np.arange(len(weights)) >= len(weights) // 2)
    totals = np.bincount(chain, late)
    by_chain = np.bincount(chain, late * shares)[totals > 0] / totals[totals > 0]
    return bool(
        len(by_chain)
        and np.median(by_chain) >= LASTING_SHARE
        and np.mean(by_chain > 0) >= AGREEING_CHAINS
    )

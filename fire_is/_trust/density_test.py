"""A test of whether draws follow a density p that is said to be theirs.

If they do, a move that keeps p leaves the mean of every test function as it is. The
test functions are bounded, and measure the location and the width of each parameter and
of the log density. A wrong temperature shows in the last, and a missing Jacobian in a
location. The move depends on what is known of p:

- Where p can be evaluated, it is a step of Metropolis's algorithm. This is Stein's
  identity with a finite step, so it needs no gradient, and holds at walls and jumps.
- Where p is known only at the draws, the weights r/p carry them to a fitted density r.
  The move is then a fresh draw of r, whose means are known.
"""

import numpy as np
from scipy.special import ndtri, stdtrit

from fire_is._balance.points import Points
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.autocorrelation import variance_of_sum
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import (
    ONE_SD_LEVELS,
    group_sums,
    stratified_indices,
    weighted_quantiles,
)
from fire_is._trust.error_model import INTEGRAND_ROWS, ErrorModel
from fire_is._trust.metropolis import GaussianProposal, LogDensity

# It is only nominal, as the errors of short chains are uncertain.
FALSE_ALARM_RATE = 2e-5
# Smaller gaps pass. A test function's standard deviation is about 0.5.
SMALLEST_GAP = 0.02
HIGHEST_SCORE = 1000.0  # is reported; a gap that is the same at every draw has no error
AGREEING_CHAINS = 0.8  # This share of the chains must differ in the same direction.
LASTING_SHARE = 0.5  # A typical chain must still show this share of the gap late on.
CLIPPED_AT = 10  # The test functions are constant beyond so many standard deviations.
# So many draws are moved at first, at three evaluations each. What a move tells of one
# parameter falls with their number.
FEWEST_MOVED, MOVED_PER_PARAMETER = 300, 5
# While a gap is suspicious, the moves grow fourfold, at most twice. Chance makes one so
# in this share of fair runs.
GROWTH, LOOKS, SUSPICION_RATE = 4, 3, 0.1
MOST_COORDINATES = 10**7  # of all the moved draws, which take a few seconds
MOVED_AT_ONCE = 512
SCALED_BY = 64  # draws, whose quantiles centre and scale the test functions


def mismatch_by_moves(
    rows: Rows,
    y: Array,
    columns: Array,
    log_density: LogDensity,
    rng: np.random.Generator,
    is_cheap: bool = False,
) -> tuple[float, int]:
    """Return the largest failing score in standard errors, or 0; and its column.

    `y` holds the rows in the coordinates of `log_density`, and only its `columns` move.
    Column d is the log density. Each half of the draws is moved about a fit to the
    other, as a fit that had seen a draw would favour it. If the density `is_cheap`,
    the first look is skipped for a closer one.
    """
    if not len(columns):
        return 0.0, 0
    d, is_late = y.shape[1], np.arange(len(y)) >= len(y) // 2
    masses = rows.mass * is_late, rows.mass * ~is_late
    proposals = [GaussianProposal.fitted(y, mass, columns, rng) for mass in masses]
    # With two steps, the halves' gaps would differ, and seem to be slow mixing.
    step = proposals[0].longest_step(y, masses[1], log_density, rng)
    few = y[stratified_indices(rows.mass, SCALED_BY, rng)]
    table = np.column_stack([few, np.nan_to_num(log_density(few))])
    quantiles = np.quantile(table, ONE_SD_LEVELS, axis=0)

    def changes(some: Array, half: int) -> Array:
        """Return how each test function is expected to change in a move of each row."""
        before = log_density(y[some])
        moves = proposals[half].moves(y[some], before, step, log_density, rng)
        after = _tests(np.dstack([moves.ends, moves.log_density]), quantiles)
        by_move = after - _tests(np.column_stack([y[some], before]), quantiles)
        # Any odd function of the log ratio serves too. It sees a wrong correlation.
        by_move = np.dstack([by_move, np.tanh(moves.log_ratios / 2)])
        found = np.mean(moves.acceptance[..., None] * by_move, axis=0)
        found[~np.isfinite(before), -1] = 1  # No draw can be where p is zero.
        return found

    first = max(MOVED_PER_PARAMETER * d, FEWEST_MOVED)
    totals = np.minimum(
        first * GROWTH ** np.arange(is_cheap, LOOKS), MOST_COORDINATES // d + 1
    )
    cells = rows.grid[0] * rows.grid[1]
    sums, counts = np.zeros((cells, 2 * d + 3)), np.zeros(cells)
    suspicious = -ndtri(SUSPICION_RATE / (2 * sums.shape[1]))
    for more in np.diff(np.unique(totals), prepend=0):
        chosen = stratified_indices(rows.mass, more, rng)
        counts += np.bincount(rows.cell[chosen], minlength=cells)
        for half, own in enumerate([chosen[~is_late[chosen]], chosen[is_late[chosen]]]):
            for some in (own[part] for part in row_blocks(len(own), MOVED_AT_ONCE)):
                sums += group_sums(changes(some, half), rows.cell[some], None, cells)
        gaps = sums.sum(axis=0)
        centred = sums - np.outer(counts / counts.sum(), gaps)
        variances, dof = variance_of_sum(centred.reshape(*rows.grid, -1))
        stderr = np.sqrt(variances)
        scores = _failing_scores(gaps, stderr, dof, 0)
        if scores.any() or not np.any(np.abs(gaps) > suspicious * stderr):
            break
    test = int(scores.argmax())
    return float(scores[test]), d if test > 2 * d else test % (d + 1)


def mismatch_by_fit(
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
    quantiles = weighted_quantiles(
        table(reference.points[few]), reference.weights[few], ONE_SD_LEVELS
    )

    def tests(some: Points) -> Array:
        return _tests(table(some), quantiles)

    expected, deviations = reference.integrate(lambda some: tests(some).T)
    blocks = list(row_blocks(len(weights), INTEGRAND_ROWS))
    found = np.sum([weights[part] @ tests(points[part]) for part in blocks], axis=0)
    own = errors.of_means(weights, lambda rows: tests(points[rows]) - found)
    stderr = np.hypot(own.stderr, np.linalg.norm(deviations, axis=0))
    gaps = found - expected
    scores = _failing_scores(gaps, stderr, own.dof, SMALLEST_GAP)
    for test in np.argsort(-scores)[: np.count_nonzero(scores)]:
        values = np.concatenate([tests(points[part])[:, test] for part in blocks])
        shares = (values - expected[test]) / gaps[test]
        if chain is None or _is_lasting(shares, weights, chain):
            return float(scores[test]), int(test) % quantiles.shape[1]
    return 0.0, 0


def _tests(table: Array, quantiles: Array) -> Array:
    """Return an odd and an even bounded function of each column, once scaled."""
    low, centre, high = quantiles
    scores = np.nan_to_num((table - centre) / ((high - low) / 2 + TINY))
    scores = np.clip(scores, -CLIPPED_AT, CLIPPED_AT).astype(np.float32)
    return np.concatenate([np.tanh(scores), 2 * np.exp(-(scores**2) / 2)], axis=-1)


def _failing_scores(gaps: Array, stderr: Array, dof: Array, smallest: float) -> Array:
    """Return the gaps in standard errors, with 0 for those that pass.

    These are two-sided t tests, with Bonferroni's correction.
    """
    critical = -stdtrit(dof, FALSE_ALARM_RATE / (2 * len(gaps)))
    fails = np.abs(gaps) > np.maximum(critical * stderr, smallest)
    return fails * np.minimum(np.abs(gaps) / (stderr + TINY), HIGHEST_SCORE)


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

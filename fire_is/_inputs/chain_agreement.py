"""Whether draws can stand for one posterior as they are, with no target to mend them.

That is assumed wherever they serve as a prior: by `log_factor`, and by `combine`.
Values that were stored beside them rest on it too.
"""

import numpy as np
from scipy import stats

from fire_is._inputs.draws import Draws
from fire_is._inputs.nested_order import has_importance_weights
from fire_is._numerics.arrays import TINY, Array

BATCHES = 8  # Each chain is cut into so many, whose means show its own noise.
FEWEST_IN_BATCH = 5
MOST_ROWS, MOST_COLUMNS = 200_000, 50  # More would only take longer.
FALSE_ALARM = 1e-3  # This is the chance that chains with independent batches fail.
# Batches are not independent, so the limit is higher by this factor, and more as their
# means take a larger share of their chain's variance.
SLACK = 1.5
# At this share it is infinite. A random walk has about 0.87, and cannot show that it
# differs from another.
UNMIXED_SHARE = 0.8
# A smaller share of the variance between the chains changes no answer by much. Two
# temperatures of 1 and 1.5 give about twice this.
LEAST_BETWEEN_SHARE = 0.01
FARTHEST_SCORE = 4.0  # Scores are clipped here, so that a heavy tail is no fault.
QUARTILE = stats.norm.ppf(0.75)
# A chain is frozen once it has stood still for so many times its usual wait. Fewer
# chains than the second number may be a resample, whose copies lie side by side.
FROZEN_WAITS, FEWEST_WALKERS = 20, 4


def doubts_as_prior(draws: Draws) -> tuple[str, ...]:
    """Return why the draws' own density is not a posterior, if they show that."""
    if draws.log_sampled is not None:
        return (
            "These draws follow a tempered density or an approximation, not the "
            "posterior, and a factor multiplies what they follow. Weight them first: "
            'fire_is.reweight(draws, "stored", log_proposal="stored") takes their '
            "place.",
        )
    return frozen_walkers(draws) or disagreement(draws)


def frozen_walkers(draws: Draws) -> tuple[str, ...]:
    """Return a reason if the median chain has stood still at its end, by no chance.

    The earlier draws do follow the stored values, so no test of their density sees it.
    """
    if draws.chain.max() + 1 < FEWEST_WALKERS or has_importance_weights(draws):
        return ()
    order = np.lexsort((draws.step, draws.chain))
    chain, totals = draws.chain[order], draws.values.sum(axis=1)[order]
    stills, moves = [], []
    for series in np.split(totals, np.flatnonzero(np.diff(chain)) + 1):
        (changes,) = np.nonzero(np.diff(series))
        stills.append(len(series) - 2 - changes.max(initial=-1))
        moves.append(len(changes))
    rate, still = sum(moves) / (len(order) - sum(stills)), int(np.median(stills))
    if still * rate <= FROZEN_WAITS:
        return ()
    return (
        f"Most walkers have not moved for their last {still:,} steps. That happens "
        "when a run is resumed on another log density, as they keep the old, higher "
        "values; the draws and their stored values are then the old density's. Pass "
        "the new one as a callable to fire_is.correct.",
    )


def disagreement(draws: Draws) -> tuple[str, ...]:
    """Return a reason if each chain agrees with itself far better than with the others.

    It is an analysis of variance of each parameter's place and width, and of the
    overall width. Chains that merely mix slowly pass, and so do draws with importance
    weights, which may have been set to mend just this.
    """
    lengths = np.bincount(draws.chain)
    is_long = lengths >= BATCHES * FEWEST_IN_BATCH
    if is_long.sum() < 2 or draws.provenance.get("nested"):
        return ()
    if has_importance_weights(draws):
        return ()
    stride = min(-(-len(draws.chain) // MOST_ROWS), lengths[is_long].min() // BATCHES)
    rows = np.flatnonzero(is_long[draws.chain] & (draws.step % stride == 0))
    columns = np.unique(np.linspace(0, len(draws.names) - 1, MOST_COLUMNS).astype(int))
    chain = draws.chain[rows]
    batch = np.minimum(draws.step[rows] * BATCHES // lengths[chain], BATCHES - 1)
    cell = (np.cumsum(is_long) - 1)[chain] * BATCHES + batch
    weights = np.ones(len(rows)) if draws.weights is None else draws.weights[rows]
    mass = np.bincount(cell, weights, is_long.sum() * BATCHES)
    if not mass.all():
        return ()
    series = _series(draws.values[np.ix_(rows, columns)])
    means, squares = (
        np.reshape(
            [np.bincount(cell, weights * s) / mass for s in power],
            (len(series), -1, BATCHES),
        )
        for power in (series, series**2)
    )
    centres = means.mean(axis=2)
    between = centres.var(axis=1, ddof=1)
    of_batches = means.var(axis=2, ddof=1).mean(axis=1)
    within = (squares.mean(axis=2) - centres**2).mean(axis=1)
    count = centres.shape[1]
    limit = stats.f.isf(FALSE_ALARM / len(series), count - 1, count * (BATCHES - 1))
    mixing = 1 - of_batches / np.maximum(UNMIXED_SHARE * within, TINY)
    is_plain = BATCHES * between * mixing > SLACK * limit * of_batches
    shares = np.where(is_plain, between / (between + np.maximum(within, TINY)), 0.0)
    if shares.max() < LEAST_BETWEEN_SHARE:
        return ()
    names = [repr(draws.names[column]) for column in columns]
    places = [f"the {what} of {name}" for what in ("place", "width") for name in names]
    worst = int(shares.argmax())
    low, high = np.flatnonzero(is_long)[np.argsort(centres[worst])[[0, -1]]]
    return (
        f"The chains disagree about {[*places, 'their overall width'][worst]}, above "
        f"all chains {low} and {high}, though each agrees with itself. So together "
        "they are not draws of one posterior. Keep only the cold walkers of a tempered "
        "run, and drop stuck ones; or give fire_is.reweight or fire_is.correct the "
        "whole target.",
    )


def _series(x: Array) -> Array:
    """Return (2 d + 1, n) series: robust scores, their sizes, and the mean size."""
    offsets = x - np.median(x, axis=0)
    scales = np.median(np.abs(offsets), axis=0) / QUARTILE
    scales = np.where(scales > 0, scales, offsets.std(axis=0) + TINY)
    scores = (offsets / scales).clip(-FARTHEST_SCORE, FARTHEST_SCORE).T
    return np.vstack([scores, np.abs(scores), np.abs(scores).mean(axis=0)])

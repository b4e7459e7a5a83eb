"""Where the chains start: at old draws, with the hopeless ones moved inward."""

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, evaluate
from fire_is._adapt.hamiltonian.schedule import CHAINS
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._numerics.weights import stratified_indices
from fire_is._target import Target

START_POINTS = (2 * CHAINS, 12 * CHAINS)  # about three for each parameter, within these
# A start is hopeless so many nats below the best, plus so many for each parameter. A
# funnel spans about six for each.
HOPELESS, HOPELESS_PER_PARAMETER = 100, 20
SHRINKAGE, MOST_SHRINKINGS = 4, 8  # of the distance from the middle
START_SHARE = 0.2  # of the budget, at the most


def some_draws(rows: Rows, rng: np.random.Generator) -> Array:
    """Return enough of the draws to fit a first mass matrix, in random order."""
    count = np.clip(CHAINS * (3 * rows.x.shape[1] // CHAINS), *START_POINTS)
    return rows.x[rng.permutation(stratified_indices(rows.mass, int(count), rng))]


@np.errstate(all="ignore")
def starting_points(
    x: Array, unconstraining: UnconstrainingTransform, target: Target, budget: Budget
) -> EvaluatedPoints:
    """Evaluate (n, d) draws, and return those at which the target is not zero.

    Draws from a vague prior lie on cliffs, down which a chain would only crawl. So a
    very low draw is shrunk toward the median. It is moved only if that gains much,
    which keeps the draws' modes.
    """
    points = evaluate(target, unconstraining, unconstraining.unconstrain(x))
    middle, spent = np.median(points.y, axis=0), len(x)
    margin = HOPELESS + HOPELESS_PER_PARAMETER * budget.dimension
    tried = points
    for _ in range(MOST_SHRINKINGS):
        heights = np.nan_to_num(points.log_target, nan=-np.inf, neginf=-np.inf)
        is_poor = ~(heights > heights.max() - margin)
        spent += is_poor.sum()
        if not is_poor.any() or spent > START_SHARE * budget.limit:
            break
        nearer = middle + (tried.y - middle) / SHRINKAGE
        shrunk = evaluate(
            target, unconstraining, np.where(is_poor[:, None], nearer, np.nan)
        )
        tried = shrunk.where(is_poor, tried)
        points = shrunk.where(shrunk.log_target > heights + margin, points)
    return points[np.isfinite(points.log_target)]

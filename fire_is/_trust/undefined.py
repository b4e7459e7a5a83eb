"""New points at which the target gave NaN.

Far in the tails that is an overflow. Beside the target's mass, it may hide some.
"""

import numpy as np
from scipy.spatial import KDTree

from fire_is._adapt.flows.pool import Pool
from fire_is._numerics.weights import normalised, weighted_quantiles
from fire_is._numerics.whitening import Whitening
from fire_is._target.batches import describe_point
from fire_is._target.old_range import NEGLIGIBLE_MASS

MOST_EXAMINED = 2048  # the innermost; finding neighbours is slow in many dimensions


def undefined_beside_mass(pool: Pool) -> tuple[int, str]:
    """Their number and the worst of them, if any lies beside the target's mass."""
    undefined = pool.drawn.x[np.isnan(pool.returns.values)]
    if not len(undefined):
        return 0, ""
    values = pool.values
    weights = normalised(values.log_weights)
    whitened = Whitening.of(values.x, weights)
    z = whitened(values.x)
    reach = weighted_quantiles(
        np.linalg.norm(z, axis=1), weights, np.array(1 - NEGLIGIBLE_MASS)
    )
    radii = np.linalg.norm(whitened(undefined), axis=1)
    suspects = undefined[np.argsort(radii)[: min((radii < reach).sum(), MOST_EXAMINED)]]
    if not len(suspects):
        return 0, ""
    # That ellipsoid has empty places too: between modes, or inside a curve.
    is_defined = np.r_[np.ones(len(pool.given), bool), ~np.isnan(pool.returns.values)]
    nearest = KDTree(z[is_defined]).query(whitened(suspects))[1]
    beside = values.log_target[is_defined][nearest]
    floor = weighted_quantiles(values.log_target, weights, np.array(NEGLIGIBLE_MASS))
    if not beside.max() > floor:
        return 0, ""
    return len(undefined), describe_point(suspects[beside.argmax()], None)

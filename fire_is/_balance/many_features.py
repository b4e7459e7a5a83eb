"""The Fredholm solve for thousands of features, with no matrix of their products.

The features have mean zero under the target, and the points come from independent
chains, whose jackknife gives the errors.
"""

import numpy as np
from scipy.optimize import minimize

from fire_is._balance.tilt import evaluate_tilt
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import group_sums

FEWEST_IN_VARIANCE = 10  # effective points; a normal's square has one in fifteen
MOST_PASSES = 150
# Of the first gap. The jackknife's misses count as error, so the tilt's are smaller.
TILT_TOLERANCE, JACKKNIFE_TOLERANCE = 0.003, 0.03
ROWS_AT_ONCE = 256


def standardise(features: Array, weights: Array) -> None:
    """Make the (n, kinds, d) features of each coordinate orthonormal, in place.

    One whose variance lies in a few points becomes zero: its mean says nothing sure.
    """
    kinds = features.shape[1]
    grams = np.zeros((features.shape[2], kinds, kinds))
    blocks = list(row_blocks(len(features), ROWS_AT_ONCE))
    fourths = np.zeros(features.shape[1:])
    for rows in blocks:
        block, shares = features[rows], weights[rows].astype(np.float32)
        fourths += np.tensordot(shares**2, np.square(block**2), 1)
        for one, other in np.transpose(np.tril_indices(kinds)).tolist():
            grams[:, one, other] += shares @ (block[:, one] * block[:, other])
    is_sure = np.einsum("djj->jd", grams) ** 2 > FEWEST_IN_VARIANCE * fourths
    grams = np.where(is_sure.T[:, None] & is_sure.T[:, :, None], grams, np.eye(kinds))
    grams[:, range(kinds), range(kinds)] *= 1 + 1e-3
    factors = np.linalg.inv(np.linalg.cholesky(grams + 1e-30 * np.eye(kinds))).astype(
        np.float32
    )
    for rows in blocks:
        block = features[rows]
        block[:, ~is_sure] = 0
        for one in reversed(range(kinds)):
            block[:, one] = sum(
                block[:, other] * factors[:, one, other] for other in range(one + 1)
            )


def tilted(features: Array, mass: Array, ridge: float) -> Array:
    """(n,) weights, near the `mass`, under which the (n, m) features average zero."""
    log_mass, penalty = np.log(mass), np.full(features.shape[1], ridge)
    blocks = [(rows, features[rows].T) for rows in row_blocks(len(mass), ROWS_AT_ONCE)]

    def objective(theta: Array) -> tuple[float, Array]:
        tilt = evaluate_tilt(lambda: blocks, log_mass, penalty, theta * first)
        return tilt.objective / first**2, tilt.gradient / first

    # In units of the first gap, since the optimiser's first step has length 1.
    first = float(np.linalg.norm(mass.astype(np.float32) @ features)) + TINY**0.25
    options = {
        "maxfun": MOST_PASSES,
        "ftol": 0,
        "gtol": 3 * TILT_TOLERANCE / np.sqrt(len(penalty)),
        "maxcor": 30,
    }
    found = minimize(
        objective, np.zeros(len(penalty)), jac=True, method="L-BFGS-B", options=options
    )
    return np.exp(
        evaluate_tilt(lambda: blocks, log_mass, penalty, found.x * first).log_weights
    )


def jackknife(
    features: Array, weights: Array, chain: Array, ridge: float
) -> tuple[Array, Array]:
    """Changes to the weights, each from one Newton step.

    Returns
    -------
    without_chain : ndarray, shape (chains, n)
        From leaving out each chain, and balancing anew.
    without_gap : ndarray, shape (n,)
        From closing the gap that the weights leave.
    """
    is_own = chain[:, None] == np.arange(chain.max() + 2)  # the last is no chain's
    others = weights[:, None] * ~is_own
    lost = weights[:, None] * (is_own - weights @ is_own)
    gaps = np.column_stack([lost[:, :-1], -weights]).T.astype(np.float32) @ features
    changes = others * _tilts(features, others.astype(np.float32), gaps, ridge) - lost
    changes = (changes - np.outer(weights, changes.sum(axis=0))).T
    return np.ascontiguousarray(changes[:-1]), changes[-1]


def _tilts(features: Array, weights: Array, gaps: Array, ridge: float) -> Array:
    """(n, k) relative changes to k sets of `weights`, that move means by `gaps`.

    They come from conjugate gradients, which serve all the sets in each pass.
    """
    left, direction, squares = gaps.copy(), gaps, np.sum(gaps**2, axis=1)
    enough, tilts = JACKKNIFE_TOLERANCE**2 * squares.sum(), np.zeros(weights.shape)
    least = np.finfo(np.float32).tiny
    for _ in range(MOST_PASSES if features.size else 0):
        along = features @ direction.T
        turned = (weights * along).T @ features + np.float32(ridge) * direction
        lengths = squares / (np.sum(direction * turned, axis=1) + least)
        tilts += along * lengths
        left -= lengths[:, None] * turned
        before, squares = squares, np.sum(left**2, axis=1)
        if squares.sum() <= enough:
            break
        direction = left + (squares / (before + least))[:, None] * direction
    return tilts


def chain_scores(features: Array, mass: Array, chain: Array) -> Array:
    """(m,) each feature's mean, in standard errors from the spread of the chains."""
    count = chain.max() + 1
    sums = group_sums(features, chain, mass.astype(np.float32), count)
    mean = sums.sum(axis=0)
    misses = sums - np.outer(np.bincount(chain, mass), mean)
    return mean / (np.linalg.norm(misses, axis=0) + TINY)

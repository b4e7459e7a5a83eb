"""The Fredholm solve for thousands of features, with no matrix of their products.

The features have mean zero under the target, and the points come from independent
chains, whose jackknife gives the errors.
"""

import numpy as np
from scipy.optimize import minimize

from fire_is._balance.tilt import evaluate_tilt
from fire_is._numerics.arrays import TINY, Array, row_blocks

# A feature's variance must rest on so many effective points. That of a normal's square
# rests on one point in fifteen.
FEWEST_IN_VARIANCE = 10
MOST_PASSES = 150  # This many passes over the features bound the time.
# These are shares of the initial imbalance. What the tilt leaves counts as error, so
# its tolerance is the smaller.
TILT_TOLERANCE, JACKKNIFE_TOLERANCE = 0.003, 0.03
ROWS_AT_ONCE = 256  # Their features then stay in the processor's cache.


def standardise(features: Array, weights: Array) -> None:
    """Make the (n, kinds, d) features of each coordinate orthonormal, in place.

    A feature whose variance comes from a few points is set to zero, since its mean
    would be too uncertain to match.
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
    is_stable = np.einsum("djj->jd", grams) ** 2 > FEWEST_IN_VARIANCE * fourths
    grams = np.where(
        is_stable.T[:, None] & is_stable.T[:, :, None], grams, np.eye(kinds)
    )
    grams[:, range(kinds), range(kinds)] *= 1 + 1e-3
    factors = np.linalg.inv(np.linalg.cholesky(grams + 1e-30 * np.eye(kinds))).astype(
        np.float32
    )
    for rows in blocks:
        block = features[rows]
        block[:, ~is_stable] = 0
        for one in reversed(range(kinds)):
            block[:, one] = sum(
                block[:, other] * factors[:, one, other] for other in range(one + 1)
            )


def tilted(features: Array, mass: Array, ridge: float) -> Array:
    """Tilt the (n,) `mass` until the weighted means of the (n, m) features are 0."""
    log_mass, penalty = np.log(mass), np.full(features.shape[1], ridge)
    blocks = [(rows, features[rows].T) for rows in row_blocks(len(mass), ROWS_AT_ONCE)]

    def objective(theta: Array) -> tuple[float, Array]:
        """Return the tilt's objective and gradient, in units of the first imbalance."""
        tilt = evaluate_tilt(lambda: blocks, log_mass, penalty, theta * first)
        return tilt.objective / first**2, tilt.gradient / first

    # The unit is the initial imbalance, since the optimiser's first step has length 1.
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
    """Return the changes to the weights from which the chains' errors are found.

    Returns
    -------
    without_chain : ndarray, shape (chains, n)
        From leaving out each chain, and balancing again by one Newton step.
    without_gap : ndarray, shape (n,)
        From one Newton step that closes the imbalance which the ridge leaves.
    """
    # The last column is no chain's.
    is_own = chain[:, None] == np.arange(chain.max() + 2)
    others = weights[:, None] * ~is_own
    lost = weights[:, None] * (is_own - weights @ is_own)
    gaps = np.column_stack([lost[:, :-1], -weights]).T.astype(np.float32) @ features
    changes = others * _tilts(features, others.astype(np.float32), gaps, ridge) - lost
    changes = (changes - np.outer(weights, changes.sum(axis=0))).T
    return np.ascontiguousarray(changes[:-1]), changes[-1]


def _tilts(features: Array, weights: Array, gaps: Array, ridge: float) -> Array:
    """Return the (n, k) relative changes of `weights` that move their means by `gaps`.

    There are k columns of weights, and `gaps` is (k, m). The ridge systems are solved
    by conjugate gradients, all k in each pass over the features.
    """
    residual, direction, squares = gaps.copy(), gaps, np.sum(gaps**2, axis=1)
    enough, tilts = JACKKNIFE_TOLERANCE**2 * squares.sum(), np.zeros(weights.shape)
    least = np.finfo(np.float32).tiny
    for _ in range(MOST_PASSES if features.size else 0):
        along = features @ direction.T
        product = (weights * along).T @ features + np.float32(ridge) * direction
        lengths = squares / (np.sum(direction * product, axis=1) + least)
        tilts += along * lengths
        residual -= lengths[:, None] * product
        before, squares = squares, np.sum(residual**2, axis=1)
        if squares.sum() <= enough:
            break
        direction = residual + (squares / (before + least))[:, None] * direction
    return tilts

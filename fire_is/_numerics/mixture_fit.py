"""Fitting Gaussian mixtures to weighted points.

It uses EM, https://doi.org/10.1111/j.2517-6161.1977.tb01600.x.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture import Mixture
from fire_is._numerics.weights import kish_size, log_sum_exp

# This allows four rounds of splitting. Every later pass pays for each component.
MOST_COMPONENTS = 16
VARIANCE_FLOOR = 1e-12  # This keeps a covariance positive through rounding.
LEAST_GAIN = 0.004  # A gain of fewer nats a point would not show in the weights.
FEWEST_STEPS = 5  # EM is slow to leave a fresh split.
MOST_STEPS = 40  # A fit need only be close.
# Gains under this share of a component's cost cannot add up to pay it.
TOLERANCE_PER_COST = 1 / 30
FINEST_TOLERANCE = 3e-4  # A dozen steps of so many nats a point make the least gain.
# The common shape lends this share of the smallest component's points.
BORROWED_SHARE = 0.2
# A flat or two-humped direction gains more from a cut than a heavy-tailed one.
FLAT_WORTH = 2.0
HEAVY_WORTH = 0.02


def fit_mixture(
    z: Array, mass: Array, effective_size: float, most: int = MOST_COMPONENTS
) -> tuple[Mixture, float]:
    """Split components while it pays and they are fewer than `most`, for
    (n, d) points whose mass sums to 1.

    Returns the mixture and its mean log likelihood, less Akaike's penalty: the aim is a
    close density, not the true number of components.
    """
    d = z.shape[1]
    cost = (d + 1) * (d + 2) / 2 / effective_size
    tolerance = max(TOLERANCE_PER_COST * cost, FINEST_TOLERANCE)
    best = _maximise(z, mass[None, :], _smallest_share(mass, d))
    best_score = float(mass @ best.log_density(z)) - cost
    while len(best.shares) < most:
        mixture, likelihood = _run_em(z, mass, _split(best, z, mass), tolerance)
        score = likelihood - cost * len(mixture.shares)
        if score < best_score + LEAST_GAIN or len(mixture.shares) <= len(best.shares):
            break
        best, best_score = mixture, score
    return best, best_score


def _smallest_share(mass: Array, d: int) -> float:
    """Return the share of the mass that holds twice the points which a covariance
    needs.
    """
    return (2 * d + 4) / kish_size(mass)


def _run_em(
    z: Array, mass: Array, members: Array, tolerance: float
) -> tuple[Mixture, float]:
    """Run EM from (k, n) weights, and return the mixture and its mean
    log likelihood.
    """
    smallest_share = _smallest_share(mass, z.shape[1])
    likelihood = -np.inf
    for step in range(1, MOST_STEPS + 1):
        mixture = _maximise(z, members, smallest_share)
        joint = mixture.log_joint(z)
        log_density = log_sum_exp(joint)
        members = np.exp(joint - log_density) * mass
        previous, likelihood = likelihood, float(mass @ log_density)
        if step >= FEWEST_STEPS and abs(likelihood - previous) < tolerance:
            break
    return mixture, likelihood


def _maximise(z: Array, members: Array, smallest_share: float) -> Mixture:
    """Take the M step from (k, n) weights, dropping components too small for
    a shape.
    """
    d = z.shape[1]
    shares = members.sum(axis=1)
    kept = shares >= min(smallest_share, shares.max())
    shares = shares[kept]
    members = members[kept] / shares[:, None]
    means = members @ z
    columns = np.ascontiguousarray(z.T)
    covariances = np.array([(columns * weights) @ z for weights in members])
    covariances -= means[:, :, None] * means[:, None, :]
    norms = np.einsum("kd,kd->k", means, means)
    covariances += VARIANCE_FLOOR * np.eye(d) * (1 + norms)[:, None, None]
    # Small components borrow the common shape, but keep their own size.
    pooled = np.tensordot(shares, covariances, 1) / shares.sum()
    sizes = np.einsum("ij,kji->k", np.linalg.inv(pooled), covariances) / d
    lent = BORROWED_SHARE * smallest_share
    borrowed = (lent / (lent + shares))[:, None, None]
    blended = (1 - borrowed) * covariances + borrowed * sizes[:, None, None] * pooled
    return Mixture(shares / shares.sum(), means, blended)


def _split(mixture: Mixture, z: Array, mass: Array) -> Array:
    """Return the (2k, n) weights that cut each component across its least Gaussian
    direction.
    """
    halves = []
    for k, members in enumerate(mixture.memberships(z) * mass):
        weights = members / members.sum()
        white = (z - mixture.means[k]) @ mixture.inverse_factors[k].T
        by_radius = weights * np.einsum("nd,nd->n", white, white)
        kurtosis_axes = np.linalg.eigh((white.T * by_radius) @ white)[1]
        skew_axis = by_radius @ white + 1e-12
        directions = np.column_stack([kurtosis_axes, skew_axis, mixture.factors[k].T])
        along = white @ (directions / np.linalg.norm(directions, axis=0))
        squares = along * along
        skewness = weights @ (squares * along)
        kurtosis = weights @ (squares * squares) - 3
        worth = np.where(kurtosis < 0, FLAT_WORTH, HEAVY_WORTH)
        best = np.argmax(skewness**2 + worth * kurtosis**2)
        upper = along[:, best] > 0
        halves += [members * upper, members * ~upper]
    return np.array(halves)

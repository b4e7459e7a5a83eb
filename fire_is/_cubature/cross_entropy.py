"""One step of the cross-entropy method, for the Gaussians on an event.

It makes only those changes that stand out from the noise of the weighted hits, so that
it serves in many dimensions.
"""

from dataclasses import replace

import numpy as np

from fire_is._cubature.components import Component, ScoreGaussian, log_densities
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import (
    kish_size,
    log_sum_exp,
    truncated,
    weighted_moments,
)

SHARE_UPDATES = 10  # So many steps of EM settle the mixture's shares.
FEWEST_TO_REFIT = 10  # A Gaussian with fewer effective points stays as it is.
EDGE_MARGIN = 1.1  # Noise takes an eigenvalue a little beyond its asymptotic range.
SURE_LEVEL = 2.0  # The mean eigenvalue changes if it is so many errors from 1.
VARIANCE_CHANGES = (0.1, 4.0)  # One step changes a variance by no more.


def refitted(
    ways: list[ScoreGaussian], fixed: list[Component], x: Array, log_weights: Array
) -> tuple[list[ScoreGaussian], Array]:
    """Take a step of EM on the weighted (n, d) hits.

    Return the new Gaussians and their shares, beside the `fixed` components.
    """
    weights = truncated(log_weights, int(np.sqrt(len(x))))
    guards = [replace(way, widths=np.maximum(way.widths, 1)) for way in ways]
    logs = log_densities([*guards, *fixed], x)
    shares = np.full(len(logs), 1 / len(logs))
    for _ in range(SHARE_UPDATES):
        joint = logs + np.log(shares + TINY)[:, None]
        members = np.exp(joint - log_sum_exp(joint)) * weights
        shares = members.sum(axis=1)
    mapped = {scores: scores.forward(x)[0] for scores in {way.scores for way in ways}}
    moved = [
        _moved(way, mapped[way.scores], own)
        for way, own in zip(ways, members, strict=False)
    ]
    return moved, shares[: len(ways)]


def _moved(way: ScoreGaussian, scores: Array, weights: Array) -> ScoreGaussian:
    """Move a Gaussian toward the moments of weighted scores, as far as they are sure.

    The mean shrinks as in James and Stein's estimator. Eigenvalues of the covariance
    are made equal within the range that Marchenko and Pastur give for noise.
    """
    if not weights.sum() > TINY:
        return way
    weights, d = weights / weights.sum(), scores.shape[1]
    if (size := kish_size(weights)) < FEWEST_TO_REFIT:
        return way
    shift, covariance = weighted_moments(way.whitened(scores), weights)
    shift *= max(1 - np.trace(covariance) / size / (shift @ shift + TINY), 0)
    variances, vectors = np.linalg.eigh(covariance)
    reach = EDGE_MARGIN * np.sqrt(d / size)
    level = variances.mean()
    level = level if abs(level - 1) > SURE_LEVEL * np.sqrt(2 / d / size) else 1
    is_noise = np.abs(np.sqrt(np.abs(variances) / level) - 1) < reach
    variances = np.where(is_noise, level, variances).clip(*VARIANCE_CHANGES)
    assert way.axes is not None
    factor = way.axes * way.widths
    axes, widths, _ = np.linalg.svd(factor @ vectors * np.sqrt(variances))
    order = np.argsort(-np.abs(np.log(widths)))
    mean = way.mean + factor @ shift
    return ScoreGaussian(way.scores, widths[order], mean, axes[:, order])

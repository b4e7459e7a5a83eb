"""Learning a constraint that the user did not declare, so that few evaluations fall beyond it."""

from dataclasses import replace

import numpy as np

from fire_is._correct.approximation import Approximation
from fire_is._correct.sample import Sample
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.support import fit_support
from fire_is._numerics.weights import normalised, subsample

LEAST_MASS_OUTSIDE = 0.002  # of the flows, for a wall to be worth learning
FITTING_POINTS = 3000
FARTHEST_POINT = 12.0  # nats of weight below the typical point


def with_support(known: Approximation, sample: Sample, rng: np.random.Generator, resampled: bool = False) -> Approximation:
    """With `resampled`, from a bootstrap sample of the points, to show how well the walls are known."""
    is_zero = sample.is_zero
    if is_zero.sum() < 3 or (~is_zero).sum() < 2 * sample.x.shape[1] + 5:
        return known
    log_weights = log_sum_exp(known.log_by_mode(sample)) - sample.log_sampler
    if normalised(log_weights) @ is_zero < LEAST_MASS_OUTSIDE:
        return replace(known, support=None)
    near = np.flatnonzero(log_weights > np.quantile(log_weights[~is_zero], 0.75) - FARTHEST_POINT)
    priority = np.where(is_zero[near], 1 / is_zero.sum(), 1 / (~is_zero).sum())
    if known.support is not None:
        # Points close to the wall, or on its wrong side, say the most about it.
        doubts = np.abs(np.exp(known.support.loosened().log_chance(sample.x[near])) - ~is_zero[near])
        priority = priority + 4 * doubts / doubts.sum()
    chosen = near[subsample(priority, FITTING_POINTS, rng)[0]]
    if resampled:
        chosen = rng.choice(chosen, len(chosen))
    if (~is_zero[chosen]).sum() < sample.x.shape[1] + 2 or is_zero[chosen].sum() < 3:
        return known
    return replace(known, support=fit_support(sample.x[chosen], ~is_zero[chosen], rng))

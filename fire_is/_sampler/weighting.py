"""Weights for points from a known proposal p, sharpened by the Fredholm solve.

The importance weights r/p for a fitted density r are tilted, until they give r's own
mean of every feature. The ratio q/r then carries them to the target q. So r is a
control variate, and of the sampling noise little but that of q/r is left.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._balance.balancing import (
    BalancedWeights,
    BalancingProblem,
    balance_weights,
)
from fire_is._balance.basis import Purpose
from fire_is._balance.points import Standardiser
from fire_is._balance.reference import (
    ReplicatedSample,
    reference_of,
    sobol_replicates,
)
from fire_is._density.flow_mixture import FlowMixture
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised
from fire_is._trust.error_model import ErrorModel
from fire_is._trust.error_terms import unseen_tail
from fire_is._trust.judge import Comparison, judge, judge_balanced
from fire_is._trust.solution import Solution

NO_WEIGHT = 25.0  # Points so many nats below the heaviest are left out.
FEWEST_TO_BALANCE = 5  # Balancing needs so many effective points for each parameter.
REFERENCE_PER_POINT = 4  # With so many Sobol points of r, their error adds a tenth.
# A density that gives fewer lies outside its own support.
FEWEST_REFERENCE_POINTS = 1000


@dataclass(frozen=True, eq=False)
class WeightedPoints:
    """A solution for the `kept` points of a sample, and its balancing if it had one."""

    kept: Array
    solution: Solution
    balanced: BalancedWeights | None = None
    standardiser: Standardiser | None = None


def weigh_sample(
    route: str, sample: ReplicatedSample, density: FlowMixture, rng: np.random.Generator
) -> WeightedPoints:
    """Weight a sample for its target, with the fitted `density` as a control variate.

    Where that would not help, the weights are plain importance weights. They are still
    tested against the density, unless it is too far from the target to say anything.
    """
    values = sample.values
    log_fit = density.log_density(values)
    log_fit_weights = log_fit - values.log_sampler
    fit_weights, weights = normalised(log_fit_weights), normalised(values.log_weights)
    # A control that is farther from the target than zero is would only add noise.
    if not np.sum((weights - fit_weights) ** 2) < weights @ weights:
        return _plain(route, sample, _kept(sample, weights))
    sobol = sobol_replicates(density, REFERENCE_PER_POINT * kish_size(weights), rng)
    if len(sobol.values) < FEWEST_REFERENCE_POINTS:
        return _plain(route, sample, _kept(sample, weights))

    kept = _kept(sample, weights, fit_weights)
    log_mass = np.maximum(log_fit_weights[kept], log_fit_weights.max() - 2 * NO_WEIGHT)
    mass = normalised(log_mass)
    standardiser = Standardiser(density, sobol.values)
    points = standardiser(values.x[kept], log_fit[kept])
    reference = reference_of(sobol, standardiser)
    fewest = FEWEST_TO_BALANCE * (values.dimension + 2)
    # r could pass through fewer points, and so hide its own error.
    if route == "proposal":
        fewest = max(fewest, density.parameters)
    if kish_size(fit_weights) >= fewest:
        cell, grid = sample.replicate[kept], (1, sample.count)
        problem = BalancingProblem(points, mass, cell, grid, reference)
        balanced = balance_weights(problem, Purpose.QUANTILES, rng)
        log_ratios = values.log_weights[kept] - log_mass
        solution = judge_balanced(route, balanced, log_ratios, rng)
        # Where q far exceeds r, a tilt that suits r can ruin the weights for q.
        if kish_size(solution.weights) >= kish_size(weights) / 2:
            solution = solution.noting(pareto_k=smooth_tail(values.log_weights)[1])
            return WeightedPoints(kept, solution, balanced, standardiser)
    comparison = Comparison(reference, points, np.arange(len(kept)), mass, rng)
    return _plain(route, sample, kept, comparison)


def _plain(
    route: str,
    sample: ReplicatedSample,
    kept: Array,
    comparison: Comparison | None = None,
) -> WeightedPoints:
    """Give plain importance weights to the `kept` points, and judge them."""
    log_weights = sample.values.log_weights
    weights, cell = normalised(log_weights[kept]), sample.replicate[kept]
    # The points of no weight are gone, but how many fell to each replicate is still
    # part of the evidence's error.
    counts = np.bincount(cell)
    base = 1 / (counts[cell] * np.count_nonzero(counts))
    pareto_k = smooth_tail(log_weights)[1]
    tail = unseen_tail(base, weights, pareto_k)
    errors = ErrorModel(cell, (1, sample.count), base, (tail,))
    x, log_evidence = sample.values.x[kept], float(log_sum_exp(log_weights))
    return WeightedPoints(
        kept, judge(route, x, weights, log_evidence, errors, pareto_k, comparison)
    )


def _kept(sample: ReplicatedSample, *weightings: Array) -> Array:
    """Return the indices of the points that a weighting needs, sorted by replicate."""
    relative = np.max([weights / weights.max() for weights in weightings], axis=0)
    kept = np.flatnonzero(relative > np.exp(-NO_WEIGHT))
    return kept[np.argsort(sample.replicate[kept], kind="stable")]

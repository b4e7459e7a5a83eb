"""Weights for points of a known density p, sharpened by the Fredholm solve.

Their weights r/p are tilted until they give the fitted density r's own mean of every
feature, and the exact ratio q/r then carries them to the target. Of the sampling noise,
little but that of q/r is left.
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
    FEWEST_SOBOL_POINTS,
    ReplicatedSample,
    reference_of,
    sobol_replicates,
)
from fire_is._density.flow_mixture import FlowMixture
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised
from fire_is._trust.error_model import ErrorModel
from fire_is._trust.judge import judge
from fire_is._trust.solution import Findings, Solution

NO_WEIGHT = 25.0  # nats below the heaviest point
UNCONTROLLED = 3.0  # nats by which q exceeds r, where a tilt for r may ruin q's weights
FEWEST_TO_BALANCE = 5  # effective points for each parameter
FREE_PER_POINT = 4  # points of r's reference, whose error then adds a tenth


@dataclass(frozen=True, eq=False)
class Weighted:
    kept: Array  # the points of the sample that the solution's weights belong to
    solution: Solution
    balanced: BalancedWeights | None = None  # None for plain importance weights
    standardiser: Standardiser | None = None


def weigh_sample(
    route: str, sample: ReplicatedSample, density: FlowMixture, rng: np.random.Generator
) -> Weighted:
    """Plain importance weights stand in where the `density` is too poor to help."""
    values = sample.values
    plain = _plain(route, sample)
    log_fit = density.log_density(values)
    log_held = log_fit - values.log_sampler
    held, weights = normalised(log_held), normalised(values.log_weights)
    # A control that is farther from the target than zero is would only add noise.
    helps = np.sum((weights - held) ** 2) < weights @ weights
    fewest = FEWEST_TO_BALANCE * (values.dimension + 2)
    if route == "proposal":  # r could pass through fewer, and so hide its own error
        fewest = max(fewest, density.parameters)
    if not helps or kish_size(held) < fewest:
        return plain

    relative = np.maximum(held / held.max(), weights / weights.max())
    kept = _by_set(sample, relative > np.exp(-NO_WEIGHT))
    log_held = np.maximum(log_held[kept], log_held.max() - 2 * NO_WEIGHT)
    free = sobol_replicates(density, FREE_PER_POINT * kish_size(weights), rng)
    if len(free.values) < FEWEST_SOBOL_POINTS:
        return plain
    standardiser = Standardiser(density, free.values)
    equation = BalancingProblem(
        standardiser(values.x[kept], log_fit[kept]),
        normalised(log_held),
        sample.replicate[kept],
        (1, sample.count),
        reference_of(free, standardiser),
    )
    balanced = balance_weights(equation, Purpose.QUANTILES, rng)
    log_ratios = values.log_weights[kept] - log_held
    tilts = np.log(balanced.weights + TINY) - np.log(equation.mass)
    log_ratios -= np.where(log_ratios > UNCONTROLLED, tilts - tilts.clip(-1, 1), 0)
    solution = judge(route, balanced, log_ratios, rng)
    beyond = solution.findings.mass_beyond_reach
    if kish_size(solution.weights) < kish_size(weights) / 2:
        return Weighted(plain.kept, plain.solution.noting(mass_beyond_reach=beyond))
    solution = solution.noting(pareto_k=plain.solution.findings.pareto_k)
    return Weighted(kept, solution, balanced, standardiser)


def _plain(route: str, sample: ReplicatedSample) -> Weighted:
    log_weights = sample.values.log_weights
    kept = _by_set(sample, log_weights >= log_weights.max() - NO_WEIGHT)
    weights, cell = normalised(log_weights[kept]), sample.replicate[kept]
    # The points of no weight are gone, but how many fell to each set is still part of
    # the evidence's error.
    counts = np.bincount(cell)
    base = 1 / (counts[cell] * np.count_nonzero(counts))
    errors = ErrorModel(cell, (1, sample.count), base)
    pareto_k = smooth_tail(log_weights)[1]
    findings = Findings.of(route, sample.values.x[kept], weights, pareto_k)
    log_evidence = float(log_sum_exp(log_weights))
    return Weighted(kept, Solution(weights, log_evidence, errors, findings))


def _by_set(sample: ReplicatedSample, chosen: Array) -> Array:
    """The indices of the `chosen` points, one set after another."""
    kept = np.flatnonzero(chosen)
    return kept[np.argsort(sample.replicate[kept], kind="stable")]

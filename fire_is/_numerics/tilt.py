"""The exponential tilt that solves the regularised Fredholm equation.

With features φ centred on their integrals under the target, the equation Σ v φ + Λθ = 0 for v ∝ mass · exp(θ·φ) is
the optimality condition of the convex function log Σ mass · exp(θ·φ) + θᵀΛθ / 2.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.linear import RidgeSystem, weighted_gram
from fire_is._numerics.weights import normalised

FeatureBlocks = Callable[[], Iterable[tuple[slice, Array]]]  # each call is one pass over (rows, (m, rows) features)
STEPS_PER_HESSIAN = 7
ROUNDING = 2e-6  # of the objective, from single precision


@dataclass(frozen=True)
class Tilt:
    theta: Array
    objective: float
    gradient: Array
    log_weights: Array  # normalised
    block_sums: Array  # (blocks, m) of the weighted features


def solve_tilt(
    blocks: FeatureBlocks,
    log_mass: Array,
    penalty: Array,
    start: Array,
    sample: tuple[Array, Array],
    tolerance: float,
    most_passes: int,
) -> Tilt:
    """L-BFGS, preconditioned by the Hessian on a `sample` of (features, log mass), to a small Newton decrement."""
    state = evaluate_tilt(blocks, log_mass, penalty, start)
    history: list[tuple[Array, Array]] = []
    passes, age = 1, STEPS_PER_HESSIAN
    while passes < most_passes:
        if age >= STEPS_PER_HESSIAN:
            system, history, age = _hessian(*sample, state.theta, penalty), [], 0
        step = -_precondition(state.gradient, history, system)
        decrement = -step @ state.gradient
        if decrement < tolerance:
            break
        length = min(1.0, 1.5 / np.sqrt(decrement))
        while True:
            trial, passes = evaluate_tilt(blocks, log_mass, penalty, state.theta + length * step), passes + 1
            if trial.objective <= state.objective - 0.05 * length * decrement + ROUNDING:
                break
            length, age = length / 4, age + 2
            if length < 1e-9:
                return state
        moved, turned = trial.theta - state.theta, trial.gradient - state.gradient
        if moved @ turned > 0:
            history.append((moved, turned))
        state, age = trial, age + (1 if decrement < 1 else 3)
    return state


def evaluate_tilt(blocks: FeatureBlocks, log_mass: Array, penalty: Array, theta: Array) -> Tilt:
    single, log_weights = theta.astype(np.float32), log_mass.copy()
    tops, totals, sums = [], [], []
    for rows, features in blocks():
        log_weights[rows] += single @ features
        tops.append(log_weights[rows].max())
        weights = np.exp(np.maximum(log_weights[rows] - tops[-1], -45))
        totals.append(weights.sum())
        sums.append(features @ weights.astype(np.float32))
    scales = np.exp(np.array(tops) - max(tops))
    total = scales @ totals
    log_total = float(max(tops) + np.log(total))
    block_sums = np.array(sums) * (scales / total)[:, None]
    gradient = block_sums.sum(axis=0) + penalty * theta
    return Tilt(theta, log_total + 0.5 * float(penalty @ theta**2), gradient, log_weights - log_total, block_sums)


def _hessian(features: Array, log_mass: Array, theta: Array, penalty: Array) -> RidgeSystem:
    weights = normalised(log_mass + theta.astype(np.float32) @ features)
    mean = features @ weights.astype(np.float32)
    return RidgeSystem(weighted_gram(features - mean[:, None], weights), penalty)


def _precondition(gradient: Array, history: list[tuple[Array, Array]], system: RidgeSystem) -> Array:
    """The two-loop recursion."""
    direction, shares = gradient.copy(), []
    for moved, turned in reversed(history):
        shares.append(moved @ direction / (moved @ turned))
        direction -= shares[-1] * turned
    direction = system.solve(direction)
    for (moved, turned), share in zip(history, reversed(shares), strict=True):
        direction += (share - turned @ direction / (moved @ turned)) * moved
    return direction

"""The exponential tilt that solves the regularised Fredholm equation.

With features φ centred on their integrals under the target, the equation Σ v φ + Λθ = 0
for v ∝ mass · exp(θ·φ) is the optimality condition of the convex function
log Σ mass · exp(θ·φ) + θᵀΛθ / 2. This is the dual of entropy balancing,
https://doi.org/10.1093/pan/mpr025.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.linear import RidgeSystem, weighted_gram
from fire_is._numerics.weights import normalised

# A call starts a pass, which yields slices of the rows with their (m, rows) features.
BlockSource = Callable[[], Iterable[tuple[slice, Array]]]
STEPS_PER_HESSIAN = 7  # A new Hessian costs several passes.
# The Hessian goes stale faster far from the optimum, and after a failed step. Those
# count as so many steps.
FAR_STEP_AGE = 3
RETREAT_AGE = 2
QUICK_FALL = 1 / 4  # While the decrement falls to this share, the Hessian does not age.
LONGEST_STEP = 1.5  # The Hessian is a fair model within this distance, in its own norm.
SHORTEST_STEP = 1e-9  # A smaller share of the full step is only rounding.
RETREAT = 4  # A failed step is shortened by this factor.
# Armijo's condition asks for this share of what the slope promises.
SUFFICIENT_DECREASE = 0.05
ROUNDING = 2e-6  # Single precision leaves this much noise in the objective.
# It keeps single-precision products clear of subnormal numbers.
LOWEST_LOG_WEIGHT = -45
NO_CUTS = np.zeros(0, int)


@dataclass(frozen=True)
class Tilt:
    """The objective, its gradient and the weights, at some coefficients θ."""

    theta: Array
    objective: float
    gradient: Array
    log_weights: Array  # They are normalised.
    piece_sums: Array  # It holds the (pieces, m) sums of the weighted features.


def solve_tilt(
    blocks: BlockSource,
    log_mass: Array,
    penalty: Array,
    start: Array,
    sample: tuple[Array, Array],
    tolerance: float,
    most_passes: int,
    cuts: Array = NO_CUTS,
) -> Tilt:
    """Minimise the objective from `start`, until the Newton decrement is `tolerance`.

    The method is L-BFGS (https://doi.org/10.1007/BF01589116). It is preconditioned by
    the Hessian on a `sample` of (m, s) features and their (s,) log masses. `log_mass`
    has shape (n,), and `penalty` and `start` have shape (m,). `cuts` is as for
    `evaluate_tilt`.
    """
    state = evaluate_tilt(blocks, log_mass, penalty, start, cuts)
    history: list[tuple[Array, Array]] = []
    passes = 1
    age, earlier = STEPS_PER_HESSIAN, 0.0
    while passes < most_passes:
        if age >= STEPS_PER_HESSIAN:
            system = _hessian(*sample, state.theta, penalty)
            history = []
            age = 0
        step = -_precondition(state.gradient, history, system)
        decrement = -step @ state.gradient
        if decrement < tolerance:
            break
        length = min(1.0, LONGEST_STEP / np.sqrt(decrement))
        while True:
            theta = state.theta + length * step
            trial = evaluate_tilt(blocks, log_mass, penalty, theta, cuts)
            passes += 1
            wanted = state.objective - SUFFICIENT_DECREASE * length * decrement
            if trial.objective <= wanted + ROUNDING:
                break
            length /= RETREAT
            age += RETREAT_AGE
            if length < SHORTEST_STEP:
                return state
        step_taken = trial.theta - state.theta
        gradient_change = trial.gradient - state.gradient
        if step_taken @ gradient_change > 0:
            history.append((step_taken, gradient_change))
        state = trial
        is_quick = decrement < QUICK_FALL * earlier
        age += FAR_STEP_AGE if decrement >= 1 else int(not is_quick)
        earlier = float(decrement)
    return state


def evaluate_tilt(
    blocks: BlockSource,
    log_mass: Array,
    penalty: Array,
    theta: Array,
    cuts: Array = NO_CUTS,
) -> Tilt:
    """Evaluate the objective and its gradient at `theta`, in one pass over the rows.

    The features are summed in pieces. One starts with each block, and at each of the
    ascending rows `cuts`.
    """
    single = theta.astype(np.float32)
    log_weights = log_mass.copy()
    tops, totals, sums = [], [], []
    for rows, features in blocks():
        own, first = log_weights[rows], rows.start or 0
        own += single @ features
        top = own.max()
        weights = np.exp(np.maximum(own - top, LOWEST_LOG_WEIGHT))
        inside = cuts[slice(*cuts.searchsorted([first + 1, first + len(own)]))] - first
        tops += [top] * (len(inside) + 1)
        totals += [weights.sum()] + [0.0] * len(inside)
        weights = weights.astype(np.float32)
        for start, stop in pairwise([0, *inside.tolist(), len(own)]):
            sums.append(features[:, start:stop] @ weights[start:stop])
    scales = np.exp(np.array(tops) - max(tops))
    total = scales @ totals
    log_total = float(max(tops) + np.log(total))
    piece_sums = np.array(sums) * (scales / total)[:, None]
    gradient = piece_sums.sum(axis=0) + penalty * theta
    objective = log_total + 0.5 * float(penalty @ theta**2)
    log_weights -= log_total
    return Tilt(theta, objective, gradient, log_weights, piece_sums)


def _hessian(
    features: Array, log_mass: Array, theta: Array, penalty: Array
) -> RidgeSystem:
    """Factor the Hessian, which is the weighted covariance of the features plus Λ."""
    weights = normalised(log_mass + theta.astype(np.float32) @ features)
    mean = features @ weights.astype(np.float32)
    return RidgeSystem(weighted_gram(features, weights, mean), penalty)


def _precondition(
    gradient: Array, history: list[tuple[Array, Array]], system: RidgeSystem
) -> Array:
    """Multiply the gradient by L-BFGS's inverse Hessian, by the two-loop recursion."""
    direction = gradient.copy()
    shares = []
    for step_taken, gradient_change in reversed(history):
        shares.append(step_taken @ direction / (step_taken @ gradient_change))
        direction -= shares[-1] * gradient_change
    direction = system.solve(direction)
    for (step_taken, gradient_change), share in zip(
        history, reversed(shares), strict=True
    ):
        direction += (
            share - gradient_change @ direction / (step_taken @ gradient_change)
        ) * step_taken
    return direction

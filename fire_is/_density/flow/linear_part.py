"""Fitting a large matrix of a flow: diagonal, low-rank or full, as the points allow.

A Gauss–Newton step on all d² entries would cost d⁶. But in the flow's own coordinates
their effects are nearly orthogonal, so conjugate gradients find the step in a few
passes of n d². Held-out points then say how much of it to take. If they take none, only
the flow's scales move, which is a diagonal fit.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, cg

from fire_is._density.flow.fitted_flow import MOST_DENSE_DIMENSIONS, Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.losses import DivergenceLoss
from fire_is._numerics.arrays import Array

# With fewer points than entries, only the exact posterior of the dense step makes use
# of them. Up to here, that step takes under a tenth of a second.
MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS = 50
HELD_OUT_ONE_IN = 8  # points; the fit hardly misses them
MOST_PASSES = 25  # with three points for each entry, the error halves in every pass
PASS_TOLERANCE = 1e-3  # of the gradient; the next fit goes on from there
ENTRY_SD = 0.1  # of the prior on the step's entries, which only rotations feel
RANK_SHARES = (1 / 64, 1 / 8, 1.0)  # of d, that are tried
# Of the step. Half of a noisy one averages it with the last, and twice a low-rank one
# makes up for what too few points could not pin down.
LENGTHS = (0.5, 1.0, 2.0)
PRECISION_RANGE = (0.1, 100.0)  # of the change along an axis, in one step


def fits_matrix_apart(dimension: int, points: int) -> bool:
    """Whether `fit_linear_part` fits the matrix, and not the Gauss–Newton steps."""
    if (
        dimension <= MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
        and points < 1.5 * dimension**2
    ):
        return False
    return dimension > MOST_DENSE_DIMENSIONS


def fit_linear_part(fit: Fit, loss: DivergenceLoss) -> tuple[Fit, DivergenceLoss]:
    """The fit with a better matrix and offset, and the loss on the held-out points."""
    is_held_out = loss.rows % HELD_OUT_ONE_IN == 0
    if is_held_out.all() or np.isinf(loss.log_target[is_held_out]).all():
        return fit, loss
    held_out = loss[is_held_out]
    stretch, turn, shift = _step(fit, loss[~is_held_out])
    if not np.isfinite(stretch).all():
        return fit, held_out
    changes, axes = np.linalg.eigh(stretch)
    ranks = np.argsort(np.argsort(-np.abs(changes)))
    flows = [fit.flow]
    for length in LENGTHS:
        for share in RANK_SHARES:
            kept = length * changes * (ranks < share * len(ranks))
            flows.append(_moved(fit.flow, kept, axes, min(length, 1) * shift))
        flows.append(_turned(flows[-1], length * turn))
    states = [held_out.assess(f.log_density(held_out.x), fit.log_mass) for f in flows]
    best = int(np.nanargmin([state.loss for state in states]))
    return replace(fit, flow=flows[best], log_mass=states[best].log_mass), held_out


def _step(fit: Fit, loss: DivergenceLoss) -> tuple[Array, Array, Array]:
    """The S, A and b of the best change y ↦ y + (S + A) y + b after the matrix.

    S is symmetric, and stretches. A is antisymmetric, and turns.
    """
    d = fit.flow.dimension
    state = loss.assess(fit.flow.log_density(loss.x), fit.log_mass)
    weights = state.own_weights
    y, score = Jacobian(fit.flow, loss.x).after_matrix()
    y = np.vstack([y, np.ones(len(weights))]).astype(np.float32)
    score = score.astype(np.float32)

    def pulls_of(effects: Array) -> Array:
        # The mass is fitted too, so what is common to all points has no pull.
        pulls = effects - weights * effects.sum() / weights.sum()
        return ((score * pulls.astype(np.float32)) @ y.T).astype(np.float64)

    ridge = (state.spread / ENTRY_SD) ** 2 + 1e-6 * weights.sum()

    def curvature(flat: Array) -> Array:
        change = flat.reshape(d, d + 1).astype(np.float32)
        effects = np.einsum("dn,dn->n", score, change @ y)
        return pulls_of(weights * effects).ravel() + ridge * flat

    # A turn matters only as far as the flow is not Gaussian, so it needs longer steps.
    turning = np.sum((score + y[:d]) ** 2 @ weights) / d

    def precondition(flat: Array) -> Array:
        change = flat.reshape(d, d + 1) / (2 * weights.sum() + ridge)
        turn = (change[:, :d] - change[:, :d].T) / 2
        change[:, :d] += turn * ((2 * weights.sum() + ridge) / (turning + ridge) - 1)
        return change.ravel()

    shape = (d * (d + 1),) * 2
    step, _ = cg(
        LinearOperator(shape, curvature, dtype=np.float64),
        pulls_of(state.weights * state.shares * state.residuals).ravel(),
        rtol=PASS_TOLERANCE,
        maxiter=MOST_PASSES,
        M=LinearOperator(shape, precondition, dtype=np.float64),
    )
    square, shift = np.split(step.reshape(d, d + 1), [d], axis=1)
    return (square + square.T) / 2, (square - square.T) / 2, shift[:, 0]


def _moved(flow: Flow, changes: Array, axes: Array, shift: Array) -> Flow:
    """Stretched along the (d, d) `axes`, as would be exact for a Gaussian."""
    precisions = np.clip(1 + 2 * changes, *PRECISION_RANGE)
    root = (axes * np.sqrt(precisions)) @ axes.T
    centre = -(axes / precisions) @ (axes.T @ shift)
    offset = flow.offset + np.linalg.solve(flow.matrix, centre)
    return replace(flow, offset=offset, matrix=root @ flow.matrix)


def _turned(flow: Flow, turn: Array) -> Flow:
    return replace(flow, matrix=expm(turn) @ flow.matrix)

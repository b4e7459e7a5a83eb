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
HELD_OUT_ONE_IN = 8  # The fit hardly misses one point in so many.
MOST_PASSES = 25  # With three points for each entry, the error halves in every pass.
PASS_TOLERANCE = 1e-3  # The next fit goes on from this share of the gradient.
ENTRY_SD = 0.1  # Only rotations feel this prior on the step's entries.
RANK_SHARES = (1 / 64, 1 / 8, 1.0)  # Steps are tried whose rank is these shares of d.
# These multiples of a step are tried. Half of a noisy one averages it with the last,
# and twice a low-rank one makes up for what too few points could not pin down.
LENGTHS = (0.5, 1.0, 2.0)
# One step multiplies the precision along an axis by a factor in this range.
PRECISION_RANGE = (0.1, 100.0)


def fits_matrix_apart(dimension: int, points: int) -> bool:
    """Return whether `fit_linear_part` fits the matrix, in place of Gauss–Newton."""
    if (
        dimension <= MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
        and points < 1.5 * dimension**2
    ):
        return False
    return dimension > MOST_DENSE_DIMENSIONS


def fit_linear_part(fit: Fit, loss: DivergenceLoss) -> tuple[Fit, DivergenceLoss]:
    """Improve the matrix and offset, and return the fit with the held-out loss."""
    is_held_out = loss.rows % HELD_OUT_ONE_IN == 0
    if is_held_out.all() or np.isinf(loss.log_target[is_held_out]).all():
        return fit, loss
    held_out = loss[is_held_out]
    stretch, rotation, shift = _step(fit, loss[~is_held_out])
    if not np.isfinite(stretch).all():
        return fit, held_out
    changes, axes = np.linalg.eigh(stretch)
    ranks = np.argsort(np.argsort(-np.abs(changes)))
    flows = [fit.flow]
    for length in LENGTHS:
        for share in RANK_SHARES:
            kept = length * changes * (ranks < share * len(ranks))
            flows.append(_stretched(fit.flow, kept, axes, min(length, 1) * shift))
        flows.append(_rotated(flows[-1], length * rotation))
    assessments = [
        held_out.assess(f.log_density(held_out.x), fit.log_mass) for f in flows
    ]
    best = int(np.nanargmin([assessment.loss for assessment in assessments]))
    return replace(fit, flow=flows[best], log_mass=assessments[best].log_mass), held_out


def _step(fit: Fit, loss: DivergenceLoss) -> tuple[Array, Array, Array]:
    """Return S, A and b of the best change y ↦ y + (S + A) y + b after the matrix.

    S is symmetric, and stretches. A is antisymmetric, and rotates.
    """
    d = fit.flow.dimension
    jacobian = Jacobian(fit.flow, loss.x)
    assessment = loss.assess(jacobian.log_density(), fit.log_mass)
    weights = assessment.own_weights
    y, score = jacobian.after_matrix()
    y = np.vstack([y, np.ones(len(weights))]).astype(np.float32)
    score = score.astype(np.float32)

    def gradient_of(effects: Array) -> Array:
        """Multiply (n,) weighted effects by the transposed Jacobian of a change."""
        # The mass is fitted too, so what is common to all points is taken out.
        centred = effects - weights * effects.sum() / weights.sum()
        return ((score * centred.astype(np.float32)) @ y.T).astype(np.float64)

    ridge = (assessment.spread / ENTRY_SD) ** 2 + 1e-6 * weights.sum()

    def curvature(flat: Array) -> Array:
        """Multiply a change by the Gauss–Newton Hessian."""
        change = flat.reshape(d, d + 1).astype(np.float32)
        effects = np.einsum("dn,dn->n", score, change @ y)
        return gradient_of(weights * effects).ravel() + ridge * flat

    # A rotation matters only where the flow is not Gaussian, so it needs longer steps.
    non_normality = np.sum((score + y[:d]) ** 2 @ weights) / d

    def precondition(flat: Array) -> Array:
        """Multiply by a rough inverse of that Hessian."""
        change = flat.reshape(d, d + 1) / (2 * weights.sum() + ridge)
        rotation = (change[:, :d] - change[:, :d].T) / 2
        change[:, :d] += rotation * (
            (2 * weights.sum() + ridge) / (non_normality + ridge) - 1
        )
        return change.ravel()

    shape = (d * (d + 1),) * 2
    step, _ = cg(
        LinearOperator(shape, curvature, dtype=np.float64),
        gradient_of(
            assessment.weights * assessment.shares * assessment.residuals
        ).ravel(),
        rtol=PASS_TOLERANCE,
        maxiter=MOST_PASSES,
        M=LinearOperator(shape, precondition, dtype=np.float64),
    )
    square, shift = np.split(step.reshape(d, d + 1), [d], axis=1)
    return (square + square.T) / 2, (square - square.T) / 2, shift[:, 0]


def _stretched(flow: Flow, changes: Array, axes: Array, shift: Array) -> Flow:
    """Stretch and shift the flow along the `axes`, as is exact for a Gaussian."""
    precisions = np.clip(1 + 2 * changes, *PRECISION_RANGE)
    root = (axes * np.sqrt(precisions)) @ axes.T
    centre = -(axes / precisions) @ (axes.T @ shift)
    offset = flow.offset + np.linalg.solve(flow.matrix, centre)
    return replace(flow, offset=offset, matrix=root @ flow.matrix)


def _rotated(flow: Flow, rotation: Array) -> Flow:
    """Rotate the flow's whitened coordinates by an antisymmetric generator."""
    return replace(flow, matrix=expm(rotation) @ flow.matrix)

"""The error terms that a fitted density r brings, by missing the target q."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from fire_is._balance.balancing import BalancedWeights
from fire_is._balance.feature_blocks import BLOCK_ROWS
from fire_is._balance.points import Points
from fire_is._density.flow.linearisation import LEAST_LEFT, Linearisation
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.mode_loss import focused, loss_of_mode
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import (
    kish_size,
    log_sum_exp,
    truncated,
    weighted_quantiles,
)
from fire_is._trust.error_model import FIT, UNREACHED, ErrorTerm
from fire_is._trust.error_terms import outermost

WIDEST_DETAIL = 10  # nats of gap, by which its detail has faded to nothing
SHORTFALL = 1.5  # nats by which q exceeds r, where r no longer stands for it
TELLING_GAP = 0.1  # nats at the last draws, at which the tails beyond may be all wrong
HEAVIER_BEYOND = 2.0  # a tail that outgrows r has more mass, and larger integrands
TAIL_SHARE = 0.05  # of r, where it is lowest
RANDOM_ERRORS = 24  # of a fit; their root mean square is then known to about 15%
LARGEST_CHANGE = 3.0  # nats; the linear model of the fit's uncertainty holds no farther


@dataclass(frozen=True, eq=False)
class FitResiduals:
    """log q/r at some points."""

    typical: float
    about_typical: Array
    detail: Array  # the same, fading to 0 where it is large
    misfit: float  # the standard deviation of the detail
    roughness: float  # the same of the gaps, cut off at a width where the detail fades

    @classmethod
    def of(cls, log_ratios: Array, weights: Array) -> "FitResiduals":
        """`weights` carry the points to q, at least roughly."""
        typical = float(weighted_quantiles(log_ratios, weights, np.array(0.5)))
        clipped = np.clip(log_ratios - typical, -WIDEST_DETAIL, WIDEST_DETAIL)
        detail = clipped * np.exp(-(clipped**2) / 2)
        both = np.column_stack([detail, clipped.clip(-SHORTFALL, SHORTFALL)])
        misfit, roughness = np.sqrt(weights @ (both - weights @ both) ** 2)
        return cls(typical, log_ratios - typical, detail, misfit, roughness)


def moved_mass(
    name: str, balanced: BalancedWeights, points: Points, changes: Array
) -> ErrorTerm:
    """A source for each row of (sources, len(points)) `changes` in the mass of r."""
    features = np.zeros((len(changes), balanced.basis.size))
    for part in row_blocks(len(points), BLOCK_ROWS):
        features += changes[:, part] @ balanced.features(points[part]).T
    return ErrorTerm(name, changes.sum(axis=1), features)


def overfitting(
    parameters: int, gaps: FitResiduals, held: Array, weights: Array
) -> ErrorTerm:
    """For points that r, and their own proposals, were fitted to.

    q/r is then too even there, and the weight too low where r misses. Akaike's bias has
    the mean leverage, parameters / points. The points that r misses have far more, and
    its root is what the tuning problems show. `held` is the points' weight under r.
    """
    leverage = np.sqrt(min(parameters / kish_size(weights), 1))
    lacking = leverage * (weights + held) * np.minimum(gaps.about_typical**2, 1) / 2
    return ErrorTerm(FIT, rows=np.arange(len(weights)), changes=lacking)


def unknown_detail(balanced: BalancedWeights, gaps: FitResiduals) -> ErrorTerm:
    """The draws' density may share all the detail of q/r or none; half was assumed."""
    changes = balanced.projection.effect_of(gaps.detail[balanced.sampled] / 2)
    return ErrorTerm(FIT, rows=balanced.sampled, changes=changes)


def stray_mass(balanced: BalancedWeights, share: float) -> ErrorTerm:
    """No point shows what r has too much of, or lacks, far out in its tails.

    That `share` of it is of the order of the squared misfit.
    """
    reference = balanced.problem.reference
    heights = reference.points.log_target
    edge = weighted_quantiles(heights, reference.weights, np.array(TAIL_SHARE))
    tail = np.flatnonzero(heights <= edge)
    mass = min(share, 1) * reference.weights[tail] / reference.weights[tail].sum()
    return moved_mass(FIT, balanced, reference.points[tail], mass[None])


def guessed_tails(
    balanced: BalancedWeights, gaps: FitResiduals, weights: Array
) -> tuple[ErrorTerm, ErrorTerm]:
    """Past the draws, r is no better than at the last of them.

    The first term is for mass that r has there, and the second for mass that it lacks.
    """
    draws, reference = balanced.problem.points, balanced.problem.reference
    is_known = np.isfinite(gaps.about_typical)
    last = outermost(np.where(is_known, -draws.log_target, -np.inf))
    doubt = min(np.abs(gaps.about_typical[last]).max() / TELLING_GAP, 1.0)
    is_past = reference.points.log_target < draws.log_target.min()
    is_past |= reference.points.log_fitted < draws.log_fitted.min()
    mass = doubt * reference.weights[None, is_past]
    outer = outermost(np.where(weights > 0, -draws.log_fitted, -np.inf))
    outer = np.union1d(outer, np.flatnonzero(gaps.about_typical > SHORTFALL))
    lacking = -HEAVIER_BEYOND * np.expm1(-np.maximum(gaps.about_typical[outer], 0))
    return (
        moved_mass(UNREACHED, balanced, reference.points[is_past], mass),
        ErrorTerm(UNREACHED, rows=outer, changes=weights[outer] * lacking),
    )


def unsure_walls(balanced: BalancedWeights, values: Values) -> ErrorTerm:
    """Past the last of the `values` that is not zero, r may lie behind a wall."""
    reference, inside = balanced.problem.reference, values.x[~values.is_zero]
    hull = np.column_stack([inside.min(axis=0), inside.max(axis=0)])
    past = ~is_interior(reference.points.x, hull)
    mass = reference.weights[None, past] / 2  # the wall may be anywhere in that gap
    return moved_mass(FIT, balanced, reference.points[past], mass)


def plausible_changes(
    density: FlowMixture, values: Values, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """How r may differ from q, given the `values` that it was fitted to.

    Returns
    -------
    of_parameters : ndarray, shape (sources, len(x))
        Relative changes of r at the points `x`, from Laplace's approximation to the
        posterior of its parameters.
    of_residuals : ndarray, shape (sources, len(values))
        Changes of mass at the `values`, from a wild bootstrap of the leave-one-out
        residuals. They hold what no flow can follow.
    """
    changes = np.zeros((RANDOM_ERRORS, len(x)))
    leverages = np.zeros(len(values))
    for index, shares in enumerate(softmax(density.log_by_mode(x), axis=0)):
        fit = density.modes[index].fit
        if (loss := loss_of_mode(density, index, values)) is None:
            changes += shares * rng.standard_normal((RANDOM_ERRORS, 1))
            continue
        loss = focused(loss, fit.active.sum(), rng)
        model = Linearisation.about(fit, loss)
        changes += shares * model.perturbations(x, RANDOM_ERRORS, rng)
        leverages[loss.rows] = np.maximum(leverages[loss.rows], model.leverages())
    log_fit = density.log_density(values)
    gaps = np.where(values.is_zero, 0, values.log_target - log_fit)
    held_out = gaps / np.maximum(1 - leverages, LEAST_LEFT)
    held = truncated(log_fit - values.log_sampler, 2)
    wanted = truncated(values.log_weights, 2)
    unfitted = (held + wanted) * np.abs(np.tanh(held_out / 2))
    signs = rng.choice([-1.0, 1.0], (RANDOM_ERRORS, len(values)))
    noise = signs * np.maximum(unfitted, np.abs(wanted - held)) / np.sqrt(RANDOM_ERRORS)
    of_parameters = np.nan_to_num(changes).clip(-LARGEST_CHANGE, LARGEST_CHANGE)
    # The fit is at a power below 1, so its mass is not quite that of the points.
    level = log_sum_exp(values.log_weights) - log_sum_exp(log_fit - values.log_sampler)
    bias = wanted - held + np.tanh(level) * held
    return of_parameters / np.sqrt(RANDOM_ERRORS), np.vstack([noise, bias])

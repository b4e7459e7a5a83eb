"""The terms of the standard error, in the order of docs/errors.md.

Here q is the target, and r is the density that was fitted to its values. Each function
returns an `ErrorTerm`, which perturbs the reference or the weights.
"""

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
from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._numerics.weights import (
    kish_size,
    log_sum_exp,
    truncated,
    weighted_quantiles,
)
from fire_is._trust.error_model import (
    FIT,
    REFERENCE,
    SAMPLING,
    TARGET_NOISE,
    UNREACHED,
    ErrorModel,
    ErrorTerm,
)

WIDEST_RESIDUAL = 10  # At so many nats, a damped residual has faded to nothing.
SHORTFALL = 1.5  # Where q exceeds r by so many nats, r no longer stands for it.
TAIL_SHARE = 0.05  # The tails of r are this share of its mass, where it is lowest.
RANDOM_ERRORS = 24  # The root mean square of so many is known to about 15%.
LARGEST_CHANGE = 3.0  # The linear model of a fit's uncertainty holds for so many nats.
OUTERMOST = 6  # So many draws stand for what lies beyond them.
TELLING_RESIDUAL = 0.1  # If r misses them by so many nats, its tails may be all wrong.
HEAVIER_BEYOND = 2.0  # A tail that outgrows r has more mass, and larger integrands.
# Student's t with 15 degrees of freedom adds this share to a variance.
LEAST_ALLOWANCE = 0.15
FEW_DRAWS = 20  # With so few independent draws, a variance is doubled.


@dataclass(frozen=True, eq=False)
class FitResiduals:
    """The residuals log q − log r at some points, in nats.

    Attributes
    ----------
    median, centred
        Their weighted median, and the residuals less that.
    damped
        The centred residuals u, times exp(−u²/2). They keep the fine detail of q that r
        lacks, and fade to zero where r misses altogether.
    damped_sd, clipped_sd
        The standard deviations of those, and of u when it is clipped at `SHORTFALL`.
    """

    median: float
    centred: Array
    damped: Array
    damped_sd: float
    clipped_sd: float

    @classmethod
    def of(cls, residuals: Array, weights: Array) -> "FitResiduals":
        """Summarise (n,) residuals, whose `weights` stand for q at least roughly."""
        median = float(weighted_quantiles(residuals, weights, np.array(0.5)))
        clipped = np.clip(residuals - median, -WIDEST_RESIDUAL, WIDEST_RESIDUAL)
        damped = clipped * np.exp(-(clipped**2) / 2)
        both = np.column_stack([damped, clipped.clip(-SHORTFALL, SHORTFALL)])
        damped_sd, clipped_sd = np.sqrt(weights @ (both - weights @ both) ** 2)
        return cls(median, residuals - median, damped, damped_sd, clipped_sd)


def moved_mass(
    name: str, balanced: BalancedWeights, points: Points, changes: Array
) -> ErrorTerm:
    """Return the shifts of the reference that come from adding mass at the `points`.

    `changes` is (shifts, len(points)), in shares of the reference's whole mass.
    """
    features = np.zeros((len(changes), balanced.basis.size))
    for part in row_blocks(len(points), BLOCK_ROWS):
        features += changes[:, part] @ balanced.features(points[part]).T
    return ErrorTerm(name, changes.sum(axis=1), features)


# These terms belong to the parts "sampling" and "reference".


def balanced_errors(balanced: BalancedWeights) -> ErrorModel:
    """Return the error model of balanced weights, with the reference's own error."""
    problem, reference = balanced.problem, balanced.problem.reference
    of_reference = ErrorTerm(
        REFERENCE,
        reference.log_mass_deviations,
        balanced.centre_deviations,
        dof=min(one.sample.count for one in reference.sums) - 1,
    )
    return ErrorModel(
        problem.cell,
        problem.grid,
        balanced.weights,
        (of_reference,),
        balanced.projection,
        members=balanced.sampled,
        slots=np.arange(len(balanced.sampled)),
    )


def nested_volumes(
    steps: Array, mass: Array, weights: Array, dimension: int
) -> ErrorTerm:
    """Return the error from the noise in nested sampling's own `mass`.

    `steps` gives each row's place in the run. Each step's log volume is off by about
    1 / (live points), and the errors add up (Higson et al.,
    https://doi.org/10.1214/17-BA1075). That tilts weight between the core and the
    outskirts. Estimated weights undo the tilt, but known ratios inherit it.
    """

    def spread(shares: Array) -> float:
        """Return the standard deviation of the steps under these weights."""
        return float(np.sqrt(shares @ (steps - shares @ steps) ** 2) + 1)

    order = np.argsort(steps)
    # A Gaussian posterior spans sqrt(d / 2) of log volume, at 1 / live points a step.
    live_points = max(spread(mass) / np.sqrt(dimension / 2), dimension + 1)
    # A step's error moves all the weight that comes after it.
    of_evidence = np.linalg.norm(np.cumsum((weights - mass)[order])) / live_points
    scores = (steps - weights @ steps) / spread(weights)
    of_scores = np.linalg.norm(np.cumsum((weights * scores)[order])) / live_points
    changes = weights * (of_evidence - of_scores * scores)
    return ErrorTerm(SAMPLING, rows=np.arange(len(weights)), changes=changes)


# These terms make up the part "fit".


def overfitting(
    parameters: int, residuals: FitResiduals, fit_weights: Array, weights: Array
) -> ErrorTerm:
    """Return the bias from weighting the very points that r was fitted to.

    q/r is then too even there, and the weight is too low where r misses. Akaike's bias
    would have the mean leverage, `parameters` / points. The points that r misses have
    far more, and its square root is what the tuning problems show. `fit_weights` are
    the points' importance weights for r, and `weights` those for q.
    """
    leverage = np.sqrt(min(parameters / kish_size(weights), 1))
    squares = np.minimum(residuals.centred**2, 1)
    # Where r far exceeds q, there is next to no weight that could be too low.
    fit_weights = np.minimum(fit_weights, np.exp(SHORTFALL) * weights)
    lacking = leverage * (weights + fit_weights) * squares / 2
    return ErrorTerm(FIT, rows=np.arange(len(weights)), changes=lacking)


def surrogate_uncertainty(
    density: FlowMixture, values: Values, x: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Draw ways in which r may differ from q, given the `values` that it was fitted to.

    Returns
    -------
    of_parameters : ndarray, shape (shifts, len(x))
        Relative changes of r at the points `x`, from Laplace's approximation to the
        posterior of its parameters.
    of_residuals : ndarray, shape (shifts, len(values))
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
    of_parameters = np.nan_to_num(changes).clip(-LARGEST_CHANGE, LARGEST_CHANGE)

    log_fit = density.log_density(values)
    residuals = np.where(values.is_zero, 0, values.log_target - log_fit)
    left_out = residuals / np.maximum(1 - leverages, LEAST_LEFT)
    fit_weights = truncated(log_fit - values.log_sampler, 2)
    weights = truncated(values.log_weights, 2)
    sizes = (fit_weights + weights) * np.abs(np.tanh(left_out / 2))
    sizes = np.maximum(sizes, np.abs(weights - fit_weights)) / np.sqrt(RANDOM_ERRORS)
    noise = sizes * rng.choice([-1.0, 1.0], (RANDOM_ERRORS, len(values)))
    # r is fitted to a power of q below 1, so its mass is not quite that of the points.
    level = log_sum_exp(values.log_weights) - log_sum_exp(log_fit - values.log_sampler)
    bias = weights - fit_weights + np.tanh(level) * fit_weights
    return of_parameters / np.sqrt(RANDOM_ERRORS), np.vstack([noise, bias])


def misplaced_tail_mass(balanced: BalancedWeights, share: float) -> ErrorTerm:
    """Return the error from a `share` of r's mass that may be wrong, in its tails.

    No point shows what r has too much of out there, or lacks. By Jensen's inequality
    that share is of the order of the squared misfit.
    """
    reference = balanced.problem.reference
    heights = reference.points.log_target
    edge = weighted_quantiles(heights, reference.weights, np.array(TAIL_SHARE))
    tail = np.flatnonzero(heights <= edge)
    mass = min(share, 1) * reference.weights[tail] / reference.weights[tail].sum()
    return moved_mass(FIT, balanced, reference.points[tail], mass[None])


def unknown_detail(balanced: BalancedWeights, residuals: FitResiduals) -> ErrorTerm:
    """Return the error from assuming that the draws' density has half of q's detail.

    It may have all of the detail that r lacks, or none of it.
    """
    changes = balanced.projection.effect_of(residuals.damped[balanced.sampled] / 2)
    return ErrorTerm(FIT, rows=balanced.sampled, changes=changes)


def uncertain_support(balanced: BalancedWeights, values: Values) -> ErrorTerm:
    """Return the error from not knowing just where the target's support ends.

    It may end anywhere past the last of the `values` that is not zero, so half of r's
    mass beyond those is doubted.
    """
    reference, inside = balanced.problem.reference, values.x[~values.is_zero]
    hull = np.column_stack([inside.min(axis=0), inside.max(axis=0)])
    past = ~is_interior(reference.points.x, hull)
    mass = reference.weights[None, past] / 2
    return moved_mass(FIT, balanced, reference.points[past], mass)


# These terms make up the part "unreached", with the one that `judge.py` adds.


def extrapolated_tails(
    balanced: BalancedWeights, residuals: FitResiduals, weights: Array
) -> tuple[ErrorTerm, ErrorTerm]:
    """Return the errors from r's tails, which are no better than at the last draws.

    The first is for mass that r has past the draws, and the second for mass it lacks.
    """
    draws, reference = balanced.problem.points, balanced.problem.reference
    centred = residuals.centred
    last = _highest(np.where(np.isfinite(centred), -draws.log_target, -np.inf))
    doubt = min(np.abs(centred[last]).max() / TELLING_RESIDUAL, 1.0)
    is_past = reference.points.log_target < draws.log_target.min()
    is_past |= reference.points.log_fitted < draws.log_fitted.min()
    mass = doubt * reference.weights[None, is_past]
    outer = _highest(np.where(weights > 0, -draws.log_fitted, -np.inf))
    outer = np.union1d(outer, np.flatnonzero(centred > SHORTFALL))
    lacking = -HEAVIER_BEYOND * np.expm1(-np.maximum(centred[outer], 0))
    return (
        moved_mass(UNREACHED, balanced, reference.points[is_past], mass),
        ErrorTerm(UNREACHED, rows=outer, changes=weights[outer] * lacking),
    )


def unseen_tail(mass: Array, weights: Array, pareto_k: float) -> ErrorTerm:
    """Return the error from importance ratios above the largest that was drawn.

    In a Pareto tail, those hold the largest weight / (1 − k). `mass` holds the weights
    before the ratios were applied.
    """
    gains = weights - mass
    rows = _highest(gains)
    unseen = gains.max() / (1 - np.clip(np.nan_to_num(pareto_k), -1, HIGHEST_PARETO_K))
    changes = np.full(len(rows), unseen / len(rows))
    return ErrorTerm(UNREACHED, rows=rows, changes=changes)


def _highest(scores: Array) -> Array:
    """Return the indices of the few highest `scores`."""
    count = min(OUTERMOST, len(scores))
    return np.argpartition(-scores, count - 1)[:count]


# This term makes up the part "target noise".


def target_noise(noise: float, log_density: Array, weights: Array) -> ErrorTerm:
    """Return the bias from `noise` in log q, given as a standard deviation.

    Noise of variance v raises the mean of q by v/2, at any sample size. That counts
    twice, since a few pairs of values may understate v. It may all lie in the outer
    half of the target, as where a simulation is tuned to the peak.
    """
    median = weighted_quantiles(log_density, weights, np.array(0.5))
    outer = np.flatnonzero(log_density <= median)
    changes = min(noise**2, 1) * weights[outer] / weights[outer].sum()
    return ErrorTerm(TARGET_NOISE, rows=outer, changes=changes)


def estimated_constant(error: float) -> ErrorTerm | None:
    """Return the term for an error in a constant of log q, which moves no mean."""
    return ErrorTerm(TARGET_NOISE, log_mass=np.array([error])) if error else None


# This factor inflates all the parts.


def allowance(independent_draws: float) -> float:
    """Return the factor on standard errors that allows for their being estimates.

    A sample that lacks its share of the tails gives a wrong answer and a small error at
    once, the more so the fewer its independent draws.
    """
    scarcity = FEW_DRAWS / max(independent_draws, FEW_DRAWS)
    return float(np.sqrt(1 + LEAST_ALLOWANCE + scarcity))

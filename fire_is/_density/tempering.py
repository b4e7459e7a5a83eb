"""Fitting a flow along the geometric path from itself to the target.

It is the path of annealed importance sampling (Neal,
https://arxiv.org/abs/physics/9803008): g¹⁻ᵝ qᵝ for a flow g, with β from 0 to 1. Each
step is a regression on the same points, and costs no evaluation.
"""

from dataclasses import replace

import numpy as np

from fire_is._density.flow.descent import MOST_WIDENING_PER_FIT
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.losses import DivergenceLoss
from fire_is._density.flow_mixture import GOOD_FIT, USABLE_FIT
from fire_is._density.mode_loss import fit_mode
from fire_is._numerics.arrays import TINY
from fire_is._numerics.weights import normalised, weighted_quantiles

# The first step may change the log density across the flow by so many nats times √d,
# since the spread of log q grows as √d.
FIRST_CHANGE = 2.5
# A step aims at this misfit times √d, and fails with twice as much.
MISFIT_PER_STEP = 0.4
# These quantiles of log(q/g) under g measure that change. They lean high, since the low
# values may be a cliff.
GAP_QUANTILES = np.array([0.3, 0.9])
MOST_TEMPERATURES = 8  # The rest of the way is better left to the next round's points.
# Each step multiplies β by a factor in this range. Less is not worth a fit, and an
# exact fit says little about a far larger step.
BETA_GROWTH = (1.5, 10.0)
# If the first step fails, β is divided by 3, and at most twice.
RETREAT, MOST_RETREATS = 3, 2


def fit_by_tempering(start: Fit, loss: DivergenceLoss, rng: np.random.Generator) -> Fit:
    """Move the flow as far toward the target as the fit stays good."""
    assessment = loss.assess(loss.log_flow, start.log_mass)
    if (
        assessment.spread < loss.tolerance
        and not loss.tolerance < start.misfit < np.inf
    ):
        misfit = assessment.spread if np.isinf(start.misfit) else start.misfit
        noise = min(start.noise, max(assessment.spread, TINY**0.25))
        return replace(start, log_mass=assessment.log_mass, misfit=misfit, noise=noise)
    if 2 * GOOD_FIT < start.misfit < np.inf:
        start = start.with_looser_prior()
    fit, beta = _follow(start, loss, assessment.spread, rng)
    if beta < 1:
        fit = replace(fit, misfit=fit.misfit / beta + USABLE_FIT)
    # The mass of a poor fit is a wild guess. That of its points is never too high.
    return fit if fit.misfit < USABLE_FIT else replace(fit, log_mass=loss.log_mass)


def _follow(
    start: Fit, loss: DivergenceLoss, spread: float, rng: np.random.Generator
) -> tuple[Fit, float]:
    """Raise β step by step, and return the last good fit and its β.

    The `start` misses the target by `spread` nats.
    """
    root = np.sqrt(start.flow.dimension)
    wanted = MISFIT_PER_STEP * (root + 0.5)
    gaps = loss.log_target - loss.log_flow
    of_flow = loss.log_counts + loss.log_flow - loss.log_sampler
    weights = normalised(np.where(np.isfinite(gaps), of_flow, -np.inf))
    low, high = weighted_quantiles(gaps, weights, GAP_QUANTILES)
    beta = 1 if spread < wanted else min(1, FIRST_CHANGE * root / (high - low + TINY))
    fit, reached, retreats = start, 0.0, 0
    for _ in range(MOST_TEMPERATURES):
        tempered = loss.log_flow + beta * (gaps - high)
        step = loss if beta == 1 else replace(loss, log_target=tempered, log_rest=None)
        trial = fit_mode(fit, step, rng)
        if trial.misfit > 2 * wanted and reached:
            break
        if trial.misfit > 2 * wanted and retreats < MOST_RETREATS:
            beta, retreats = beta / RETREAT, retreats + 1
            continue
        fit, reached = trial, beta
        growth = min(wanted / (fit.misfit + TINY), BETA_GROWTH[1])
        is_too_wide = fit.flow.widening(start.flow) > MOST_WIDENING_PER_FIT
        if beta == 1 or growth < BETA_GROWTH[0] or is_too_wide:
            break
        beta = min(1.0, beta * growth)
    return fit, reached

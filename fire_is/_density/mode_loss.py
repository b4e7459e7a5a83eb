"""The loss that one mode's flow is fitted to, and one fit to it."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.linear_part import fit_linear_part, fits_matrix_apart
from fire_is._density.flow.losses import DivergenceLoss
from fire_is._density.flow_mixture import (
    CLOSEST_FIT,
    GOOD_FIT,
    USABLE_FIT,
    WORTH_MORE_WORK,
    FlowMixture,
)
from fire_is._density.values import Values
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised, subsample

# The larger of these numbers of points is fitted. A regression on three points for each
# parameter adds half to the variance of its residuals.
FITTED_POINTS, POINTS_PER_PARAMETER = 800, 3
# A rough fit takes so many times more, to tell the missing terms from a large residual.
# The first is for a surrogate, and the second for a proposal.
MORE_WHEN_ROUGH = (3, 2)
# Beside a large matrix, other terms take so many points for each of its entries. A
# target of 150 parameters showed no skew on fewer.
POINTS_PER_ENTRY = 0.5
# This is spread over all points, so that the far tails keep a few.
EVEN_PRIORITY = 0.05
LOWEST_POWER = 1e-8  # At this power, the divergence is least squares on log q.
HIGHEST_POWER = 0.7  # It stays short of 1, so that the fit heeds the tails too.
POWER_PRECISION = 0.05  # The fit hardly depends on the log of the power to within this.
# A point counts toward a flow that has this share of its density.
LEAST_OWN_SHARE = 0.007
# The support does not explain a zero that is so likely to be inside.
SURELY_INSIDE = 0.9


def loss_of_mode(
    density: FlowMixture, index: int, values: Values, tolerance: float = 0.0
) -> DivergenceLoss | None:
    """Return the loss on the points near mode `index`, or None if they are all zero.

    Points are assigned as if the modes had equal mass, so that a mode moves by itself,
    however far below the others it starts. A misfit of `tolerance` nats is not worth
    more terms.
    """
    log_flows = density.log_flows(values)
    log_counts = log_flows[index] - log_sum_exp(log_flows)
    near = log_counts > np.log(LEAST_OWN_SHARE)
    is_zero = values.is_zero
    if not (near & ~is_zero).any():
        return None
    # A flow may run on through a boundary that the support knows of.
    near &= ~is_zero | (density.log_prob_inside(values.x) > np.log(SURELY_INSIDE))
    others = np.delete(density.log_by_mode(values), index, axis=0)
    whole = DivergenceLoss(
        values.x,
        values.log_target,
        values.log_sampler,
        log_counts,
        rows=np.arange(len(values)),
        log_flow=log_flows[index],
        log_rest=log_sum_exp(others) if len(others) else None,
        power=HIGHEST_POWER,
        tolerance=tolerance,
    )
    return whole if near.all() else whole[near]


def fit_mode(fit: Fit, loss: DivergenceLoss, rng: np.random.Generator) -> Fit:
    """Fit one flow by Gauss–Newton steps, and its matrix separately if it is large."""
    d = fit.flow.dimension
    is_apart = fits_matrix_apart(d, len(loss.x))
    fit = fit.with_matrix_active(not is_apart)
    is_rough = fit.misfit > max(GOOD_FIT, WORTH_MORE_WORK * loss.tolerance)
    only_proposes = loss.tolerance > CLOSEST_FIT
    if is_rough and only_proposes and loss.log_rest is not None and not is_apart:
        # One of several rough flows has only a part of the shape to find. A thorough
        # fit would take a third longer, and bring no better proposal.
        return fit_flow(fit, focused(loss, fit.active.sum(), rng), cycles=1)
    margin = MORE_WHEN_ROUGH[int(only_proposes)] if is_rough else 1
    if not is_apart:
        return fit_flow(fit, focused(loss, fit.active.sum(), rng, margin))
    if fit.misfit > USABLE_FIT:
        fit = fit_flow(fit, focused(loss, fit.active.sum(), rng), cycles=0)
    fit, held_out = fit_linear_part(fit, focused(loss, d * d, rng))
    # Until the points can fix the matrix, other terms would only stand in for it.
    if len(loss.x) > d * d:
        # The residual is spread over d axes, so each needs more points to show.
        parameters = max(
            margin * fit.active.sum(),
            int(POINTS_PER_ENTRY * d * d / POINTS_PER_PARAMETER),
        )
        fit = fit_flow(fit, focused(loss, parameters, rng), cycles=2)
    return replace(fit, misfit=max(fit.misfit, held_out.spread_of(fit)))


def focused(
    loss: DivergenceLoss, parameters: int, rng: np.random.Generator, margin: int = 1
) -> DivergenceLoss:
    """Subsample the loss to `margin` times the points that so many `parameters` need.

    Its power becomes the highest that leaves enough effective points.
    """
    enough = margin * POINTS_PER_PARAMETER * int(parameters)
    count = np.exp(loss.log_counts[np.isfinite(loss.log_target)]).sum()
    loss = replace(loss, power=_highest_power(loss, min(count / 2, enough)))
    size = max(margin * FITTED_POINTS, enough)
    if len(loss.x) <= size:
        return loss
    of_flow = loss.log_counts + loss.power * (loss.log_flow - loss.log_sampler)
    priority = normalised(loss.log_weights) + normalised(of_flow) / 2
    chosen, inclusion = subsample(priority + EVEN_PRIORITY / len(loss.x), size, rng)
    return replace(loss[chosen], log_counts=loss.log_counts[chosen] - np.log(inclusion))


def _highest_power(loss: DivergenceLoss, effective_points: float) -> float:
    """Return the highest power at which the weights keep this effective size."""

    def surplus(log_power: float) -> float:
        """Return the effective points to spare at this power."""
        log_weights = replace(loss, power=np.exp(log_power)).log_weights
        return kish_size(normalised(log_weights)) - effective_points

    lowest, highest = np.log([LOWEST_POWER, HIGHEST_POWER])
    if surplus(highest) >= 0:
        return HIGHEST_POWER
    if surplus(lowest) > 0:
        return float(np.exp(brentq(surplus, lowest, highest, xtol=POWER_PRECISION)))
    return LOWEST_POWER

"""Fitting a flow to weighted draws, or to values of a log density.

The location, scales and matrix are always fitted. Every other term is added only where
the residuals call for it, and dropped when they no longer do, so that a few points can
fit a flow with thousands of possible parameters.
"""

from dataclasses import replace

import numpy as np

from fire_is._density.flow.descent import Descent
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.losses import DivergenceLoss, LikelihoodLoss
from fire_is._density.flow.terms import with_more_terms, without_idle_terms
from fire_is._density.flow_mixture import USABLE_FIT
from fire_is._numerics.weights import kish_size, normalised

# A shift must cut the loss to this share, and so halve the residuals.
LOSS_AFTER_SHIFT = 0.25


def fit_flow(start: Fit, loss: DivergenceLoss | LikelihoodLoss, cycles: int = 3) -> Fit:
    """Improve `start`, with up to `cycles` rounds of adding terms."""
    if isinstance(loss, DivergenceLoss):
        start = _shifted(start, loss)
    descent = Descent(start, loss)
    descent.converge()
    for _ in range(cycles):
        if descent.too_wide or not (larger := with_more_terms(descent.model)):
            break
        descent.model = larger
        descent.converge()
    return without_idle_terms(descent.model)


def _shifted(fit: Fit, loss: DivergenceLoss) -> Fit:
    """Move the flow by a regression on its location, if that explains most misfit.

    From far away, Gauss–Newton steps would sooner narrow the flow than move it, and
    then crawl.
    """
    flow = fit.flow
    weights = normalised(loss.log_weights)
    log_flow = flow.log_density(loss.x)
    before = loss.assess(log_flow, fit.log_mass)
    if before.spread < USABLE_FIT or kish_size(weights) < flow.dimension + 2:
        return fit

    indices = np.flatnonzero(flow.layout.mask("location"))
    roots = np.sqrt(weights)
    intercept = np.ones(len(weights))
    design = np.vstack([Jacobian(flow, loss.x)(indices), intercept]) * roots
    gaps = np.where(weights > 0, loss.log_target - log_flow, 0)
    step = np.zeros(flow.layout.size)
    step[indices] = np.linalg.lstsq(design.T, gaps * roots)[0][:-1]

    moved = flow.moved(step)
    log_moved = moved.log_density(loss.x)
    gaps = np.where(weights > 0, loss.log_target - log_moved, 0)
    after = loss.assess(log_moved, float(weights @ gaps))
    if after.loss < LOSS_AFTER_SHIFT * before.loss and moved.outer.is_precise():
        return replace(fit, flow=moved, log_mass=after.log_mass)
    return fit

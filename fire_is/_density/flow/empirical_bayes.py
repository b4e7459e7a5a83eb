"""The noise of a fit and the width of its prior, learned from the points.

The widths follow MacKay's updates (https://doi.org/10.1162/neco.1992.4.3.415), and the
noise comes from leave-one-out residuals.
"""

from dataclasses import replace

import numpy as np

from fire_is._density.flow.layout import SPARSE_GROUPS
from fire_is._density.flow.linearisation import LEAST_LEFT, Linearisation
from fire_is._numerics.arrays import TINY, Array

LEAST_NOISE = 3e-4  # A closer fit would not show in any answer.
LEVERAGE_POINTS = 300  # So many points are enough to average the leverage over.
# Where no point can check the fit, this share of the prior's own uncertainty, which is
# set wide, is taken as misfit.
UNSEEN_SHARE = 0.3
# The prior of a term that the draws showed may narrow by this factor, since the target
# often keeps their shape. No other prior narrows.
NARROWEST_INHERITED = 0.5


def with_learned_prior(model: Linearisation) -> Linearisation:
    """Update the fit's noise, its misfit and the widths of its prior."""
    noise, misfit = _noise_and_misfit(model)
    fit = replace(model.fit, noise=noise, misfit=misfit, prior_sd=_prior_sd(model))
    return replace(model, fit=fit)


def _noise_and_misfit(model: Linearisation) -> tuple[float, float]:
    """Estimate the noise and the misfit from the residuals and their leverages.

    A point with leverage h has its variance shrunk by 1 − h, which gives the noise. Its
    leave-one-out residual is larger by 1 / (1 − h), which gives the misfit.
    """
    assessment = model.assessment
    some = slice(None, None, max(len(model.loss.x) // LEVERAGE_POINTS, 1))
    left = 1 - model.leverages(some)
    inflation = 1 / np.maximum(left, LEAST_LEFT)
    squares = assessment.squares[some] + TINY
    noise = assessment.spread * np.sqrt(np.average(inflation, weights=squares))
    misfit = assessment.spread * np.sqrt(np.average(inflation**2, weights=squares))
    mean_left = np.average(
        left, weights=(assessment.weights * assessment.shares)[some] + TINY
    )
    if mean_left < LEAST_LEFT:
        # With about as many parameters as points, any values are met, and the residuals
        # say nothing.
        noise = max(noise, model.fit.noise)
        misfit = max(misfit, UNSEEN_SHARE * noise / np.sqrt(mean_left))
    return max(noise, LEAST_NOISE), misfit


def _prior_sd(model: Linearisation) -> Array:
    """Set each group's prior by how far its well-determined parameters have moved."""
    fit = model.fit
    layout = fit.flow.layout
    variances = np.einsum("jk,jk->k", model.inverse_root, model.inverse_root)
    determined = 1 - variances / fit.prior_sd[model.used] ** 2
    distances = ((fit.moves - fit.prior_mean) / layout.prior_sd)[model.used]
    inherited = layout.mask(*SPARSE_GROUPS) & (fit.prior_mean != 0)
    groups = [
        (layout.mask("scale"), 1.0),
        (layout.mask("matrix"), 1.0),
        (inherited, NARROWEST_INHERITED),
    ]
    prior_sd = fit.prior_sd.copy()
    for group, least_factor in groups:
        members = group[model.used]
        moved = distances[members]
        # The ones stand for a parameter that moved just as far as expected.
        factor = np.sqrt((moved @ moved + 1) / (determined[members].sum() + 1))
        prior_sd[group] = layout.prior_sd[group] * max(factor, least_factor)
    return prior_sd

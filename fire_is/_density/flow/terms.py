"""Stepwise selection of a flow's terms, in the linear model about its fit.

A term is added if it raises the model's evidence, as in sparse Bayesian learning
(Tipping and Faul, https://proceedings.mlr.press/r4/tipping03a.html).
"""

from dataclasses import replace

import numpy as np

from fire_is._density.flow.empirical_bayes import LEAST_NOISE
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.layout import SPARSE_GROUPS
from fire_is._density.flow.linearisation import Linearisation, objective
from fire_is._density.flow.losses import DivergenceLoss
from fire_is._numerics.arrays import TINY, Array

SHORTLIST = 120  # The gains of so many terms are worked out exactly, at quadratic cost.
MOST_TERMS = 1500  # With so many, a Gauss–Newton step takes about a second.
# A term must gain this times the log of the number on offer, which is about what the
# best of them gains by chance.
TERM_COST = 0.9
COLLINEAR = 0.95  # Only a nonlinear fit can tell apart two terms that correlate more.
# The linear model is trusted to cut the noise variance only so far.
LEAST_VARIANCE = 0.1
# A term is dropped if it is under so many squared standard errors from zero.
IDLE = 3.0
# The points have spoken about a term once they cut its variance to this share.
LEARNED = 0.3


def with_more_terms(model: Linearisation) -> Linearisation | None:
    """Add terms by forward selection, or return None if none is worth its cost."""
    fit = model.fit
    loss = model.loss
    residuals = (
        np.sqrt(model.assessment.weights) / fit.noise * model.assessment.residuals
    )
    unexplained = np.inf
    if len(model.used) > MOST_TERMS:
        return None
    if isinstance(loss, DivergenceLoss):
        if fit.misfit < loss.tolerance or fit.noise <= LEAST_NOISE:
            return None
        unexplained = float(residuals @ residuals)
    on_offer = np.flatnonzero(~fit.active & fit.flow.layout.mask(*SPARSE_GROUPS))
    shortlist = _shortlist(model, on_offer, residuals)

    # Take out of each term what those in the fit already explain.
    terms = model.features(shortlist) / fit.noise
    explained = model.inverse_root @ (model.design @ terms.T) / fit.noise
    gram = terms @ terms.T - explained.T @ explained
    slopes = terms @ residuals - explained.T @ (model.inverse_root @ model.gradient())

    cost = TERM_COST * np.log(len(on_offer) + 1)
    chosen = _worthwhile(gram, slopes, fit.prior_sd[shortlist], cost, unexplained)
    if not len(chosen):
        return None
    active = fit.active.copy()
    active[shortlist[chosen]] = True
    larger = replace(fit, active=active)
    return Linearisation.about(larger, loss, model.assessment, model.jacobian)


def _shortlist(model: Linearisation, on_offer: Array, residuals: Array) -> Array:
    """Return the terms that would gain most alone, given standardised residuals."""
    fit = model.fit
    roots = np.sqrt(model.assessment.weights) * model.assessment.shares / fit.noise
    slopes, of_data = model.jacobian.sums(roots * residuals, roots**2)
    gains = (slopes**2 / (np.abs(of_data) + fit.prior_sd**-2))[on_offer]
    size = max(SHORTLIST, 3 * fit.flow.dimension)
    return np.sort(on_offer[np.argsort(-gains)[:size]])


def _worthwhile(
    gram: Array, slopes: Array, prior_sd: Array, cost: float, unexplained: float
) -> Array:
    """Choose greedily those of k terms that are worth their `cost`, as indices.

    The (k, k) `gram` and (k,) `slopes` are given the terms already in the fit.
    `unexplained` is the sum of squared residuals if the noise falls as terms explain
    it, and inf if not.
    """
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-12))
    collinear = np.abs(gram) > COLLINEAR * np.outer(sizes, sizes)
    gram = gram + np.diag(prior_sd**-2)
    chosen = np.zeros(len(slopes), bool)
    variance = 1.0
    # After a third of them, the linear model must be made anew.
    while chosen.sum() < len(chosen) / 3:
        precisions = np.maximum(np.diag(gram), prior_sd**-2)
        gains = slopes**2 / precisions
        occam_penalty = np.log(precisions * prior_sd**2) / 2
        profits = np.where(chosen, -np.inf, gains / variance - occam_penalty - cost)
        best = int(profits.argmax())
        if not profits[best] > 0:
            break
        chosen |= collinear[best]
        chosen[best] = True
        variance = max(variance - gains[best] / (unexplained + TINY), LEAST_VARIANCE)
        regression = gram[best] / precisions[best]
        slopes = slopes - regression * slopes[best]
        gram = gram - np.outer(regression, gram[best])
    return np.flatnonzero(chosen)


def without_idle_terms(model: Linearisation) -> Fit:
    """Drop the terms that are near zero, and let the others make up for them."""
    fit = model.fit
    is_sparse = fit.flow.layout.mask(*SPARSE_GROUPS)[model.used]
    if not is_sparse.any():
        return fit
    terms = model.used[is_sparse]
    covariance = model.inverse_root.T @ model.inverse_root[:, is_sparse]
    # A term that the draws showed stays until the points say something about it.
    is_inherited = fit.prior_mean[terms] != 0
    widest = np.where(is_inherited, LEARNED * fit.prior_sd[terms] ** 2, np.inf)
    indices = np.flatnonzero(is_sparse)
    dropped, step = _idle(covariance, indices, fit.moves[terms], widest)
    if not dropped.any():
        return fit
    trial, assessment, _ = model.try_step(step)
    if (
        not objective(trial, assessment)
        < objective(fit, model.assessment) + IDLE * dropped.sum()
    ):
        return fit
    kept = np.ones(len(fit.active), bool)
    kept[terms[dropped]] = False
    return replace(
        trial,
        active=fit.active & kept,
        moves=trial.moves * kept,
        prior_mean=fit.prior_mean * kept,
    )


def _idle(
    covariance: Array, indices: Array, values: Array, widest: Array
) -> tuple[Array, Array]:
    """Return which of k terms to drop, and the (m,) step that does so at least loss.

    The terms are at `indices` among the m parameters, and `covariance` is (m, k). One
    whose variance is above its `widest` stays. They go one at a time, since each of two
    collinear terms looks idle while the other is there.
    """
    covariance = covariance.copy()
    step = np.zeros(len(covariance))
    dropped = np.zeros(len(indices), bool)
    while True:
        variances = np.maximum(covariance[indices, np.arange(len(indices))], TINY)
        now = values + step[indices]
        wald = np.where(dropped | (variances > widest), np.inf, now**2 / variances)
        least = int(wald.argmin())
        if not wald[least] <= IDLE:
            return dropped, step
        dropped[least] = True
        regression = covariance[:, least] / variances[least]
        step -= regression * now[least]
        covariance -= np.outer(regression, covariance[indices[least]])

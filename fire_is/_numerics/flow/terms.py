"""Stepwise selection in a Bayesian linear model: which terms to add, and which to drop."""

import numpy as np

from fire_is._numerics.arrays import Array

MOST_NEW_TERMS = 40
TWINS = 0.95  # correlation above which only a nonlinear fit can tell two terms apart
IDLE = 3.0  # squared standard errors from zero, under which a term is dropped


def worthwhile_terms(gram: Array, slopes: Array, prior_sd: Array, cost: float, unexplained: float) -> Array:
    """Indices of the terms worth their `cost`, from their Gram matrix and slopes given the terms already in the fit.

    `unexplained` is the sum of squared residuals, if the noise falls as terms explain it, and inf if not.
    """
    sizes = np.sqrt(np.maximum(np.diag(gram), 1e-12))
    twins = np.abs(gram) > TWINS * np.outer(sizes, sizes)
    gram = gram + np.diag(prior_sd**-2)
    chosen, variance = np.zeros(len(slopes), bool), 1.0
    while chosen.sum() < MOST_NEW_TERMS:
        precisions = np.maximum(np.diag(gram), prior_sd**-2)
        gains = slopes**2 / precisions
        profits = np.where(chosen, -np.inf, gains / variance - np.log(precisions * prior_sd**2) / 2 - cost)
        best = int(profits.argmax())
        if not profits[best] > 0:
            break
        chosen |= twins[best]
        chosen[best] = True
        variance = max(variance - gains[best] / (unexplained + 1e-300), 0.1)
        pull = gram[best] / precisions[best]
        slopes = slopes - pull * slopes[best]
        gram = gram - np.outer(pull, gram[best])
    return np.flatnonzero(chosen)


def idle_terms(covariance: Array, places: Array, values: Array, widest: Array) -> tuple[Array, Array]:
    """Which of k terms to set to zero, and the step of all m parameters that does so at the least loss.

    The terms are at `places` among the parameters, and `covariance` is (m, k). One whose variance is above its
    `widest` stays. They go one at a time, since each of two twins looks idle while the other is there.
    """
    covariance = covariance.copy()
    step, dropped = np.zeros(len(covariance)), np.zeros(len(places), bool)
    while True:
        variances = np.maximum(covariance[places, np.arange(len(places))], 1e-300)
        now = values + step[places]
        evidence = np.where(dropped | (variances > widest), np.inf, now**2 / variances)
        least = int(evidence.argmin())
        if not evidence[least] <= IDLE:
            return dropped, step
        dropped[least] = True
        pull = covariance[:, least] / variances[least]
        step -= pull * now[least]
        covariance -= np.outer(pull, covariance[places[least]])

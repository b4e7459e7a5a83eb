"""Comparing two results."""

import numpy as np

from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimate import Estimate
from fire_is._results.sample import WeightedSample


def log_bayes_factor(result_a: WeightedSample, result_b: WeightedSample) -> Estimate:
    """The log of the evidence of `result_a` over that of `result_b`.

    Both targets must include their normalising constants, the priors' too. If either result is unreliable, so is the
    factor. A result made with `log_proposal` holds log(Z_q / Z_p), which is the evidence only if p is normalised.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> draws = np.random.default_rng(0).normal(0, 2, 2000)
    >>> wide = fire_is.reweight(draws, lambda x: -x[0] ** 2 / 4, rng=0)
    >>> narrow = fire_is.reweight(draws, lambda x: -x[0] ** 2, rng=1)
    >>> round(fire_is.log_bayes_factor(wide, narrow).value, 2)  # log 2
    0.69
    """
    for name, result in (("result_a", result_a), ("result_b", result_b)):
        if not isinstance(result, WeightedSample):
            raise TypeError(f"{name} must be a result of reweight or load, not {type(result).__name__}.")
    a, b = result_a.log_evidence, result_b.log_evidence
    reasons = (*(f"First model: {text}" for text in a.reasons), *(f"Second model: {text}" for text in b.reasons))
    warn_if_unreliable(reasons)
    # Errors from the same draws are correlated, by an unknown amount; their sum bounds that of the difference.
    shared = np.array_equal(result_a.draws.values, result_b.draws.values)
    independent = np.hypot(a.stderr, b.stderr)
    shares = np.array([a.stderr, b.stderr]) / (independent or 1.0)
    dof = 1 / max((shares**4 / [a.dof, b.dof]).sum(), 1e-9)
    return Estimate(a.value - b.value, a.stderr + b.stderr if shared else independent, dof, reasons)

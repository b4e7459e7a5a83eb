"""Comparing two results."""

import numpy as np

from fire_is._results.diagnostics import warn_if_unreliable
from fire_is._results.estimate import NORMAL_DOF, Estimate
from fire_is._results.sample import WeightedSample
from fire_is._results.shared_points import errors_of_log_ratio, share_points

# Two estimates of log Z_p are taken for the same if they differ by less than this many
# standard errors, which chance hardly ever exceeds, plus a gap too small to matter.
AGREEMENT = 4.5
NEGLIGIBLE_GAP = 0.01  # nats


def log_bayes_factor(result_a: WeightedSample, result_b: WeightedSample) -> Estimate:
    """The log of the evidence of `result_a` over that of `result_b`.

    Both targets must include their normalising constants, the priors' too. If either
    result is unreliable, so is the factor. A result made with `log_proposal` or
    `log_factor` holds log(Z_q / Z_p). The factor is then unreliable unless Z_p cancels:
    both results have the same p, or the draws show that p is normalised.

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
            raise TypeError(
                f"{name} must be a result of reweight, correct or load, not "
                f"{type(result).__name__}."
            )
    a = result_a.log_evidence
    b = result_b.log_evidence
    reasons = (
        *(f"First model: {text}" for text in a.reasons),
        *(f"Second model: {text}" for text in b.reasons),
    )
    shared = np.array_equal(result_a.draws.values, result_b.draws.values)
    if not _divisors_cancel(result_a._log_divisor, result_b._log_divisor, shared):
        reasons += (
            "A result made with log_proposal or log_factor holds a ratio of evidences, "
            "Z_q / Z_p, and nothing shows that Z_p cancels here. Make both results "
            "without them, or both from the same draws and the same p. If p is "
            "normalised, subtract the two log_evidence values yourself.",
        )
    warn_if_unreliable(reasons)
    independent = np.hypot(a.stderr, b.stderr)
    # Errors from the same draws are correlated, by an unknown amount; their sum bounds
    # that of the difference.
    stderr = a.stderr + b.stderr if shared else independent
    # https://en.wikipedia.org/wiki/Welch%E2%80%93Satterthwaite_equation
    shares = np.array([a.stderr, b.stderr]) / (independent or 1.0)
    dof = 1 / max((shares**4 / [a.dof, b.dof]).sum(), 1 / NORMAL_DOF)
    parts = {
        name: np.hypot(a.error_parts.get(name, 0), b.error_parts.get(name, 0))
        * (stderr / (independent or 1.0))
        for name in {**a.error_parts, **b.error_parts}
    }
    if share_points(result_a, result_b):
        parts, dof = errors_of_log_ratio(result_a, result_b), min(a.dof, b.dof)
        stderr = np.linalg.norm([*parts.values()])
    return Estimate(a.value - b.value, stderr, dof, reasons, error_parts=parts)


def _divisors_cancel(
    a: tuple[float, float] | None, b: tuple[float, float] | None, same_draws: bool
) -> bool:
    """Each is None for an evidence; and for a ratio, log Z_p with its error, or NaN."""
    first, first_error = a or (0.0, 0.0)
    second, second_error = b or (0.0, 0.0)
    if np.isnan(first - second):
        return same_draws and a is not None and b is not None
    allowed = AGREEMENT * (first_error + second_error) + NEGLIGIBLE_GAP
    return abs(first - second) <= allowed

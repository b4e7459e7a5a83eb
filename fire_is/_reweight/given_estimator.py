"""The route for a given estimator, such as the paper's closed form."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.rows import Rows
from fire_is._trust.solution import Baseline, Findings, Solution

_MOST_REPEATED_ROWS = 10_000_000  # All of them are held in memory.


def solve_closed_form(
    estimator: Any,
    draws: Draws,
    rows: Rows,
    log_q: Array,
    default: Solution,
    rng: np.random.Generator,
) -> Solution:
    """Weight the draws by the ratio that a clone of `estimator` fits to `log_q`.

    An estimator says nothing of its own bias. So the errors and the checks are those of
    the `default` solver's answer, and the gap between the two answers is added to them.
    """
    from sklearn.base import clone

    x = draws.values
    repeats = draws.weights
    if repeats is not None and repeats.sum() > max(_MOST_REPEATED_ROWS, len(x)):
        raise ValueError(
            "An estimator sees each draw as often as its weight says, and these add up "
            f"to {repeats.sum():.3g} rows (the limit is {_MOST_REPEATED_ROWS:,}). "
            "Leave out estimator=, or resample the draws."
        )
    top = log_q.max()
    fitted = clone(estimator)
    if fitted.get_params().get("rng", 0) is None:
        fitted.set_params(rng=rng)
    q = np.append(np.exp(log_q - top), 0.0)[rows.of_draw]
    counts = 1 if repeats is None else repeats.astype(np.intp)
    # The verdict judges these weights, and warns once; the estimator's own reasons
    # would be a second warning.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fitted.fit(np.repeat(x, counts, axis=0), target_values=np.repeat(q, counts))

    def log_ratio(points: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(np.maximum(fitted.predict(points), 0)) + top

    ratios = np.maximum(fitted.predict(rows.x), 0)
    total = rows.mass @ ratios
    if not 0 < total < np.inf:
        raise ValueError(
            f"The estimator's ratios average {total} over the draws. Lower its lam, or "
            "leave out estimator=."
        )
    weights = rows.mass * ratios / total
    _, pareto_k = smooth_tail(np.log(ratios + 1e-300))
    own = Findings.of("estimator", rows, weights, pareto_k)
    log_evidence = float(np.log(total) + top)
    # The errors rest on the default's answer, so whatever is wrong with that counts.
    findings = replace(
        default.findings,
        route=own.route,
        distinct_draws=own.distinct_draws,
        effective_draws=min(own.effective_draws, default.findings.effective_draws),
        independent_draws=own.independent_draws,
        efficiency=own.efficiency,
        pareto_k=own.pareto_k,
        sees_tail=False,
        estimator_gap=abs(log_evidence - default.log_evidence),
    )
    baseline = Baseline(default.weights, default.log_evidence)
    return Solution(
        rows.to_draws(weights),
        log_evidence,
        default.errors,
        findings,
        baseline,
        log_ratio,
    )

"""From balanced weights to a solution with errors and findings."""

from dataclasses import replace

import numpy as np

from fire_is._balance.balancing import BalancedWeights
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import log_sum_exp, normalised
from fire_is._trust.error_model import REFERENCE, UNREACHED, ErrorModel, ErrorTerm
from fire_is._trust.error_terms import allowance
from fire_is._trust.fit_errors import moved_mass
from fire_is._trust.held_out import held_out_residual
from fire_is._trust.reach import beyond_reach
from fire_is._trust.solution import Findings, Solution

EXTRAPOLATION_ERROR = 0.15  # as for |x|⁴ under a normal 1.2 times as wide as the draws
USUAL_RESIDUAL_SCORE = 1.3  # right errors give 1, and 32 tests measure it to about 0.15


def judge(
    route: str,
    balanced: BalancedWeights,
    log_ratio: Array | float,
    rng: np.random.Generator,
    rows: Rows | None = None,
) -> Solution:
    """Check the balanced weights, and carry them from the reference to the target.

    `log_ratio` is that of the target to the reference's density, at the equation's
    points. If those are draws, give their `rows`.
    """
    equation = balanced.problem
    points, reference = equation.points, equation.reference
    errors = _errors_of(balanced)
    residual = held_out_residual(points.x, balanced.weights, errors, reference, rng)
    outside, beyond = beyond_reach(points, reference, rng)
    if len(outside):
        # Out there a fitted density is a guess, which may be wholly wrong. Probes
        # measure that mass, but the features only extrapolate an integrand to it.
        term = moved_mass(UNREACHED, balanced, outside, beyond[None])
        if route == "probes":
            features = EXTRAPOLATION_ERROR * np.asarray(term.features)
            term = ErrorTerm(UNREACHED, np.zeros(1), features)
        errors = errors.with_terms(term)

    log_weights = np.log(balanced.weights + TINY) + log_ratio
    weights = normalised(log_weights)
    # A huge ratio on a row of tiny mass carries no weight, and is no part of the tail.
    least_mass = 1 / len(weights if rows is None else rows.of_draw)
    _, pareto_k = smooth_tail(
        log_weights - np.log(np.maximum(equation.mass, least_mass))
    )
    findings = Findings.of(route, rows or points.x, weights, pareto_k)
    # Even weights need no allowance: the out-of-fold regression errs on the wide side.
    unevenness = max(1 - findings.efficiency, 0) if rows else 0
    allowed = 1 + unevenness * (allowance(findings.independent_draws) - 1)
    errors = replace(
        errors, inflation=max(allowed, residual.score / USUAL_RESIDUAL_SCORE)
    )
    log_evidence = float(log_sum_exp(log_weights) + reference.log_mass)
    return Solution(weights, log_evidence, errors, findings).noting(
        residual=residual.size,
        residual_score=residual.score,
        mass_beyond_reach=float(beyond.sum()),
    )


def _errors_of(balanced: BalancedWeights) -> ErrorModel:
    equation = balanced.problem
    of_mass = equation.reference.log_mass_deviations
    dof = min(summand.sample.count for summand in equation.reference.summands) - 1
    return ErrorModel(
        equation.cell,
        equation.grid,
        balanced.weights,
        (ErrorTerm(REFERENCE, of_mass, balanced.centre_deviations, dof=dof),),
        balanced.projection,
        members=balanced.sampled,
        slots=np.arange(len(balanced.sampled)),
    )

"""The one entry by which weighted points get their findings and their final errors.

`judge` measures what every route can: the evenness of the weights. Given a
`Comparison`, it also tests the points against a reference. A route adds what only it
knows with `Solution.noting` and `Solution.with_terms`.
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._balance.balancing import BalancedWeights
from fire_is._balance.points import Points
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import log_sum_exp, normalised
from fire_is._trust.error_model import UNREACHED, ErrorModel, ErrorTerm
from fire_is._trust.error_terms import allowance, balanced_errors, moved_mass
from fire_is._trust.held_out import held_out_residual
from fire_is._trust.reach import beyond_reach, unreached_at_nearest
from fire_is._trust.solution import Findings, Solution

# Balancing extrapolates an integrand to mass that probes have found beyond the draws.
# This share of the result is doubted, which is the error for |x|⁴ under a normal that
# is 1.2 times as wide as the draws.
EXTRAPOLATION_ERROR = 0.15
# Right errors give a score of 1, and 32 tests measure it to about 0.15.
USUAL_RESIDUAL_SCORE = 1.3


@dataclass(frozen=True, eq=False)
class Comparison:
    """A reference to test weighted points against. It stands for q, or for a fit r.

    Attributes
    ----------
    points
        The distinct points, in the same coordinates as the reference's.
    rows
        The index of each of them among the weights that are judged.
    weights
        Weights for all the judged points, under which they should match the reference.
        With None, the held-out residual is not measured.
    balanced
        The balancing that gave those weights, if one did.
    """

    reference: Reference
    points: Points
    rows: Array
    weights: Array | None
    rng: np.random.Generator
    balanced: BalancedWeights | None = None


def judge(
    route: str,
    points: Rows | Array,
    weights: Array,
    log_evidence: float,
    errors: ErrorModel,
    pareto_k: float = np.nan,
    comparison: Comparison | None = None,
) -> Solution:
    """Measure weighted points for the table of checks, and settle their errors.

    It always measures the numbers of distinct, effective and independent draws, the
    efficiency and the largest weight. It inflates the errors by the `allowance` for so
    many independent draws, unless `errors.inflation` is larger already. With a
    `comparison`, `with_reference_tested` adds the held-out residual and the mass beyond
    reach. Every other finding is left as NaN, for the route to fill in.

    Parameters
    ----------
    points
        `Rows`, whose autocorrelation is then counted; or (n, d) independent points.
    weights
        One for each of the points, with sum 1.
    pareto_k
        The shape of the importance ratios' tail, if the route has such ratios.
    """
    findings = Findings.of(route, points, weights, pareto_k)
    # Even weights need no allowance after balancing, since the out-of-fold regression
    # errs on the wide side.
    share = 1 if errors.projection is None else max(1 - findings.efficiency, 0)
    inflation = 1 + share * (allowance(findings.independent_draws) - 1)
    solution = Solution(weights, log_evidence, errors, findings)
    if comparison is not None:
        x = points.x if isinstance(points, Rows) else points
        solution = with_reference_tested(solution, x, comparison)
    return _inflated(solution, inflation)


def judge_balanced(
    route: str,
    balanced: BalancedWeights,
    log_ratio: Array | float,
    rng: np.random.Generator,
    rows: Rows | None = None,
) -> Solution:
    """Carry balanced weights from the reference's density to q, and judge them.

    `log_ratio` is log q less the log of that density, at the balanced points. If those
    are the user's draws, give their `rows`. The held-out residual tests the weights
    before that ratio is applied, so it tests q only where the reference stands for q.
    """
    problem = balanced.problem
    points, reference = problem.points, problem.reference
    log_weights = np.log(balanced.weights + TINY) + log_ratio
    # A huge ratio on a row of tiny mass carries no weight, and is no part of the tail.
    least_mass = 1 / len(points if rows is None else rows.of_draw)
    log_gains = log_weights - np.log(np.maximum(problem.mass, least_mass))
    everyone = np.arange(len(points))
    return judge(
        route,
        rows or points.x,
        normalised(log_weights),
        float(log_sum_exp(log_weights) + reference.log_mass),
        balanced_errors(balanced),
        smooth_tail(log_gains)[1],
        Comparison(reference, points, everyone, balanced.weights, rng, balanced),
    )


def with_reference_tested(
    solution: Solution, x: Array, comparison: Comparison
) -> Solution:
    """Add the held-out residual and the mass beyond reach, with the errors they imply.

    `x` holds the (n, d) points that the solution's weights belong to.
    """
    reference, rng = comparison.reference, comparison.rng
    if comparison.weights is not None:
        size, score = held_out_residual(
            x, comparison.weights, solution.errors, reference, rng
        )
        solution = solution.noting(residual=size, residual_score=score)
        if comparison.balanced is not None:
            # The residual shows what the regression on the features has missed.
            solution = _inflated(solution, score / USUAL_RESIDUAL_SCORE)
    outside, mass = beyond_reach(comparison.points, reference, rng)
    if len(outside):
        route = solution.findings.route
        solution = solution.with_terms(_unreached(route, comparison, outside, mass))
    return solution.noting(mass_beyond_reach=float(mass.sum()))


def _unreached(
    route: str, comparison: Comparison, outside: Points, mass: Array
) -> ErrorTerm:
    """Return the error from the reference's `mass` at points `outside` the sample."""
    if comparison.balanced is None:
        term = unreached_at_nearest(comparison.points, outside, mass)
        return replace(term, rows=comparison.rows[term.rows])
    # Out there a fitted density is a guess, which may be wholly wrong.
    term = moved_mass(UNREACHED, comparison.balanced, outside, mass[None])
    if route != "probes":
        return term
    # Probes have measured that mass, so only the extrapolation is in doubt.
    features = EXTRAPOLATION_ERROR * np.asarray(term.features)
    return ErrorTerm(UNREACHED, np.zeros(1), features)


def _inflated(solution: Solution, factor: float) -> Solution:
    """Raise the factor on the standard errors to at least `factor`."""
    inflation = max(solution.errors.inflation, factor)
    return replace(solution, errors=replace(solution.errors, inflation=inflation))

"""The three routes: q/p is estimated, follows from two densities, or is given."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._inputs.chain_agreement import (
    disagreement,
    doubts_as_prior,
    frozen_walkers,
)
from fire_is._inputs.columns import named_column
from fire_is._inputs.degeneracy import degeneracy
from fire_is._inputs.discrete import discrete_column, fewest_levels, is_discrete
from fire_is._inputs.notices import warn
from fire_is._inputs.provenance import density_facts
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.threads import one_blas_thread
from fire_is._reweight.arguments import (
    GivenDensity,
    exact_log_ratio,
    known_log_ratios,
    or_stored,
)
from fire_is._reweight.earlier_result import with_earlier_errors
from fire_is._reweight.estimated_ratio import default_probes, estimate_weights
from fire_is._reweight.given_estimator import solve_closed_form
from fire_is._reweight.known_checks import (
    Resemblance,
    with_density_tested,
    with_missed_mass,
)
from fire_is._reweight.known_ratio import weigh_by_ratios
from fire_is._reweight.past_range import with_mass_past_range
from fire_is._reweight.survey import fit_draws, survey_target
from fire_is._target.batches import TargetError
from fire_is._target.lost_prior import warn_if_prior_is_lost
from fire_is._target.names import with_derived
from fire_is._target.problem import Problem, by_convention
from fire_is._trust.of_flows import with_flow_findings
from fire_is._trust.reach import REACH_SAMPLE
from fire_is._trust.solution import Solution

# With more, the checks would cost far more than the answer.
MOST_PARAMETERS_TO_CHECK = 50
# The checks fit a density, which takes so many rows.
FEWEST_TO_CHECK, FEWEST_TO_CHECK_PER_PARAMETER = 50, 20


@dataclass(frozen=True, eq=False)
class RouteResult:
    """A solution, with what else `reweight` needs to make a result of it.

    Attributes
    ----------
    reasons, evidence_reasons
        What the source of the draws says against its own stored numbers.
    can_correct
        Whether `correct` would take the same draws and target.
    log_divisor
        The log integral of p with its error, if the evidence is a ratio to that.
    """

    solution: Solution
    evaluations: int
    blobs: Array | None
    reasons: tuple[str, ...] = ()
    evidence_reasons: tuple[str, ...] = ()
    can_correct: bool = False
    log_divisor: tuple[float, float] | None = None

    @classmethod
    def by(
        cls, solution: Solution, *densities: GivenDensity, **more: Any
    ) -> "RouteResult":
        """Collect what the `densities` report. The first of them is the target."""
        stored = [density.stored for density in densities if density.stored]
        return cls(
            solution,
            densities[0].evaluations,
            densities[0].blobs,
            tuple(dict.fromkeys(text for one in stored for text in one.reasons)),
            tuple(
                dict.fromkeys(text for one in stored for text in one.evidence_reasons)
            ),
            **more,
        )


@one_blas_thread()
def by_estimated_ratio(
    problem: Problem,
    rows: Rows,
    estimator: Any,
    budget: int | None,
    rng: np.random.Generator,
) -> RouteResult:
    """Weight draws of unknown density by solving the Fredholm equation.

    `estimator` and `budget` are the user's `estimator` and `extra_evaluations`.
    """
    draws = problem.draws
    if flaw := degeneracy(rows.x, draws.names):
        raise ValueError(flaw)
    given = or_stored(problem.target, "log_target", draws)
    target = GivenDensity(given, "log_target", problem, rows)
    if target.function:
        warn_if_prior_is_lost(draws, rows.first, target.at_rows)
    if not (target.function or target.stored):  # They may be the stored values too.
        for reason in frozen_walkers(draws):
            warn(reason)
    probes = default_probes(len(draws.values)) if budget is None else budget
    with np.errstate(all="ignore"):  # Far points overflow, and then have no weight.
        fitted = fit_draws(
            rows, target.at_rows, problem.bounds, rng, angles=problem.angles
        )
        survey = survey_target(fitted, target.function, probes, rng)
        solution = estimate_weights(survey).for_draws(fitted.rows)
        solution = with_flow_findings(solution, survey.state, draws.values, draws.names)
        is_claimed = target.stored and not target.stored.reasons
        # Draws that differ from what the user's own function returned have not mixed.
        is_verbatim = density_facts(draws).get("verbatim")
        if is_claimed and draws.log_sampled is None and not is_verbatim:
            claim = (fitted.log_target, draws.names, draws.chain)
            solution, _ = with_density_tested(solution, survey, *claim)
    if estimator is not None:
        solution = solve_closed_form(
            estimator, draws, rows, target.at_rows, solution, rng
        )
    solution = with_mass_past_range(solution, problem, rows, target, budget)
    levels, column = fewest_levels(rows.x, draws.names)
    can_correct = bool(target.function) and not discrete_column(rows.x, draws.names)
    solution = solution.noting(column, fewest_levels=levels)
    return RouteResult.by(solution, target, can_correct=can_correct)


@one_blas_thread()
def by_known_density(
    problem: Problem,
    rows: Rows,
    log_proposal: Any,
    budget: int | None,
    rng: np.random.Generator,
) -> RouteResult:
    """Weight draws by the ratio of the target to `log_proposal`, and check both."""
    draws = problem.draws
    paired = isinstance(problem.target, str) and isinstance(log_proposal, str)
    if callable(log_proposal):
        calling = replace(problem.calling, args=(), kwargs=None)
        log_proposal = by_convention(log_proposal, draws, calling)
    given = or_stored(log_proposal, "log_proposal", draws, paired)
    proposal = GivenDensity(given, "log_proposal", problem, rows)
    given = or_stored(problem.target, "log_target", draws, paired)
    target = GivenDensity(given, "log_target", problem, rows)
    solution = weigh_by_ratios(problem, rows, known_log_ratios(target, proposal, rows))
    probes = min(default_probes(len(draws.values)), REACH_SAMPLE)
    solution, is_whole, log_integral = _with_known_density_checked(
        solution,
        problem,
        rows,
        (target, proposal),
        probes if budget is None else budget,
        rng,
    )
    partial = None if is_whole or proposal.stored else proposal
    solution = with_mass_past_range(solution, problem, rows, target, budget, partial)
    # The check saw only the part of p inside the bounds.
    is_inside = rows.of_draw < len(rows.mass)
    log_integral -= np.log(np.average(is_inside, weights=problem.source.weights))
    error = float(solution.errors.of_log_evidence(solution.weights).stderr[0])
    weighed = RouteResult.by(
        replace(solution, log_ratio=exact_log_ratio(target, proposal)),
        target,
        proposal,
        can_correct=bool(target.function) and is_whole,
        log_divisor=(log_integral, np.nan if np.isnan(log_integral) else error),
    )
    # Unless p was tested, only the chains' agreement speaks for it.
    doubts = () if is_whole else disagreement(problem.source)
    return replace(weighed, reasons=weighed.reasons + doubts)


def by_factor(problem: Problem, rows: Rows, log_factor: Any, given: Any) -> RouteResult:
    """Weight draws by exp(`log_factor`), which needs neither density.

    `given` is what the user passed as the draws.
    """
    draws, calling, evaluated = problem.draws, problem.calling, rows
    if isinstance(log_factor, str):
        log_factor = named_column(draws, log_factor, "log_factor")
    elif callable(log_factor) and calling.by_name:
        # Rows that repeat their parameters may still differ in a derived column.
        table, names, layout = with_derived(draws)
        log_factor = calling.bind(log_factor, names, layout)
        evaluated = collapse(table, draws.weights, draws.chain, draws.step)
    elif callable(log_factor):
        log_factor = by_convention(log_factor, draws, calling)
    factor = GivenDensity(log_factor, "log_factor", problem, evaluated)
    solution = weigh_by_ratios(problem, rows, factor.at_draws)
    solution = with_earlier_errors(solution, given, draws)
    if factor.function is not None and evaluated.x.shape[1] == rows.x.shape[1]:
        solution = replace(solution, log_ratio=factor.at_new_points)
    weighed = RouteResult.by(solution, factor, log_divisor=(np.nan, np.nan))
    return replace(weighed, reasons=doubts_as_prior(problem.source))


@np.errstate(all="ignore")
def _with_known_density_checked(
    solution: Solution,
    problem: Problem,
    rows: Rows,
    densities: tuple[GivenDensity, GivenDensity],
    probes: int,
    rng: np.random.Generator,
) -> tuple[Solution, bool, float]:
    """Look for missed mass, and test that the draws follow their claimed density p.

    `densities` holds the target and p. Return the solution with those findings; whether
    p seems to be the draws' whole density, with no factor left out; and the log of its
    integral, or NaN.
    """
    (target, proposal), draws, d = densities, problem.draws, rows.x.shape[1]
    fewest = FEWEST_TO_CHECK + FEWEST_TO_CHECK_PER_PARAMETER * d
    is_small = d <= MOST_PARAMETERS_TO_CHECK and len(rows.x) >= fewest
    # The checks integrate over continuous space.
    if (
        not is_small
        or degeneracy(rows.x, draws.names)
        or any(map(is_discrete, rows.x.T))
    ):
        return solution, False, np.nan
    fitted = fit_draws(
        rows,
        target.at_rows,
        problem.bounds,
        rng,
        keeps_light_rows=True,
        angles=problem.angles,
    )
    log_p, is_stored = proposal.at_rows[fitted.kept], proposal.stored is not None
    bulk = np.isfinite(fitted.log_target) & ~fitted.is_light
    log_fitted = fitted.density.log_density(fitted.rows.x[bulk])
    p = Resemblance.of(log_p[bulk], log_fitted, d)
    q = Resemblance.of(fitted.log_target[bulk], log_fitted, d)
    if not is_stored and p.is_far_flatter and not (p.is_a_power and q.is_steep):
        return solution, False, np.nan
    try:
        survey = survey_target(fitted, target.function, probes, rng)
    except TargetError:
        # The answer needs the target at the draws alone, so only the check suffers.
        survey = survey_target(fitted, None, 0, rng)
    unchecked, solution = solution, with_missed_mass(solution, survey, draws.values)
    if not (is_stored or p.is_steep or p.is_a_power):
        return solution, False, np.nan
    solution, log_integral = with_density_tested(solution, survey, log_p, draws.names)
    is_other = solution.findings.density_score > 0
    if is_other and proposal.stored and proposal.stored.may_hold_jacobian:
        # Both densities are of unconstrained parameters, which spoils only the checks.
        return unchecked, False, np.nan
    return solution, True, log_integral

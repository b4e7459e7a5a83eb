"""Weights for draws of unknown density, from probes of the target or its values."""

import numpy as np

from fire_is._balance.balancing import (
    BalancedWeights,
    BalancingProblem,
    balance_weights,
)
from fire_is._balance.basis import Purpose
from fire_is._balance.reference import Reference, ReplicatedSample, reference_of
from fire_is._balance.tilt import LOWEST_LOG_WEIGHT
from fire_is._numerics.arrays import TINY, Array
from fire_is._reweight.survey import Survey
from fire_is._trust.checks import FEWEST_EFFECTIVE_PROBES, ROUGH_FIT
from fire_is._trust.error_model import UNREACHED, ErrorTerm
from fire_is._trust.error_terms import (
    SHORTFALL,
    extrapolated_tails,
    misplaced_tail_mass,
    unknown_detail,
)
from fire_is._trust.judge import judge_balanced
from fire_is._trust.reach import is_more_extreme
from fire_is._trust.solution import Solution

# The default budget is two probes a draw. It levels off where Sobol points are already
# far more accurate than the draws, and then grows by one for every eight draws.
PROBES_PER_DRAW, AMPLE_PROBES, DRAWS_PER_FURTHER_PROBE = 2, 2**15, 8
# With fewer nats of misfit, r can be believed some way past the draws.
CLOSE_FIT = 0.05


def default_probes(draw_count: int) -> int:
    """Return the default number of probes for so many draws."""
    ample = max(AMPLE_PROBES, draw_count // DRAWS_PER_FURTHER_PROBE)
    return min(PROBES_PER_DRAW * draw_count, ample)


def estimate_weights(survey: Survey) -> Solution:
    """Weight the survey's rows: by its probes if they say more, or else by values."""
    probes = survey.state.pool.drawn.effective_size
    is_ample = survey.state.budget.limit >= default_probes(len(survey.rows.of_draw))
    if probes and (is_ample or _outdo_values(probes, survey)):
        return _by_probes(survey)
    return _by_values(survey)


def _outdo_values(probes: float, survey: Survey) -> bool:
    """Return whether so many effective `probes` say more than the fit to the values."""
    if survey.residuals.clipped_sd > ROUGH_FIT:
        return True
    independent = survey.rows.independent_draws(survey.truncated_weights)
    return probes > max(FEWEST_EFFECTIVE_PROBES, independent)


def _by_probes(survey: Survey) -> Solution:
    """Balance the draws to the probes, which stand for q itself."""
    log_target = survey.draws.log_target
    log_inside = np.where(np.isinf(log_target), -np.inf, 0.0)
    offset = np.maximum(log_inside, LOWEST_LOG_WEIGHT)
    balanced = _balance(survey, log_target, survey.probe_reference, offset)
    return judge_balanced(
        "probes", balanced, log_inside, survey.rng, survey.rows
    ).noting(
        sees_tail=True, effective_evaluations=survey.state.pool.drawn.effective_size
    )


def _by_values(survey: Survey) -> Solution:
    """Balance the draws to r, and then carry them to q by the ratio q/r."""
    residuals = survey.residuals
    reference, left_out = _believed_reference(survey)
    # Fine detail of q that r lacks may be in the draws' density too, as for a chain, or
    # not, as for a proposal. Nothing can tell which, so half is assumed.
    balanced = _balance(survey, survey.log_density, reference, -residuals.damped / 2)
    # The ratio is capped where r falls well short of q. Such a draw is lifted by the
    # shortfall, or to its truncated weight if that is more.
    lifts = np.log(survey.truncated_weights + TINY) - np.log(balanced.weights + TINY)
    log_ratio = residuals.median + np.minimum(residuals.centred, lifts.clip(SHORTFALL))
    solution = judge_balanced("values", balanced, log_ratio, survey.rng, survey.rows)
    return solution.with_terms(
        misplaced_tail_mass(balanced, survey.state.density.misfit**2),
        unknown_detail(balanced, residuals),
        *extrapolated_tails(balanced, residuals, solution.weights),
        ErrorTerm(UNREACHED, np.log1p([left_out])) if left_out else None,
    ).noting(
        misfit=residuals.clipped_sd,
        sees_tail=residuals.damped_sd < CLOSE_FIT,
        mass_beyond_reach=max(solution.findings.mass_beyond_reach, left_out),
    )


def _believed_reference(survey: Survey) -> tuple[Reference, float]:
    """Return the reference for r, and the share of r's mass that it leaves out.

    Nothing charges a fit to values for mass where no draw lies. A rough fit has much
    there, and matching that would put all the weight on the few outermost draws. Such
    a fit is flagged in any case, and is believed only within the reach of the draws.
    """
    whole = survey.surrogate_reference
    if survey.residuals.clipped_sd <= ROUGH_FIT:
        return whole, 0.0
    is_beyond = is_more_extreme(survey.points(survey.log_density), whole.points)
    sample, rows = whole.sums[0].sample, np.flatnonzero(~is_beyond)
    near = ReplicatedSample(sample.values[rows], sample.replicate[rows], sample.count)
    if near.values.effective_size < FEWEST_EFFECTIVE_PROBES:
        return whole, 0.0
    return reference_of(near, survey.standardiser), float(whole.weights @ is_beyond)


def _balance(
    survey: Survey,
    log_density: Array,
    reference: Reference,
    offset: Array | float = 0.0,
) -> BalancedWeights:
    """Balance the rows to a `reference`, whose `log_density` at them is given.

    `offset` is added to their log mass before the tilt.
    """
    rows = survey.rows
    points = survey.points(log_density)
    equation = BalancingProblem(points, rows.mass, rows.cell, rows.grid, reference)
    return balance_weights(equation, Purpose.DRAWS, survey.rng, offset)

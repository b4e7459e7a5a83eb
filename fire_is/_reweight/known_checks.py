"""Checks for what known ratios cannot show: missed mass, and a false density p."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised
from fire_is._reweight.survey import Survey
from fire_is._trust.checks import (
    FEWEST_EFFECTIVE_DRAWS,
    FEWEST_EFFECTIVE_PROBES,
    ROUGH_FIT,
)
from fire_is._trust.density_test import mismatch_by_fit
from fire_is._trust.error_model import ErrorModel
from fire_is._trust.error_terms import nested_volumes
from fire_is._trust.judge import Comparison, with_reference_tested
from fire_is._trust.reach import beyond_reach, unreached_at_nearest
from fire_is._trust.solution import Solution

# The true log p has a slope of 1 on the fitted log density, and a prior far less.
WHOLE_SLOPE = 0.7
FAR_FROM_FIT = 0.5  # This is in nats over √d. A flat density is 0.7 away.
WEAKEST_POWER = 0.1  # This is a prior three times as wide as the posterior.
# If log p is more correlated with the fitted log density, p is a power of it.
POWER_CORRELATION = 0.9
# At this share of the draws, the fitted density is lowest and least sure.
UNSURE_SHARE = 0.002


@dataclass(frozen=True)
class Resemblance:
    """How a given log density compares with the one that was fitted to the draws.

    If p is far flatter, a likelihood that it shares with q has been left out of both.
    The ratios are then right, but q alone is not the target, and probing it would say
    nothing. A prior is seldom a power of the posterior, though. If p is such a power,
    it has a wrong width, temperature or sign.
    """

    is_steep: bool
    is_far_flatter: bool
    is_a_power: bool

    @classmethod
    def of(cls, log_density: Array, log_fitted: Array, d: int) -> "Resemblance":
        """Regress `log_density` on `log_fitted`, both at draws of d parameters."""
        bulk = log_fitted >= np.quantile(log_fitted, UNSURE_SHARE)
        fitted = log_fitted[bulk] - log_fitted[bulk].mean()
        given = log_density[bulk] - log_density[bulk].mean()
        slope = float(given @ fitted / (fitted @ fitted + TINY))
        is_far = np.std(given - fitted) > FAR_FROM_FIT * np.sqrt(d)
        is_in_line = abs(slope) * fitted.std() > POWER_CORRELATION * given.std()
        return cls(
            is_steep=slope > WHOLE_SLOPE,
            is_far_flatter=bool(slope < WHOLE_SLOPE and is_far),
            is_a_power=bool(abs(slope) > WEAKEST_POWER and is_in_line),
        )


def with_missed_mass(solution: Solution, survey: Survey, x: Array) -> Solution:
    """Test the weighted (n, d) draws `x` against the probes, or else against r.

    The solution is returned as it is, if there are few probes and r fits poorly.
    """
    if survey.state.pool.drawn.effective_size > FEWEST_EFFECTIVE_PROBES:
        reference, log_density = survey.probe_reference, survey.draws.log_target
        weights = solution.weights
    elif survey.residuals.damped_sd < ROUGH_FIT:
        reference, log_density = survey.surrogate_reference, survey.log_density
        weights = None  # The weights stand for q, and so need not match r.
    else:
        return solution  # Parameters may be left out, which is no fault here.
    points = survey.points(log_density)
    comparison = Comparison(reference, points, survey.rows.first, weights, survey.rng)
    return with_reference_tested(solution, x, comparison)


def with_density_tested(
    solution: Solution,
    survey: Survey,
    log_p: Array,
    names: tuple[str, ...],
    chain: Array | None = None,
) -> tuple[Solution, float]:
    """Test that the survey's rows follow `log_p`, and estimate the log of its integral.

    Given each draw's `chain`, p is the stored target, and burn-in is forgiven. The
    integral is NaN if the test cannot be made.
    """
    rows, reference = survey.rows, survey.surrogate_reference
    log_weights = (
        np.log(rows.mass) + survey.log_density - np.nan_to_num(log_p, neginf=np.inf)
    )
    weights = normalised(log_weights)
    if (
        kish_size(weights) < FEWEST_EFFECTIVE_DRAWS
        or survey.residuals.damped_sd > ROUGH_FIT
    ):
        return solution, np.nan
    points = survey.points(survey.log_density)
    missed = unreached_at_nearest(points, *beyond_reach(points, reference, survey.rng))
    errors = ErrorModel(rows.cell, rows.grid, rows.mass, (missed,))
    if rows.is_nested:
        errors = errors.with_terms(
            nested_volumes(rows.first, rows.mass, weights, len(names))
        )
    of_rows = None if chain is None else chain[rows.first]
    score, column = mismatch_by_fit(points, weights, errors, reference, of_rows)
    claim = "log_proposal" if chain is None else "their stored log density"
    place = [*map(repr, names), "their overall width"][column]
    where = f"{claim}: they differ from it by {score:.1f} standard errors, in {place}"
    log_integral = reference.log_mass - float(log_sum_exp(log_weights))
    return solution.noting(where, density_score=score), log_integral

"""The answer of adaptive importance sampling with flows.

Its points are those at which the target was evaluated. On a small budget they may
instead be drawn from the fitted density, which then stands in for the target.
"""

from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.exploration import has_lost_mode
from fire_is._adapt.flows.pool import REPLICATES
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.flows.unseen import unseen_share
from fire_is._balance.reference import ReplicatedSample
from fire_is._density.proposal import Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import NEGLIGIBLE_SHARE, log_sum_exp, normalised
from fire_is._sampler.protocol import Answer
from fire_is._sampler.weighting import weigh_sample
from fire_is._trust.checks import FEWEST_EFFECTIVE_DRAWS
from fire_is._trust.error_model import FIT
from fire_is._trust.error_terms import (
    FitResiduals,
    misplaced_tail_mass,
    moved_mass,
    overfitting,
    surrogate_uncertainty,
    uncertain_support,
)
from fire_is._trust.of_flows import with_flow_findings
from fire_is._trust.of_search import with_unseen_findings
from fire_is._trust.reach import is_past_the_ends
from fire_is._trust.solution import Solution

# Once balanced, so many have a noise of about 0.003 standard deviations.
SURROGATE_POINTS = 8192
# A misfit of m nats moves a surrogate's answers as much as the noise of this many over
# m² evaluated points, on the tuning problems of benchmarks/corrections.py.
POINTS_PER_SQUARED_MISFIT = 10.0
WHOLLY_DOUBTED = 0.3  # With this misfit, untested mass was seen to be off by its whole.
FARTHEST_GUESS = 2.0  # A surrogate ends so many ranges beyond the evaluated points.
FEWEST_FOR_QUANTILES = 250  # So many effective points leave a dozen in a 5% tail.


@one_blas_thread()
@np.errstate(all="ignore")  # Far points overflow, and then have no weight.
def answer_of_flows(state: FlowState, names: tuple[str, ...]) -> Answer:
    """Answer by the evaluated points or by the surrogate, whichever is more exact."""
    rng = state.random_stream(Stream.ANSWERING)
    by_surrogate = _by_surrogate(state, rng) if _prefers_surrogate(state) else None
    answer = by_surrogate or _by_evaluated_points(state, rng)
    solution = with_flow_findings(answer.solution, state, answer.x, names)

    def log_covered(x: Array) -> Array:
        """Return the normalised log density of the points that the answer rests on."""
        if by_surrogate:
            return state.density.log_density(x) - solution.log_evidence
        return state.pool.log_sampler(x) - np.log(len(state.pool.drawn))

    share = unseen_share(state, log_covered)
    solution = with_unseen_findings(solution, state.unseen, share, names)
    return replace(answer, solution=solution)


def _prefers_surrogate(state: FlowState) -> bool:
    """Return whether the fit's bias should be less than the evaluated points' noise."""
    size = state.pool.drawn.effective_size
    budget = state.budget
    is_cut_short = budget.given is not None and budget.is_spent(state.spent)
    if size and not (budget.is_to_be_spent or is_cut_short):
        return False
    # A surrogate has no blobs, and only guesses at a wall or at faint peaks.
    is_guess = state.density.has_learned_support or state.density.has_background
    if size and (state.pool.returns.blobs is not None or is_guess):
        return size < FEWEST_EFFECTIVE_DRAWS
    is_close = state.density.misfit**2 * size < POINTS_PER_SQUARED_MISFIT
    # Points that the fit can pass through exactly say nothing more than it does.
    fewest = max(FEWEST_FOR_QUANTILES, state.density.parameters)
    return size < fewest or (is_close and size < SURROGATE_POINTS / 2)


def _by_evaluated_points(state: FlowState, rng: np.random.Generator) -> Answer:
    """Weight the evaluated points, and count the error from having fitted to them."""
    pool, density = state.pool, state.density
    sample = ReplicatedSample(pool.without_hindsight(), pool.replicates, REPLICATES)
    if pool.drawn.is_zero.all():
        # All the evaluations came from a checkpoint that does not give their density.
        sample = ReplicatedSample(
            pool.values, np.arange(len(pool.values)) % REPLICATES, REPLICATES
        )
    weighted = weigh_sample("proposal", sample, density, rng)
    solution, kept = weighted.solution, sample.values[weighted.kept]
    log_fit = density.log_density(kept)
    residuals = FitResiduals.of(kept.log_target - log_fit, solution.weights)
    fit_weights = normalised(log_fit - kept.log_sampler)
    solution = solution.with_terms(
        overfitting(density.parameters, residuals, fit_weights, solution.weights)
    )
    if density.has_learned_support and weighted.balanced:
        solution = solution.with_terms(
            uncertain_support(weighted.balanced, pool.values)
        )
    solution = solution.noting(
        unsettled_modes=_unsettled_modes(state),
    )
    if state.budget.lost:
        # Chains have failed on this target, so only a usable fit can clear it.
        solution = solution.noting(misfit=density.misfit)
    if pool.drawn.is_zero.all():
        return Answer(kept.x, solution.noting(effective_evaluations=0))
    blobs = pool.returns.blobs
    return Answer(kept.x, solution, None if blobs is None else blobs[weighted.kept])


def _by_surrogate(state: FlowState, rng: np.random.Generator) -> Answer | None:
    """Weight new points of the fitted density, and count its uncertainty as error.

    Return None if the density is too poor to be sampled or balanced.
    """
    density, values = state.density, state.pool.values
    batch = Proposal.around(density, far=0.0).draw(SURROGATE_POINTS, rng)
    if len(batch.x) < FEWEST_FOR_QUANTILES:
        return None
    drawn = Values(batch.x, density.log_density(batch.x), batch.log_sampler)
    replicate = (batch.sobol_positions * REPLICATES).astype(np.int16)
    sample = ReplicatedSample(drawn, replicate, REPLICATES)
    weighted = weigh_sample("surrogate", sample, density, rng)
    balanced, standardiser = weighted.balanced, weighted.standardiser
    if balanced is None or standardiser is None:
        return None
    x, solution = drawn.x[weighted.kept], weighted.solution
    of_parameters, of_residuals = surrogate_uncertainty(density, values, x, rng)
    evaluated = standardiser(values.x, density.log_density(values))
    # The evaluated points give the evidence, with the fit as their control variate.
    level = log_sum_exp(values.log_weights)
    level -= log_sum_exp(density.log_density(values) - values.log_sampler)
    unexplored = float(solution.weights @ is_past_the_ends(x, values.x))
    solution = solution.with_terms(
        moved_mass(
            FIT, balanced, balanced.problem.points, of_parameters * solution.weights
        ),
        moved_mass(FIT, balanced, evaluated, of_residuals),
        misplaced_tail_mass(balanced, density.misfit**2 / 2),
        moved_mass(
            FIT, balanced, balanced.problem.points, _untested(state, x, solution)[None]
        ),
        uncertain_support(balanced, values) if density.has_learned_support else None,
    ).noting(
        misfit=density.misfit,
        unsearched_misfit=density.misfit if state.unseen.is_cut_short else np.nan,
        mass_beyond_reach=max(unexplored, solution.findings.mass_beyond_reach),
        effective_evaluations=values.effective_size,
        unsettled_modes=_unsettled_modes(state) + has_lost_mode(state),
    )
    if values.effective_size > FEWEST_FOR_QUANTILES:
        solution = replace(solution, log_evidence=solution.log_evidence + float(level))
    return Answer(x, _without_far_tails(solution, x, values))


def _unsettled_modes(state: FlowState) -> int:
    """Count the modes that could not be weighed, unless their points found no mass."""
    density = state.density
    has_candidate = any(
        mode.is_candidate and share > NEGLIGIBLE_SHARE
        for mode, share in zip(density.modes, density.shares, strict=True)
    )
    return has_candidate + state.lacks_modes


def _untested(state: FlowState, x: Array, solution: Solution) -> Array:
    """Return the weight of each of a surrogate's points that no evaluation has tested.

    That is its excess over the density of the evaluated points, when those are scaled
    to their effective number. The closer the fit, the less it needs a test.
    """
    density, drawn = state.density, state.pool.drawn
    if len(state.pool.given) or not drawn.effective_size:
        return np.zeros(len(x))
    log_tested = state.pool.log_sampler(x) - np.log(drawn.effective_size)
    log_fit = density.log_density(x) - solution.log_evidence
    doubt = min(density.misfit / WHOLLY_DOUBTED, 1)
    return doubt * solution.weights * -np.expm1(np.fmin(log_tested - log_fit, 0))


def _without_far_tails(solution: Solution, x: Array, values: Values) -> Solution:
    """Take the weight from points far beyond all the `values`.

    A tail that no evaluation bears out could alone set a variance.
    """
    reach = FARTHEST_GUESS * np.ptp(values.x, axis=0)
    box = np.column_stack([values.x.min(axis=0) - reach, values.x.max(axis=0) + reach])
    weights = solution.weights * is_interior(x, box)
    return (
        replace(solution, weights=weights / weights.sum())
        if weights.any()
        else solution
    )

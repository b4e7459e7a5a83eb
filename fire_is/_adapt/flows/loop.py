"""Adaptive multiple importance sampling, with a proposal that is fitted to values.

It follows Cornuet, Marin, Mira and Robert, https://arxiv.org/abs/0907.1254.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.exploration import has_no_end, is_hopeless, next_proposal
from fire_is._adapt.flows.forecast import expected_error, weight_misfit
from fire_is._adapt.flows.new_modes import (
    is_search_due,
    with_far_modes,
    with_hidden_mode,
    with_peaks_of_new_parameters,
    with_periodicity_tested,
)
from fire_is._adapt.flows.noise import with_noise_measured
from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.flows.rounds import MOST_ROUNDS, next_size, wanted_error
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.flows.unseen import is_profile_due, with_unseen_mass
from fire_is._density.flow_mixture import GOOD_FIT, WORTH_MORE_WORK, FlowMixture
from fire_is._density.refit import refit
from fire_is._density.restart import best_of_restarts
from fire_is._density.values import Values
from fire_is._numerics.threads import one_blas_thread
from fire_is._target import Target

FEWEST_TO_KEEP_FIT = 2000  # With fewer effective points, every round ends in a refit.
# A restart costs several refits, so the pool must grow by this factor between two.
RESTART_GROWTH = 1.8


def init(
    start: FlowMixture,
    budget: Budget,
    seed: int,
    spent: int = 0,
    given: tuple[FlowMixture, Values] | None = None,
) -> FlowState:
    """Return the state before the first round.

    `start` is the density of the draws, and `spent` counts evaluations that the budget
    has already paid for. `given` may hold a density with the known values that it was
    fitted to.
    """
    density, values = given or (start, None)
    pool = Pool.starting_with(values, budget.dimension)
    state = FlowState(start, density, pool, budget, seed, spent=spent)
    if values is not None:
        state = replace(state, error=expected_error(density, values))
    return with_next_batch(state)


@one_blas_thread()
@np.errstate(all="ignore")  # Far points overflow, and then have no weight.
def step(state: FlowState, target: Target) -> FlowState:
    """Evaluate the batch, learn from it, and draw the next."""
    assert state.batch is not None
    pool = state.pool.extended(state.batch, target(state.batch.x))
    state = replace(state, pool=pool, spent=target.spent, number=state.number + 1)
    if not pool.values.is_zero.all():
        state = _adapted(state, target)
    return with_next_batch(state)


def _adapted(state: FlowState, target: Target) -> FlowState:
    """Run the searches that are due, and refit the density to the enlarged pool."""

    def after(task: Callable[[FlowState, Target], FlowState]) -> FlowState:
        """Run a task, and record its evaluations, which do not join the pool."""
        return replace(task(state, target), spent=target.spent)

    # New parameters are searched in the first round that finds the target non-zero.
    earlier = state.pool.values.is_zero[: -len(state.pool.batches[-1].x)]
    if state.has_new_params and earlier.all():
        state = after(with_peaks_of_new_parameters)
    state = after(with_periodicity_tested)
    state = _with_error(after(with_hidden_mode))
    # Points that no fit has seen keep the errors honest, so a good fit is left alone.
    # A mode that was found in this round has no points yet to be fitted to.
    has_unvisited_mode = state.mode_found_at == state.number
    if not (_is_accurate(state) or _has_good_fit(state) or has_unvisited_mode):
        state = _with_error(_refitted(state))
        state = after(with_noise_measured)
    if is_profile_due(state):
        state = after(with_unseen_mass)
    return after(with_far_modes) if is_search_due(state) else state


@one_blas_thread()
@np.errstate(all="ignore")
def with_next_batch(state: FlowState) -> FlowState:
    """Draw the next round's points, or mark the state as done."""
    if _is_done(state):
        return replace(state, batch=None)
    size = next_size(state)
    drawn = sum(int(batch.proposal.total) for batch in state.pool.batches)
    batch = next_proposal(state, size).draw(
        size, state.random_stream(Stream.DRAWING), state.seed, drawn
    )
    return replace(state, batch=batch)


def _is_done(state: FlowState) -> bool:
    """Return whether the budget is spent, or the answer is accurate or hopeless."""
    is_over = state.budget.is_spent(state.spent) or state.number >= MOST_ROUNDS
    return (
        is_over or _is_accurate(state) or is_hopeless(state) or has_no_end(state.pool)
    )


def _is_accurate(state: FlowState) -> bool:
    """Return whether a run that may stop early has reached the wanted error."""
    budget = state.budget
    is_enough = not budget.is_to_be_spent and state.error < wanted_error(budget)
    is_unvisited = state.mode_found_at == state.number
    return is_enough and not (state.density.has_candidate_mode or is_unvisited)


def _has_good_fit(state: FlowState) -> bool:
    """Return whether a refit would not improve the next proposal or the answer."""
    values, density = state.pool.values, state.density
    is_last = state.budget.given is None and state.budget.is_spent(state.spent)
    if is_last and values.effective_size < density.parameters:
        return True  # So few points are weighted plainly, and a fit would go unused.
    if values.effective_size < FEWEST_TO_KEEP_FIT or density.has_candidate_mode:
        return False
    if _is_done(state):
        return True
    good = max(GOOD_FIT, WORTH_MORE_WORK * state.budget.tolerance)
    return max(density.misfit, weight_misfit(density, values)) < good


def _with_error(state: FlowState) -> FlowState:
    """Forecast the error that the answer would have if the loop stopped here."""
    pool = state.pool
    values = pool.values if state.budget.is_to_be_spent else pool.drawn
    if state.budget.is_for_probes:  # It then only paces the rounds, and may be rough.
        return replace(state, error=2 / np.sqrt(values.effective_size + 1))
    error = np.nan if values.is_zero.all() else expected_error(state.density, values)
    return replace(state, error=error)


def _refitted(state: FlowState) -> FlowState:
    """Refit the density, and try a restart if the pool has grown enough."""
    values, rng = state.pool.values, state.random_stream(Stream.FITTING)
    # No shape can fit the target's own noise.
    tolerance = max(state.budget.tolerance, np.nan_to_num(state.noise))
    density = refit(state.density, values, tolerance, rng)
    if len(values) < RESTART_GROWTH * state.restarted_at or density.has_candidate_mode:
        return replace(state, density=density)
    if state.restarted_at:
        before, density = density, best_of_restarts(density, values, tolerance, rng)
        if len(density.modes) > len(before.modes):  # No point has come from it yet.
            state = replace(state, mode_found_at=state.number)
    return replace(state, density=density, restarted_at=len(values))

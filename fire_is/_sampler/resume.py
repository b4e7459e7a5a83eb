"""Going on from a checkpoint, so that every evaluation in it counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.loop import init, with_next_batch
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._adapt.hamiltonian.schedule import CHAINS, left_for_moves
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._density.fit_to_values import fit_to_values
from fire_is._density.proposal import FAR_SHARE, Proposal
from fire_is._density.values import Values
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.rows import collapse
from fire_is._sampler.state_records import as_record, from_records
from fire_is._target import Target
from fire_is._target.checkpoint import Checkpoint, Run
from fire_is._target.log_values import with_true_zeros

# As `rng`, these never give the same seed twice.
Unrepeatable = (
    np.random.Generator | np.random.BitGenerator | np.random.RandomState | None
)
# Of the budget, that is left for new points where blobs are wanted. Only points of a
# known density can carry them.
SHARE_FOR_BLOBS = 0.25


def run_to_make(checkpoint: Checkpoint, run: Run, rng: Any) -> Run:
    """If `rng` cannot give the same seed again, the file supplies it."""
    if checkpoint.states and isinstance(rng, Unrepeatable):
        return replace(run, seed=next(reversed(checkpoint.states)).seed)
    return run


def saved_state(
    checkpoint: Checkpoint, run: Run, target: Target
) -> FlowState | Chains | None:
    """The last one of this run, or else of the latest run, with this run's budget."""
    own = from_records(checkpoint.states.get(run, []))
    others = (from_records(records) for records in reversed(checkpoint.states.values()))
    states = own or next(filter(None, others), [])
    if not states:
        return None
    budget = replace(states[-1].budget, given=run.max_evaluations)
    resumed = _resumed_chains if isinstance(states[-1], Chains) else _resumed_flows
    last = resumed(states, budget, target)
    if last is not None and not own:
        for state in (*states[:-1], last):
            checkpoint.add_state(as_record(state))
    return last


def _resumed_flows(
    states: list[FlowState], budget: Budget, target: Target
) -> FlowState | None:
    last = states[-1]
    if last.batch is not None and last.spent + len(last.batch.x) > budget.limit:
        return None
    pool = last.pool
    for state in states[:-1]:
        assert state.batch is not None
        pool = pool.extended(state.batch, target(state.batch.x))
    resumed = replace(last, pool=pool, budget=budget)
    return (
        with_next_batch(resumed) if last.is_done and budget != last.budget else resumed
    )


def _resumed_chains(
    states: list[Chains], budget: Budget, target: Target
) -> Chains | None:
    last = states[-1]
    if last.is_done and (budget == last.budget or not target.has_gradient):
        return last
    if not target.has_gradient:
        return None
    if budget == last.budget:
        return last
    if last.is_done and left_for_moves(budget, last.spent) < CHAINS:
        return replace(last, budget=budget)
    return replace(last, budget=budget, bridge=None, is_done=False)


@np.errstate(all="ignore")
def with_stored_values(
    first: FlowState, checkpoint: Checkpoint, target: Target
) -> FlowState:
    """The `first` state, told of evaluations that no saved state accounts for.

    Nothing says how their points were drawn, so a density is fitted to them.
    """
    bounds, budget = first.start.bounds, first.budget
    x, returns = checkpoint.evaluations(list(range(len(checkpoint.points))))
    inside = is_interior(x.reshape(-1, len(bounds)), bounds)
    log_target = (
        with_true_zeros(returns.values) + target.log_known(x.reshape(-1, len(bounds)))
    )[inside]
    if np.isfinite(log_target).sum() < fewest_for_gaussian(len(bounds)):
        return first
    x, rng = x[inside], first.random_stream(Stream.RESUMING)
    rows = collapse(x, None, np.zeros(len(x), int), rng.permutation(len(x)))
    sampler = Proposal.around(
        fit_to_draws(rows, bounds, rng, first.start.angles), FAR_SHARE
    )
    values = Values(x, log_target, sampler.log_density(x) + np.log(len(x)))
    density = fit_to_values(first.start, values, budget.tolerance, rng)
    spent = len(inside)
    if returns.blobs is not None:
        spent = min(spent, int((1 - SHARE_FOR_BLOBS) * budget.limit))
    return init(first.start, budget, first.seed, spent, (density, values))

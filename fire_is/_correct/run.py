"""One run of the loop on the user's target, through a checkpoint if there is one."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._correct.choice import (
    Origin,
    are_chains_lost,
    are_flows_lost,
    first_chains,
    first_flows,
    prefers_chains,
)
from fire_is._correct.prior_range import bounds_to_keep
from fire_is._correct.priors import Prior
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._sampler import driver
from fire_is._sampler.resume import run_to_make, saved_state, with_stored_values
from fire_is._sampler.state_records import as_record
from fire_is._target import Target
from fire_is._target.checkpoint import Checkpoint, Run
from fire_is._target.gradient_check import check_gradient
from fire_is._target.problem import Problem
from fire_is._target.same_target import check_same_target


@one_blas_thread()
def move_to_target(
    problem: Problem,
    priors: list[Prior],
    rows: Rows,
    budget: int | None,
    path: Any,
    rng: Any,
) -> FlowState | Chains:
    """The loop's last state, from the draws' `rows`.

    `budget`, `path` and `rng` are the user's `max_evaluations`, `checkpoint` and `rng`.
    """
    target = Target(
        problem.target,
        "log_factor" if priors else "log_target",
        problem.calling,
        problem.bounds,
        problem.with_gradient,
    )
    run = Run(int(np.random.default_rng(rng).integers(2**63)), budget)
    with ExitStack() as stack:
        file = None
        if path is not None:
            file = Checkpoint(path, problem.source, problem.bounds)
            stack.enter_context(closing(file))
            check_same_target(file, target)
            run = run_to_make(file, run, rng)
            file.start(run)
            target.checkpoint = file
        target.known_factors = priors
        progress = stack.enter_context(target.watched(budget, "correct"))

        def visit(state: FlowState | Chains) -> None:
            shown = f"{state.error:.2g} sd" if np.isfinite(state.error) else "unknown"
            progress.note(f"round {state.number}, error {shown}")
            if file is not None:
                file.add_state(as_record(state))

        state = None if file is None else saved_state(file, run, target)
        if state is None:
            state = _first_state(problem, rows, target, run)
            visit(state)
        state = _last_state(state, _origin(problem, rows, state.bounds), target, visit)
    if isinstance(state, FlowState):
        _check_not_all_zero(state)
    return state


def _origin(problem: Problem, rows: Rows, bounds: Array) -> Origin:
    return Origin(rows, bounds, problem.angles, problem.new_columns)


def _first_state(
    problem: Problem, rows: Rows, target: Target, run: Run
) -> FlowState | Chains:
    budget, before = Budget(run.max_evaluations, rows.x.shape[1]), target.answered
    file = target.checkpoint
    # Chains can make nothing of values without gradients.
    has_values = file is not None and any(one.gradients is None for one in file.returns)
    if target.has_gradient and not problem.calling.is_compiled and budget.allows_chains:
        check_gradient(target, rows.x, problem.draws.names)
    origin = _origin(problem, rows, bounds_to_keep(problem, rows, target, budget))
    spent = target.answered - before
    if target.has_gradient and prefers_chains(budget, rows, has_values):
        started = first_chains(origin, target, budget, run.seed, spent)
        if isinstance(started, Chains):
            return started
        spent = started
    state = first_flows(origin, budget, run.seed, spent)
    return with_stored_values(state, file, target) if file and has_values else state


def _last_state(
    state: FlowState | Chains,
    origin: Origin,
    target: Target,
    visit: Callable[[FlowState | Chains], None],
) -> FlowState | Chains:
    """Flows that are lost turn to chains, and chains that are lost turn to flows."""
    if (
        isinstance(state, FlowState)
        and target.has_gradient
        and not state.is_last_resort
    ):
        state = driver.run(state, target, visit, until=are_flows_lost)
        if not state.is_done:
            started = first_chains(
                origin, target, state.budget, state.seed, state.spent
            )
            state = (
                started
                if isinstance(started, Chains)
                else replace(state, spent=started, is_last_resort=True)
            )
            visit(state)
    if isinstance(state, Chains):
        is_lost = partial(are_chains_lost, rows=origin.rows)
        state = driver.run(state, target, visit, until=is_lost)
        if not is_lost(state):
            return state
        budget = replace(state.budget, lost=state.spent)
        state = replace(
            first_flows(origin, budget, state.seed, state.spent),
            is_last_resort=True,
        )
        visit(state)
    return driver.run(state, target, visit)


def _check_not_all_zero(state: FlowState) -> None:
    if not state.pool.values.is_zero.all():
        return
    error = ValueError(
        f"log_target is -inf (a density of zero) at all {state.spent:,} points tried, "
        "among the draws and far around them. Check the order of the parameters, or "
        "pass bounds= to say where the target lies."
    )
    if undefined := np.isnan(state.pool.returns.values).sum():
        error.add_note(f"log_target was NaN at {undefined:,} of the {state.spent:,}.")
    raise error

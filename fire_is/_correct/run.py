"""One run of the loop on the user's target, through a checkpoint if there is one."""

from contextlib import ExitStack, closing
from typing import Any

import numpy as np

from fire_is._adapt import loop
from fire_is._adapt.budget import Budget
from fire_is._adapt.state import State
from fire_is._adapt.state_records import as_record
from fire_is._correct.prior_range import bounds_to_keep
from fire_is._correct.resume import run_to_make, saved_state, with_stored_values
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._target import Target
from fire_is._target.checkpoint import Checkpoint, Run
from fire_is._target.problem import Problem
from fire_is._target.same_target import check_same_target


@one_blas_thread()
def move_to_target(
    problem: Problem, rows: Rows, budget: int | None, path: Any, rng: Any
) -> State:
    """The loop's last state, from the draws' `rows`.

    `budget`, `path` and `rng` are the user's `max_evaluations`, `checkpoint` and `rng`.
    """
    target = Target(problem.target, "log_target", problem.calling, problem.bounds)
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
        progress = stack.enter_context(target.watched(budget, "correct"))

        def visit(state: State) -> None:
            shown = f"{state.error:.2g} sd" if np.isfinite(state.error) else "unknown"
            progress.note(f"round {state.number}, error {shown}")
            if file is not None:
                file.add_state(as_record(state))

        state = None if file is None else saved_state(file, run, target)
        if state is None:
            state = _first_state(problem, rows, target, run)
            if file is not None and file.points:
                state = with_stored_values(state, file)
            visit(state)
        state = loop.run(state, target, visit)
    _check_not_all_zero(state)
    return state


def _first_state(problem: Problem, rows: Rows, target: Target, run: Run) -> State:
    budget = Budget(run.max_evaluations, rows.x.shape[1])
    bounds, spent = bounds_to_keep(problem, rows, target, budget)
    start = fit_to_draws(rows, bounds, np.random.default_rng(run.seed))
    return loop.init(start, budget, run.seed, spent)


def _check_not_all_zero(state: State) -> None:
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

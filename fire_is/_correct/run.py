"""One run of a sampler on the user's target, through a checkpoint if there is one."""

from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._correct.prior_range import bounds_to_keep
from fire_is._correct.priors import Prior
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._sampler.choice import first_run
from fire_is._sampler.driver import finish, refine
from fire_is._sampler.flow_sampler import suits_flows
from fire_is._sampler.jitter_scale import with_scaled_jitter
from fire_is._sampler.protocol import Run
from fire_is._sampler.resume import saved_run, settings_to_use, with_stored_values
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.checkpoint import Checkpoint, RunSettings
from fire_is._target.gradient_check import check_gradient
from fire_is._target.lost_prior import check_for_lost_prior
from fire_is._target.problem import Problem
from fire_is._target.same_target import check_same_target


@one_blas_thread()
def move_to_target(
    problem: Problem,
    priors: list[Prior],
    rows: Rows,
    max_evaluations: int | None,
    path: Any,
    rng: Any,
    precision: float | None = None,
    shortfall: Callable[[Run], float] | None = None,
    earlier: Start | None = None,
) -> Run:
    """Run a sampler from the draws' `rows` until it is done.

    The target is the problem's, times the `priors`. `path` and `rng` are the user's
    `checkpoint` and `rng`. A `precision` comes with its `shortfall`, as `refine` takes
    that. `earlier` is what a run on a similar target has passed on. The first sampler
    starts from it, and any that takes over starts from the draws.
    """
    target = Target(
        problem.target,
        "log_factor" if priors else "log_target",
        problem.calling,
        problem.bounds,
        problem.with_gradient,
    )
    seed = int(np.random.default_rng(rng).integers(2**63))
    settings = RunSettings(seed, max_evaluations, precision)
    with ExitStack() as stack:
        file = None
        if path is not None:
            file = Checkpoint(path, problem.source, problem.bounds, target.name)
            stack.enter_context(closing(file))
            check_same_target(file, target)
            settings = settings_to_use(file, settings, rng)
            file.start(settings)
            target.checkpoint, target.spent = file, 0  # The comparison is not charged.
        target.known_factors = priors
        progress = stack.enter_context(target.watched(max_evaluations, "correct"))

        def visit(run: Run) -> None:
            state = run.state
            shown = f"{state.error:.2g} sd" if np.isfinite(state.error) else "unknown"
            progress.note(f"round {state.number}, error {shown}")
            if file is not None:
                file.add_state(run.sampler.as_record(state))

        rows = _with_fitting_jitter(problem, rows, target, settings)
        run = None if file is None else saved_run(file, settings, target)
        if run is None:
            run = _new_run(problem, rows, target, settings, earlier)
            visit(run)
        start = Start(rows, run.state.bounds, problem.angles, problem.new_columns)
        run = finish(run, start, target, visit)
        return refine(run, start, target, shortfall, visit) if shortfall else run


def _with_fitting_jitter(
    problem: Problem, rows: Rows, target: Target, settings: RunSettings
) -> Rows:
    """Return the rows, on the target's own scale if they stand for a starting point."""
    columns = problem.source.provenance.get("jittered")
    if not (columns and suits_flows(rows)):
        return rows
    # Stored values would be taken for a sample of the target.
    file, target.checkpoint = target.checkpoint, None
    limit = Budget(settings.max_evaluations, rows.x.shape[1]).limit
    rows = with_scaled_jitter(rows, columns, target, limit)
    target.checkpoint = file
    return rows


def _new_run(
    problem: Problem,
    rows: Rows,
    target: Target,
    settings: RunSettings,
    earlier: Start | None,
) -> Run:
    """Check the gradient and the draws' old range, and then initialise a sampler."""
    budget = Budget(
        settings.max_evaluations, rows.x.shape[1], precision=settings.precision
    )
    file = target.checkpoint
    # Chains can make nothing of values without gradients, but flows can.
    has_values = file is not None and any(one.gradients is None for one in file.returns)
    if target.has_gradient and not problem.calling.is_compiled and budget.allows_chains:
        target.checkpoint = None  # A gradient that proves wrong must not be stored.
        check_gradient(target, rows.x, problem.draws.names)
        target.checkpoint = file
    check_for_lost_prior(problem.draws, rows, target)
    bounds = bounds_to_keep(problem, rows, target, budget)
    start = Start(rows, bounds, problem.angles, problem.new_columns)
    if earlier is not None and np.array_equal(earlier.bounds, bounds):
        start = replace(
            start, rows=earlier.rows, tunings=earlier.tunings, is_cheap=earlier.is_cheap
        )
    if file and has_values:
        start = with_stored_values(start, file, target, budget, settings.seed)
    return first_run(start, target, budget, settings.seed)

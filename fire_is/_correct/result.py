"""From a problem to its result: the recipe that `correct` and `combine` share."""

from functools import lru_cache
from typing import Any

from fire_is._correct.precision import (
    checked_precision,
    shortfall_of,
    with_precision_noted,
)
from fire_is._correct.preconditions import checked_budget, continuous_rows
from fire_is._correct.prior_range import warn_if_past_old_range
from fire_is._correct.priors import Prior, with_errors_of
from fire_is._correct.run import move_to_target
from fire_is._inputs import Draws
from fire_is._numerics.arrays import Array
from fire_is._results.diagnostics import diagnose
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._sampler.protocol import Answer, Run
from fire_is._target.problem import Problem, in_chains, with_blobs


def corrected(
    problem: Problem,
    source: Draws,
    priors: list[Prior],
    max_evaluations: Any,
    checkpoint: Any,
    rng: Any,
    vectorize: bool,
    precision: Any = None,
) -> WeightedSample:
    """Sample a problem's target, judge the weighted points, and build the result.

    The target is the problem's, times the fitted `priors`. `source` holds the draws
    that the result is compared with. The other arguments are the user's.
    """
    rows = continuous_rows(problem.draws, problem.with_gradient is not None)
    budget = checked_budget(max_evaluations, rows)
    precision = checked_precision(precision)

    @lru_cache(maxsize=1)
    def answer_of(run: Run) -> tuple[Answer, Draws, Array]:
        answer = run.answer(problem.draws.names)
        return answer, *problem.declared_points(answer.x, run.state.bounds)

    def shortfall(run: Run) -> float:
        answer, points, box = answer_of(run)
        return shortfall_of(run.state, answer.solution, points, box)

    run = move_to_target(
        problem,
        priors,
        rows,
        budget,
        checkpoint,
        rng,
        precision,
        shortfall if precision else None,
    )
    (answer, points, box), spent = answer_of(run), run.state.spent
    answer_of.cache_clear()
    del run  # With thousands of parameters, its state is large.
    solution = with_errors_of(priors, answer.solution, answer.x)
    warn_if_past_old_range(problem, answer.x, solution.weights)

    doubts = tuple(text for prior in priors for text in prior.reasons)
    if precision:
        solution = with_precision_noted(solution, points, box, precision)
    return WeightedSample(
        in_chains(with_blobs(points, answer.blobs, problem.blob_names), answer.chain),
        box,
        diagnose(solution, spent, doubts),
        Estimators.of(solution),
        vectorize,
        _source=source,
        # With a fitted density for a factor, the evidence is relative to its own.
        _log_divisor=(float("nan"), float("nan")) if priors else None,
    )

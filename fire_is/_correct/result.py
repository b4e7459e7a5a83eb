"""From a problem to its result: the recipe that `correct` and `combine` share."""

from functools import lru_cache
from typing import Any, NamedTuple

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
from fire_is._numerics.rows import Rows
from fire_is._results.diagnostics import diagnose, warn_if_unreliable
from fire_is._results.estimators import Estimators
from fire_is._results.sample import WeightedSample
from fire_is._sampler.protocol import Answer, Run
from fire_is._sampler.start import Start
from fire_is._target.problem import Problem, in_chains, with_blobs
from fire_is._trust.error_terms import estimated_constant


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
    # The run is not kept, since with thousands of parameters its state is large.
    answered = sampled(problem, priors, rows, budget, checkpoint, rng, precision)[1]
    result = weighted_sample(problem, source, priors, answered, vectorize, precision)
    warn_if_unreliable(result.diagnostics.reasons, result.diagnostics.evidence_reasons)
    return result


class Answered(NamedTuple):
    """A run's answer, its points and their bounds as a result shows them, its cost."""

    answer: Answer
    points: Draws
    box: Array
    spent: int


def sampled(
    problem: Problem,
    priors: list[Prior],
    rows: Rows,
    max_evaluations: int | None,
    checkpoint: Any,
    rng: Any,
    precision: float | None,
    earlier: Start | None = None,
    is_rough: bool = False,
) -> tuple[Run, Answered]:
    """Run a sampler until it is done, or until its answer has the `precision`.

    The arguments are those of `move_to_target` and `shortfall_of`. Return the run and
    its answer.
    """

    @lru_cache(maxsize=1)
    def answer_of(run: Run) -> Answered:
        answer = run.answer(problem.draws.names)
        points, box = problem.declared_points(answer.x, run.state.bounds)
        return Answered(answer, points, box, run.state.spent)

    def shortfall(run: Run) -> float:
        answer, points, box, _ = answer_of(run)
        return shortfall_of(run.state, answer.solution, points, box, is_rough)

    run = move_to_target(
        problem,
        priors,
        rows,
        max_evaluations,
        checkpoint,
        rng,
        precision,
        shortfall if precision else None,
        earlier,
    )
    answered = answer_of(run)
    answer_of.cache_clear()
    return run, answered


def weighted_sample(
    problem: Problem,
    source: Draws,
    priors: list[Prior],
    answered: Answered,
    vectorize: bool,
    precision: float | None,
) -> WeightedSample:
    """Judge an answer, and build its result. The caller warns if that is unreliable."""
    answer, points, box, spent = answered
    solution = with_errors_of(priors, answer.solution, answer.x)
    solution = solution.with_terms(estimated_constant(problem.constant_error))
    warn_if_past_old_range(problem, answer.x, solution.weights)

    doubts = tuple(text for prior in priors for text in prior.reasons)
    if precision:
        solution = with_precision_noted(solution, points, box, precision)
    return WeightedSample(
        in_chains(with_blobs(points, answer.blobs, problem.blob_names), answer.chain),
        box,
        diagnose(solution, spent, doubts, warns=False),
        Estimators.of(solution),
        vectorize,
        _source=source,
        # With a fitted density for a factor, the evidence is relative to its own.
        _log_divisor=(float("nan"), float("nan")) if priors else None,
    )

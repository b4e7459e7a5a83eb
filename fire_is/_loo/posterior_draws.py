"""Draws that follow the target: those that were given, or else corrected ones."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._correct.preconditions import continuous_rows
from fire_is._correct.run import move_to_target
from fire_is._density.fit_to_draws import off_the_bounds
from fire_is._inputs.discrete import is_discrete
from fire_is._inputs.notices import warn
from fire_is._loo.likelihood import NUMBERS_AT_ONCE, Likelihood
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._numerics.weights import subsample
from fire_is._target.problem import Problem
from fire_is._trust.checks import CHECKS
from fire_is._trust.density_test import mismatch_by_moves
from fire_is._trust.remedies import remedies_for
from fire_is._trust.verdict import failed_checks

CORRECTED_DRAWS = 8000  # are kept; each costs a term of every observation
MOST_BEYOND_WALLS = 256  # points, at which the terms show whose wall it is


@dataclass(frozen=True, eq=False)
class PosteriorDraws:
    """The draws that the folds share.

    Attributes
    ----------
    beyond_walls
        (k, d) points near them, at which the target is zero.
    score, where
        By how many standard errors they fail to follow the target, or 0; and in what.
    """

    rows: Rows
    unconstraining: UnconstrainingTransform
    beyond_walls: Array
    score: float
    where: str


def posterior_draws(
    problem: Problem, likelihood: Likelihood, rows: Rows, rng: np.random.Generator
) -> PosteriorDraws:
    """Test that the draws follow the target. If not, move them as `correct` does."""
    given = _tested(problem, likelihood, rows, rng)
    if not given.score:
        return given
    try:
        start = continuous_rows(problem.draws, problem.with_gradient is not None)
    except ValueError as obstacle:
        return replace(given, where=f"{given.where} {obstacle}")
    run = move_to_target(problem, [], start, None, None, rng)
    answer = run.answer(problem.draws.names)
    found, weights = answer.solution.findings, answer.solution.weights
    remedies = remedies_for(found.route, run.state.spent, can_correct=False)
    if reasons := failed_checks(CHECKS, found, **remedies):
        failure = f"fire_is.correct could not move them: {' '.join(reasons.values())}"
        return replace(given, where=f"{given.where} {failure}")
    warn(
        f"The draws do not follow the target: {given.where} They may be variational, "
        "or of another prior or other data. They were moved to the target first, as "
        "fire_is.correct does; if they should have followed it, check the target."
    )
    kept, inclusion = subsample(weights, CORRECTED_DRAWS, rng)
    chain = np.zeros(len(kept), int) if answer.chain is None else answer.chain[kept]
    step = np.arange(len(kept)) - np.searchsorted(chain, chain)
    rows = collapse(answer.x[kept], weights[kept] / inclusion, chain, step)
    # The sampler's own checks have judged these. The moves still show the walls.
    moved = _tested(replace(problem, bounds=run.state.bounds), likelihood, rows, rng)
    return replace(moved, score=0.0)


def _tested(
    problem: Problem, likelihood: Likelihood, rows: Rows, rng: np.random.Generator
) -> PosteriorDraws:
    rows = replace(rows, x=off_the_bounds(rows.x, problem.bounds))
    transform = UnconstrainingTransform.around(rows.x, problem.bounds, problem.angles)
    angles, d = list(problem.angles), rows.x.shape[1]
    half_turns = np.ptp(problem.bounds[angles], axis=1) / 2
    beyond_walls = np.zeros((0, d))

    def log_density(y: Array) -> Array:
        """Return it in the opened coordinates, where the draws fill just one turn."""
        nonlocal beyond_walls
        x = transform.constrain(y)
        values = likelihood.log_target(x)
        is_zero = ~np.isfinite(values)
        beyond_walls = np.vstack([beyond_walls, x[is_zero]])[:MOST_BEYOND_WALLS]
        is_zero |= (np.abs(y[:, angles] - transform.centres) > half_turns).any(axis=1)
        return np.where(is_zero, -np.inf, transform.pull_back(y, values, y)[0])

    is_model = problem.calling.is_compiled
    columns = np.arange(d) if is_model else _movable_columns(rows, likelihood)
    y = transform.unconstrain(rows.x)
    score, column = mismatch_by_moves(rows, y, columns, log_density, rng, is_model)
    place = [*map(repr, problem.draws.names), "their overall shape"][column]
    where = f"they differ from it by {score:.1f} standard errors, in {place}."
    return PosteriorDraws(rows, transform, beyond_walls, score, where)


def _movable_columns(rows: Rows, likelihood: Likelihood) -> Array:
    """Return the continuous columns that the target reads.

    The others may be labels, constants or derived quantities.
    """
    x, home = rows.x, rows.x[rows.mass.argmax()]
    is_continuous = np.array([np.ptp(one) > 0 and not is_discrete(one) for one in x.T])
    columns = np.flatnonzero(is_continuous)
    farthest = x[np.abs(x - home).argmax(axis=0), np.arange(len(home))]
    is_read = np.ones(len(columns), bool)
    for part in row_blocks(len(columns), max(NUMBERS_AT_ONCE // len(home), 1)):
        some = columns[part]
        near = np.tile(home, (len(some) + 1, 1))
        near[np.arange(len(some)), some] = (home + farthest)[some] / 2
        *moved, unmoved = likelihood.log_target(near)
        is_read[part] = ~np.equal(moved, unmoved) | ~np.isfinite(unmoved)
    return columns[is_read]

"""From the draws to weighted points of the target."""

from dataclasses import replace

import numpy as np

from fire_is._correct.control import Control, Trimmed
from fire_is._correct.corrected import Corrected
from fire_is._correct.rounds import Report, Rounds
from fire_is._correct.sample import Sample
from fire_is._correct.start import modes_of_draws
from fire_is._correct.surrogate import weigh_surrogate
from fire_is._correct.verdict import doubts_about
from fire_is._correct.weighting import weigh_sample
from fire_is._engine.probes import LogTarget
from fire_is._engine.rows import Rows
from fire_is._engine.solution import Solution
from fire_is._numerics.arrays import Array
from fire_is._numerics.threads import one_blas_thread


def least_budget(dimension: int) -> int:
    """Enough for a few rounds that each fit a location and a scale for every parameter."""
    return 20 + 10 * dimension


@one_blas_thread()
def move_to_target(
    rows: Rows, log_target: LogTarget, bounds: Array, budget: int | None, report: Report, rng: np.random.Generator
) -> Corrected:
    """The same `rng` and the same values of the target give the same points, in the same batches."""
    sample = Sample(log_target, bounds, rng)
    rounds = Rounds(modes_of_draws(rows, bounds, rng), sample, budget, rng)
    rounds.run(report)
    if not np.isfinite(sample.log_target).any():
        raise ValueError(
            f"log_target is -inf (a density of zero) at all {len(sample):,} points tried, among the draws and far "
            "around them. Check the order of the parameters, or pass bounds= to say where the target lies."
        )
    return finish(rounds, rng)


def finish(rounds, rng):
    sample, bounds = rounds.sample, rounds.sample.bounds
    control = Control(Trimmed.to_points(rounds.known, sample), bounds, rng)
    if rounds.are_points_scarce and (free := weigh_surrogate(sample, control, rng)):
        solution = _with_noise(free[1], rounds.noise)
        return Corrected(free[0], None, None, solution, tuple(doubts_about(rounds, solution)))
    weighted = weigh_sample(sample, control, "proposal", rng)
    kept, solution = weighted.kept, _with_noise(weighted.solution, rounds.noise)
    doubts = tuple(doubts_about(rounds, solution))
    return Corrected(sample.x[kept], sample.log_target[kept], sample.order[kept], solution, doubts)


def _with_noise(solution: Solution, noise: float) -> Solution:
    """Noise in log q raises the evidence by half its variance, unless it was q that was unbiased. Nothing can tell."""
    if not noise > 0:
        return solution
    errors = solution.errors
    return replace(solution, errors=errors.with_source(noise**2, np.zeros(errors.feature_errors.shape[1:])))

"""From the draws to weighted points of the target."""

from collections.abc import Callable

import numpy as np

from fire_is._correct.corrected import Corrected
from fire_is._engine.fredholm import solve_fredholm
from fire_is._engine.probes import LogTarget
from fire_is._engine.rows import Rows, collapse
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import normalised, weighted_moments

Report = Callable[[int, float], None]  # the round, and the error so far in standard deviations (NaN if unknown)


def least_budget(dimension: int) -> int:
    return 20 + 10 * dimension


def move_to_target(
    rows: Rows, log_target: LogTarget, bounds: Array, budget: int | None, report: Report, rng: np.random.Generator
) -> Corrected:
    """The same `rng` and the same values of the target give the same points, in the same batches."""
    mean, covariance = weighted_moments(rows.x, rows.mass)
    spent, size = 0, (budget or 8000) // 8
    for number in range(1, 9):
        noise = rng.standard_normal((size, len(mean)))
        x = mean + 1.3 * noise @ np.linalg.cholesky(covariance).T
        inside = ((x > bounds[:, 0]) & (x < bounds[:, 1])).all(axis=1)
        x, noise = x[inside], noise[inside]
        log_q = log_target(x)
        spent += len(x)
        report(number, np.nan)
        moved = weighted_moments(x, normalised(0.5 * (log_q + 0.5 * (noise**2).sum(axis=1))))
        mean, covariance = moved[0], 0.7 * moved[1] + 0.3 * covariance
    new = collapse(x, None, np.zeros(len(x), np.intp), np.arange(len(x)))
    solution = solve_fredholm(new, log_q[new.first], None, bounds, 0, rng)
    return Corrected(x, log_q, np.arange(spent - len(x), spent), solution)

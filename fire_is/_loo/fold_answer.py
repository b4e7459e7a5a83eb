"""One fold's log predictive density, from weights on the draws."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import variance_of_sum
from fire_is._numerics.pareto import HIGHEST_PARETO_K, smooth_tail
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised

LARGEST_ERROR = 0.2  # nats; the error of a logarithm is linear no farther
# Of the draws, as the effective size. Such weights have no tail to fear.
EVEN_SHARE = 0.5


@dataclass(frozen=True, eq=False)
class FoldAnswer:
    value: float
    stderr: float
    dof: float
    pareto_k: float  # −inf where the weights are too even for it to matter
    # Of each draw's influence on the value, by cell of the grid, for the total's error.
    cell_sums: Array | None = None

    @property
    def is_reliable(self) -> bool:
        return self.pareto_k <= HIGHEST_PARETO_K and self.stderr < LARGEST_ERROR


FAILED = FoldAnswer(np.nan, np.inf, np.inf, np.inf)
UNDEFINED = FoldAnswer(np.nan, np.inf, np.inf, np.inf)  # The target was NaN.


class ParetoSmoother:
    """Pareto-smoothed importance sampling from draws worth so many independent ones."""

    def __init__(self, rows: Rows, independent: float) -> None:
        mass = rows.to_draws(rows.mass)
        self._log_mass = np.log(mass[mass > 0])
        self._row = rows.of_draw[mass > 0]
        self._cell = rows.cell_of_draws()[mass > 0]
        self._cell_count = rows.grid[0] * rows.grid[1]
        self._r_eff = min(independent / len(self._row), 1.0)

    def __call__(self, terms: Array) -> tuple[FoldAnswer, Array]:
        """Answer the fold whose log likelihood at the distinct draws is (m,) `terms`.

        The error is left to the caller, who finds it for many folds at once. So the
        second result holds the sums of the draws' influences in each cell of the grid.
        """
        own = terms[self._row].astype(np.float64)
        log_weights, k = smooth_tail(self._log_mass - own, self._r_eff)
        value = log_sum_exp(log_weights + own) - log_sum_exp(log_weights)
        influences = normalised(log_weights + own) - normalised(log_weights)
        sums = np.bincount(self._cell, influences, self._cell_count)
        return FoldAnswer(float(value), np.nan, np.nan, k), sums


def by_ratios(log_ratios: Array, chosen: Array, rows: Rows) -> FoldAnswer:
    """From unbiased estimates of 1 / likelihood, at the `chosen` rows."""
    if np.isnan(log_ratios).any():
        return UNDEFINED
    if not np.isfinite(log_ratios).any():
        return FAILED
    weights, count = normalised(log_ratios), len(chosen)
    sums = np.bincount(
        rows.cell[chosen], 1 / count - weights, rows.grid[0] * rows.grid[1]
    )
    variance, dof = variance_of_sum(sums.reshape(*rows.grid, 1))
    is_even = kish_size(weights) > EVEN_SHARE * count
    k = -np.inf if is_even else smooth_tail(log_ratios)[1]
    value = np.log(count) - log_sum_exp(log_ratios)
    return FoldAnswer(float(value), float(np.sqrt(variance[0])), float(dof[0]), k, sums)

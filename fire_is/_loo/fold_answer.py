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


def by_smoothing(
    terms: Array, rows: Rows, mass: Array, r_eff: float
) -> tuple[FoldAnswer, Array]:
    """Pareto smoothing, from the (m,) terms at the rows and the (n,) draws' `mass`.

    The error is left to the caller, who has the (cells,) sums for many folds at once.
    """
    own = np.append(terms, 0.0)[rows.of_draw][mass > 0]
    log_weights, k = smooth_tail(np.log(mass[mass > 0]) - own, r_eff)
    value = log_sum_exp(log_weights + own) - log_sum_exp(log_weights)
    influences = normalised(log_weights + own) - normalised(log_weights)
    cells = rows.cell_of_draws()[mass > 0]
    sums = np.bincount(cells, influences, rows.grid[0] * rows.grid[1])
    return FoldAnswer(float(value), np.nan, np.nan, k), sums


def by_ratios(log_ratios: Array, chosen: Array, rows: Rows) -> FoldAnswer:
    """From unbiased estimates of 1 / likelihood, at the `chosen` rows."""
    if not np.isfinite(log_ratios).any():
        return FoldAnswer(np.nan, np.inf, np.inf, np.inf)
    weights, count = normalised(log_ratios), len(chosen)
    sums = np.bincount(
        rows.cell[chosen], 1 / count - weights, rows.grid[0] * rows.grid[1]
    )
    variance, dof = variance_of_sum(sums.reshape(*rows.grid, 1))
    is_even = kish_size(weights) > EVEN_SHARE * count
    k = -np.inf if is_even else smooth_tail(log_ratios)[1]
    value = np.log(count) - log_sum_exp(log_ratios)
    return FoldAnswer(float(value), float(np.sqrt(variance[0])), float(dof[0]), k, sums)

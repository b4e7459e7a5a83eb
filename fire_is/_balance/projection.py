"""The regression of an integrand on the features, as for control variates.

It is fitted out of fold, because the weights were fitted to these very draws.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.linear import RidgeSystem, weighted_gram

FOLDS = 8  # each fit then has nearly all the draws, at eight times the cost of one


def fold_of(cell: Array, grid: tuple[int, int]) -> Array:
    """Folds are stretches of time, which is safe for an ensemble's walkers too."""
    return cell.astype(np.int64) * FOLDS // (grid[0] * grid[1])


@dataclass(frozen=True, eq=False)
class Projection:
    """f features, centred on their reference means, at s of the rows in time order."""

    features: Array  # (f, s) single precision
    penalty: Array  # (f,)
    weights: Array  # (s,) of the sample in the regression
    inclusion: Array  # (s,) that each had of being in the sample
    folds: Array  # (s,) ascending
    cell_sums: Array  # (cells, f) over all rows, with their weights

    @property
    def imbalance(self) -> Array:
        """The (f,) weighted means of the features, less their reference means."""
        return self.cell_sums.sum(axis=0)

    def slopes(self, terms: Array) -> Array:
        """(folds, f, k) slopes of (s, k) weighted terms, each without one fold."""
        sampled = (terms / self.inclusion[:, None]).astype(np.float32)
        sums = [self.features[:, fold] @ sampled[fold] for fold in self._parts]
        by_fold = np.array(sums, np.float64)
        others = zip(self._systems, by_fold.sum(axis=0) - by_fold, strict=True)
        return np.array([system.solve(right_side) for system, right_side in others])

    def effect_of(self, log_factors: Array) -> Array:
        """The (s,) change of the weights from small factors, once balanced again."""
        centred = log_factors - np.average(log_factors, weights=self.weights)
        terms = centred * self.weights * self.inclusion
        slopes = self.slopes(terms[:, None]).mean(axis=0)[:, 0]
        unexplained = centred - slopes @ self.features
        unexplained -= np.average(unexplained, weights=self.weights)
        return self.weights * unexplained

    @property
    def _parts(self) -> list[slice]:
        starts = np.searchsorted(self.folds, np.arange(FOLDS + 1))
        return [slice(*ends) for ends in pairwise(starts)]

    @cached_property
    def _systems(self) -> list[RidgeSystem]:
        grams = [
            weighted_gram(self.features[:, fold], self.weights[fold])
            for fold in self._parts
        ]
        total = np.sum(grams, axis=0)
        return [RidgeSystem(total - gram, self.penalty) for gram in grams]

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_systems"}

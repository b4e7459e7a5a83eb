"""The regression of an integrand on the features, as for control variates.

It is fitted out of fold, because the weights were fitted to these very draws.
"""

from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.linear import RidgeSystem, weighted_gram

FOLDS = 8  # Each fit then has nearly all the draws, at eight times the cost of one.


def fold_of(cell: Array, grid: tuple[int, int]) -> Array:
    """Return the fold of each batch.

    Folds are blocks of time, which keeps them apart even for an ensemble's walkers.
    """
    return cell.astype(np.int64) * FOLDS // (grid[0] * grid[1])


@dataclass(frozen=True, eq=False)
class Projection:
    """A weighted ridge regression on f features, at a subsample of s rows.

    Attributes
    ----------
    features
        The (f, s) features less their reference means, in single precision.
    penalty
        The (f,) ridge, which is that of the balancing.
    weights, inclusion
        The rows' (s,) weights in the regression, and their probabilities of being in
        the subsample.
    folds
        The (s,) fold of each row, in ascending order.
    cell_sums
        The (cells, f) weighted sums of the features over each batch, of all the rows.
    """

    features: Array
    penalty: Array
    weights: Array
    inclusion: Array
    folds: Array
    cell_sums: Array

    @property
    def imbalance(self) -> Array:
        """The (f,) weighted means of the features, less their reference means."""
        return self.cell_sums.sum(axis=0)

    def slopes(self, influence: Array) -> Array:
        """Regress k integrands on the features, once with each fold left out.

        `influence` holds the (s, k) integrands times their weights. The slopes have
        shape (folds, f, k).
        """
        sampled = (influence / self.inclusion[:, None]).astype(np.float32)
        sums = [self.features[:, fold] @ sampled[fold] for fold in self._parts]
        by_fold = np.array(sums, np.float64)
        others = zip(self._systems, by_fold.sum(axis=0) - by_fold, strict=True)
        return np.array([system.solve(right_side) for system, right_side in others])

    def dependence_of(self, contrasts: Array) -> Array:
        """Return how m linear functions of the `slopes` depend on each row's influence.

        `contrasts` holds their (folds, f, m) coefficients. The result has shape (m, s).
        """
        solved = zip(self._systems, contrasts, strict=True)
        by_fold = np.array([system.solve(own) for system, own in solved])
        others = zip(by_fold.sum(axis=0) - by_fold, self._parts, strict=True)
        parts = [own.T @ self.features[:, fold] for own, fold in others]
        return np.hstack(parts) / self.inclusion

    def effect_of(self, log_factors: Array) -> Array:
        """Return how the (s,) weights change if they are perturbed and balanced again.

        The perturbation multiplies them by exp(`log_factors`), which must be near 1.
        Balancing undoes the part of it that the features span.
        """
        centred = log_factors - np.average(log_factors, weights=self.weights)
        influence = centred * self.weights * self.inclusion
        slopes = self.slopes(influence[:, None]).mean(axis=0)[:, 0]
        unexplained = centred - slopes @ self.features
        unexplained -= np.average(unexplained, weights=self.weights)
        return self.weights * unexplained

    @property
    def _parts(self) -> list[slice]:
        """The rows of each fold."""
        starts = np.searchsorted(self.folds, np.arange(FOLDS + 1))
        return [slice(*ends) for ends in pairwise(starts)]

    @cached_property
    def _systems(self) -> list[RidgeSystem]:
        """The factored normal equations with each fold left out."""
        grams = [
            weighted_gram(self.features[:, fold], self.weights[fold])
            for fold in self._parts
        ]
        total = reduce(np.add, grams)
        return [RidgeSystem(total - gram, self.penalty) for gram in grams]

    def __getstate__(self) -> dict[str, object]:
        """Leave the factored systems out of a pickle, as they are large."""
        return {name: value for name, value in vars(self).items() if name != "_systems"}

"""The error of a weighted mean, for any integrand, from plain arrays.

The weights make the mean of each feature right, up to the error of the reference. So an integrand's error has two
parts: that of its projection on the features, and the autocorrelated sum of what the projection leaves. The
projection is fitted out of fold, because the weights were fitted to these very draws.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csc_array

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.linear import RidgeSystem, weighted_gram
from fire_is._numerics.series import variance_of_sum

FOLDS = 8


def fold_of(cell: Array, grid: tuple[int, int]) -> Array:
    """Folds are stretches of time, which is safe for ensembles as well as for independent chains."""
    return cell.astype(np.int64) * FOLDS // (grid[0] * grid[1])


@dataclass(frozen=True, eq=False)
class Projection:
    """Features, centred on their reference means, on a sample of the distinct rows in order of time."""

    features: Array  # (m, s) single precision
    penalty: Array  # (m,)
    weights: Array  # (s,) of the sample in the regression
    chances: Array  # (s,) that each had of being in the sample
    folds: Array  # (s,) ascending
    slot: Array  # (n,) each draw's place in the sample; s for none
    cell_sums: Array  # (cells, m) over all rows, with their weights
    reference_errors: Array  # (sources, m) rows whose squares sum to the variance of the reference means

    @cached_property
    def _systems(self) -> list[tuple[slice, RidgeSystem]]:
        folds = [slice(*ends) for ends in pairwise(np.searchsorted(self.folds, np.arange(FOLDS + 1)))]
        grams = [weighted_gram(self.features[:, fold], self.weights[fold]) for fold in folds]
        total = np.sum(grams, axis=0)
        return [(fold, RidgeSystem(total - gram, self.penalty)) for fold, gram in zip(folds, grams, strict=True)]

    def slopes(self, terms: Array) -> Array:
        """(folds, m, k) regression coefficients of (n, k) weighted terms, each fitted without one fold."""
        sampled = (_sum_by(self.slot, len(self.weights) + 1, terms)[:-1] / self.chances[:, None]).astype(np.float32)
        parts = [(self.features[:, fold] @ sampled[fold]).astype(np.float64) for fold, _ in self._systems]
        total = np.sum(parts, axis=0)
        return np.array([system.solve(total - part) for (_, system), part in zip(self._systems, parts, strict=True)])

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_systems"}


@dataclass(frozen=True, eq=False)
class ErrorModel:
    cell: Array  # (n,) each draw's cell of the (time, chain) grid
    grid: tuple[int, int]
    base_weights: Array  # (n,) sum 1: the weights before they were multiplied by a ratio that is known exactly
    log_mass_errors: Array  # (sources,) of the reference, matching `Projection.reference_errors`
    projection: Projection | None = None
    inflation: float = 1.0  # by which held-out test functions showed the errors to be too small
    # Target mass that no draw reached, as weights on the draws nearest to it. It counts once, as an error.
    missed_rows: Array = field(default_factory=lambda: np.zeros(0, np.intp))
    missed_weights: Array = field(default_factory=lambda: np.zeros(0))

    def with_source(self, log_mass_error: float, feature_errors: Array) -> "ErrorModel":
        """Add an independent source of error in the reference."""
        assert self.projection is not None
        projection = replace(
            self.projection, reference_errors=np.vstack([self.projection.reference_errors, feature_errors])
        )
        return replace(self, log_mass_errors=np.append(self.log_mass_errors, log_mass_error), projection=projection)

    def of_means(self, weights: Array, centred: Array, reference_errors: Array | None = None) -> tuple[Array, Array]:
        """Standard errors and degrees of freedom of `weights @ h`, from (n, k) h less that mean.

        With `reference_errors`, those of its difference from the reference's own mean of h.
        """
        k = centred.shape[1]
        direct = np.zeros((len(self.log_mass_errors), k)) if reference_errors is None else -reference_errors
        blocks = row_blocks(k, max(1, min(256, 20_000_000 // len(weights))))
        missed = self.missed_weights @ centred[self.missed_rows]
        errors = [self._of_terms(centred[:, part] * weights[:, None], direct[:, part], missed[part]) for part in blocks]
        return np.concatenate([error[0] for error in errors]), np.concatenate([error[1] for error in errors])

    def of_integrals(self, weights: Array, h: Array) -> tuple[Array, Array]:
        """The same for the integrals of (n, k) h, in units of the evidence."""
        mean = weights @ h
        terms = h * weights[:, None] - np.outer(self.base_weights, mean)
        return self._of_terms(terms, np.outer(self.log_mass_errors, mean), self.missed_weights @ h[self.missed_rows])

    def _of_terms(self, terms: Array, reference: Array, missed: Array) -> tuple[Array, Array]:
        scale = np.maximum(terms.max(axis=0), -terms.min(axis=0)) + np.abs(reference).sum(axis=0) + np.abs(missed)
        scale[scale == 0] = 1
        terms /= scale
        cells, reference, misfit = self.grid[0] * self.grid[1], reference / scale, 0.0
        sums = _sum_by(self.cell, cells, terms)
        if self.projection is not None and terms.any():
            slopes, folds = self.projection.slopes(terms), fold_of(np.arange(cells), self.grid)
            for fold, fold_slopes in enumerate(slopes):
                sums[folds == fold] -= self.projection.cell_sums[folds == fold] @ fold_slopes
            reference = reference + self.projection.reference_errors @ slopes.mean(axis=0)
            misfit = (self.projection.cell_sums.sum(axis=0) @ slopes.mean(axis=0)) ** 2
        sums -= np.outer(self._cell_weights, sums.sum(axis=0))
        from_draws, dof = variance_of_sum(sums.reshape(*self.grid, -1))
        from_reference = (reference**2).sum(axis=0)
        variance = from_draws + from_reference + misfit + (missed / scale) ** 2 + 1e-300
        uncertainty = (from_draws / variance) ** 2 / dof + (from_reference / variance) ** 2 / max(len(reference) - 1, 1)
        return self.inflation * scale * np.sqrt(variance - 1e-300), 1 / np.maximum(uncertainty, 1e-6)

    @cached_property
    def _cell_weights(self) -> Array:
        return np.bincount(self.cell, self.base_weights, self.grid[0] * self.grid[1])


def _sum_by(group: Array, groups: int, values: Array) -> Array:
    n = len(group)
    return csc_array((np.ones(n), group.astype(np.int32), np.arange(n + 1, dtype=np.int32)), shape=(groups, n)) @ values

"""The error of a weighted mean, for any integrand, as a few named parts.

The weights make the mean of each feature right. So an integrand is regressed on the
features: what is left is sampling error, and the rest is as wrong as the features'
means are. docs/diagnostics.md describes each part.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce

import numpy as np

from fire_is._balance.projection import Projection, fold_of
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.autocorrelation import combined_dof, variance_of_sum
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import group_sums

SAMPLING = "sampling"  # the scatter of the weighted points
REFERENCE = "reference"  # the error of the features' means under the target
IMBALANCE = "imbalance"  # by how much the weights miss those means
FIT = "fit"  # what the fitted density misses of the target
UNREACHED = "unreached"  # the target's mass beyond the points
TARGET_NOISE = "target noise"  # rounding or noise in the target's own values
GRANULARITY = "granularity"  # a quantile or a rare event rests on single points
ESTIMATOR = "estimator"  # the gap from a given estimator to the default

INTEGRAND_ROWS = 16384  # at a time, which bounds the memory
MOST_DOF = 1e6  # stands for infinity: Student's t is normal by then

# From some of the draws to (len, k) values, so that no integrand is held whole.
Integrand = Callable[[slice | Array], Array]


@dataclass(frozen=True, eq=False)
class Errors:
    """Of k estimates. Each array has shape (k,)."""

    parts: Mapping[str, Array]
    dof: Array

    @property
    def stderr(self) -> Array:
        return reduce(np.hypot, self.parts.values())

    def plus(self, name: str, error: Array | float) -> "Errors":
        own = np.hypot(self.parts.get(name, np.zeros(len(self.dof))), error)
        return replace(self, parts={**self.parts, name: own})

    def times(self, factor: Array | float) -> "Errors":
        parts = {name: factor * part for name, part in self.parts.items()}
        return replace(self, parts=parts)


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """Ways in which the weights may be wrong. Their effects add in quadrature.

    Each source shifts the log evidence and the means of the features. Further ways are
    changes to the weights of some rows.
    """

    name: str
    log_mass: Array = field(default_factory=partial(np.zeros, 0))  # (sources,)
    features: Array | None = None  # (sources, features)
    rows: Array = field(default_factory=partial(np.zeros, 0, int))
    changes: Array = field(default_factory=partial(np.zeros, 0))  # ([ways,] len(rows))
    dof: float = MOST_DOF  # of the sources' sum of squares


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Saved results hold these fields, so they must keep their meaning."""

    cell: Array  # (n,) each draw's cell of the (time, chain) grid
    grid: tuple[int, int]
    base_weights: Array  # (n,) sum 1: those before an exactly known ratio was applied
    terms: tuple[ErrorTerm, ...] = ()
    projection: Projection | None = None
    members: Array = field(default_factory=partial(np.zeros, 0, int))  # its draws
    slots: Array = field(default_factory=partial(np.zeros, 0, int))  # their rows there
    inflation: float = 1.0  # a factor on every part, for being estimates themselves

    def with_terms(self, *terms: ErrorTerm | None) -> "ErrorModel":
        return replace(self, terms=(*self.terms, *filter(None, terms)))

    def for_draws(self, rows: Rows) -> "ErrorModel":
        """From a model of the distinct rows to one of all the draws.

        An integrand that was recorded may differ between repeats.
        """
        slot = np.full(len(rows.mass) + 1, -1, np.int32)
        slot[self.members] = self.slots
        members = np.flatnonzero(slot[rows.of_draw] >= 0)
        return replace(
            self,
            cell=rows.cell_of_draws(),
            base_weights=rows.to_draws(self.base_weights),
            terms=tuple(replace(t, rows=rows.first[t.rows]) for t in self.terms),
            members=members,
            slots=slot[rows.of_draw[members]],
        )

    def of_means(
        self, weights: Array, centred: Integrand, of_reference: Array | None = None
    ) -> Errors:
        """Of `weights @ h`, where `centred` gives h less that mean.

        Given the (sources, k) errors `of_reference`'s own mean of h, they are those of
        the difference from it.
        """

        def direct(term: ErrorTerm) -> Array | float:
            is_shared = of_reference is not None and term.name == REFERENCE
            return -np.asarray(of_reference) if is_shared else 0.0

        return self._errors(lambda r: centred(r) * weights[r, None], centred, direct)

    def of_integrals(self, weights: Array, h: Array) -> Errors:
        """The same for the integrals of (n, k) h, in units of the evidence."""
        mean = weights @ h

        def summands(rows: slice | Array) -> Array:
            expected = np.outer(self.base_weights[rows], mean)
            return h[rows] * weights[rows, None] - expected

        return self._errors(
            summands, lambda rows: h[rows], lambda term: np.outer(term.log_mass, mean)
        )

    def of_log_evidence(self, weights: Array) -> Errors:
        return self.of_integrals(weights, np.ones((len(weights), 1)))

    @one_blas_thread()
    def _errors(
        self,
        summands: Integrand,
        h: Integrand,
        direct: Callable[[ErrorTerm], Array | float],
    ) -> Errors:
        """Of the sum of the `summands` of `h`.

        `direct` gives the effects of a term's sources, beside those through features.
        """
        cells = self.grid[0] * self.grid[1]
        sums = np.asarray(
            sum(
                group_sums(summands(part), self.cell[part], None, cells)
                for part in row_blocks(len(self.cell), INTEGRAND_ROWS)
            )
        )
        k = sums.shape[1]
        shifts = [np.zeros((len(t.log_mass), k)) + direct(t) for t in self.terms]
        biases = [_effect_of_changes(term, h, k) for term in self.terms]
        # Scaled to 1, so that squares and single precision lose nothing.
        scale = np.abs(np.vstack([sums, *shifts, *biases])).max(axis=0)
        scale[scale == 0] = 1
        sums, slopes = self._regressed(sums / scale, lambda r: summands(r) / scale)
        variance, dof = variance_of_sum(sums.reshape(*self.grid, -1))
        variances = {SAMPLING: variance}
        estimated: list[tuple[Array, Array | float]] = [(variance, dof)]
        if self.projection is not None:
            variances[IMBALANCE] = (self.projection.cell_sums.sum(axis=0) @ slopes) ** 2
        for term, shift, bias in zip(self.terms, shifts, biases, strict=True):
            through_features = 0 if term.features is None else term.features @ slopes
            own = np.sum((shift / scale + through_features) ** 2, axis=0)
            of_changes = np.sum((bias / scale) ** 2, axis=0)
            estimated.append((own + of_changes * (len(bias) > 1), term.dof))
            variances[term.name] = variances.get(term.name, 0) + own + of_changes
        dof = combined_dof(
            np.sum(list(variances.values()), axis=0), estimated, MOST_DOF
        )
        parts = {name: np.sqrt(variance) for name, variance in variances.items()}
        return Errors(parts, dof).times(self.inflation * scale)

    def _regressed(self, sums: Array, summands: Integrand) -> tuple[Array, Array]:
        """What the features leave of the (cells, k) `sums`; (features, k) slopes."""
        slopes = np.zeros((1, 0, sums.shape[1]))
        if (projection := self.projection) is not None:
            size = len(projection.weights)
            sampled = group_sums(summands(self.members), self.slots, None, size)
            slopes = projection.slopes(sampled)
            folds = fold_of(np.arange(len(sums)), self.grid)
            for fold, own_slopes in enumerate(slopes):
                sums[folds == fold] -= projection.cell_sums[folds == fold] @ own_slopes
        return sums - np.outer(self._cell_weights, sums.sum(axis=0)), slopes.mean(
            axis=0
        )

    @cached_property
    def _cell_weights(self) -> Array:
        return np.bincount(self.cell, self.base_weights, self.grid[0] * self.grid[1])


def _effect_of_changes(term: ErrorTerm, h: Integrand, k: int) -> Array:
    """(ways, k)"""
    changes = np.atleast_2d(term.changes)
    blocks = row_blocks(len(term.rows), INTEGRAND_ROWS)
    return sum((changes[:, b] @ h(term.rows[b]) for b in blocks), np.zeros((1, k)))

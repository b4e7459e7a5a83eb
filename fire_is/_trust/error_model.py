"""The standard error of a weighted mean, for any integrand, as a few named parts.

docs/errors.md derives it. `ErrorModel._errors` follows that page from top to bottom,
and `error_terms.py` builds the terms that the page lists.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial, reduce

import numpy as np

from fire_is._balance.projection import FOLDS, Projection, fold_of
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.autocorrelation import combined_dof, variance_of_sum
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import group_sums

SAMPLING = "sampling"  # The weighted points scatter.
REFERENCE = "reference"  # The reference's means of the features have errors.
IMBALANCE = "imbalance"  # The weights miss those means a little.
FIT = "fit"  # The fitted density is not quite the target.
UNREACHED = "unreached"  # The target has mass beyond the points.
TARGET_NOISE = "target noise"  # The target's own values are rounded or noisy.
GRANULARITY = "granularity"  # A quantile or a rare event rests on single points.
ESTIMATOR = "estimator"  # A given estimator differs from the default solver.

INTEGRAND_ROWS = 4096  # So many are held at a time, and stay in the processor's cache.
MOST_DOF = 1e6  # This stands for infinity, since Student's t is normal by then.
# A change in a point's weight counts in full up to this multiple of that weight.
MOST_RELATIVE_CHANGE = 1000.0

# It maps some of the draws' indices to (len, k) values, so no integrand is held whole.
Integrand = Callable[[slice | Array], Array]


@dataclass(frozen=True, eq=False)
class Errors:
    """The named parts of k standard errors, and their degrees of freedom; all (k,)."""

    parts: Mapping[str, Array]
    dof: Array

    @property
    def stderr(self) -> Array:
        return reduce(np.hypot, self.parts.values())

    def __getitem__(self, places: slice) -> "Errors":
        parts = {name: part[places] for name, part in self.parts.items()}
        return Errors(parts, self.dof[places])

    def plus(self, name: str, error: Array | float) -> "Errors":
        """Return a copy with `error` added in quadrature to the part of this name."""
        own = np.hypot(self.parts.get(name, np.zeros(len(self.dof))), error)
        return replace(self, parts={**self.parts, name: own})

    def times(self, factor: Array | float) -> "Errors":
        """Return a copy with every part multiplied by `factor`."""
        parts = {name: factor * part for name, part in self.parts.items()}
        return replace(self, parts=parts)


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """Perturbations of the answer, each about one standard error in size.

    There are two kinds. One shifts the reference: its log mass and its means of the
    features. The other changes the weights of some points. The effects of them all on
    an estimate add in quadrature.

    Attributes
    ----------
    name
        The part of the error that it counts toward.
    log_mass, features
        The (shifts,) and (shifts, features) perturbations of the reference.
    rows, changes
        The indices of some points, and (len(rows),) or (changes, len(rows))
        perturbations of their weights.
    dof
        The degrees of freedom, if the perturbations come from a few replicates.
    """

    name: str
    log_mass: Array = field(default_factory=partial(np.zeros, 0))
    features: Array | None = None
    rows: Array = field(default_factory=partial(np.zeros, 0, int))
    changes: Array = field(default_factory=partial(np.zeros, 0))
    dof: float = MOST_DOF

    def effect_of_changes(self, weights: Array, centred: Integrand, k: int) -> Array:
        """Return the (changes, k) effects of the weights' changes on the means of h.

        A point that the target all but rules out says nothing of the values that h
        takes, however large its own. So no change may dwarf its point's weight.
        """
        changes, effects = np.atleast_2d(self.changes), np.zeros((1, k))
        for block in row_blocks(len(self.rows), INTEGRAND_ROWS):
            rows = self.rows[block]
            most = MOST_RELATIVE_CHANGE * weights[rows]
            effects = effects + changes[:, block].clip(-most, most) @ centred(rows)
        return effects


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """All that is needed to give any integrand a standard error.

    Saved results hold these fields, so they must keep their meaning.

    Attributes
    ----------
    cell, grid
        Each of the n points' batch, in a grid of (blocks of time, groups of chains).
        Independent replicates form a grid of one row.
    base_weights
        The (n,) weights before an exactly known ratio was applied. They sum to 1.
    projection
        The regression on the features, if the weights were balanced.
    members, slots
        The points that the regression uses, and the row that each has in it.
    inflation
        A factor on every part, for being an estimate itself.
    """

    cell: Array
    grid: tuple[int, int]
    base_weights: Array
    terms: tuple[ErrorTerm, ...] = ()
    projection: Projection | None = None
    members: Array = field(default_factory=partial(np.zeros, 0, int))
    slots: Array = field(default_factory=partial(np.zeros, 0, int))
    inflation: float = 1.0

    def with_terms(self, *terms: ErrorTerm | None) -> "ErrorModel":
        """Return a copy with more terms. Any that is None is passed over."""
        return replace(self, terms=(*self.terms, *filter(None, terms)))

    def for_draws(self, rows: Rows) -> "ErrorModel":
        """Turn a model of the distinct `rows` into one of all the draws.

        That is needed because a recorded integrand may differ between repeated draws.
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

    def as_changes(self, weights: Array) -> tuple[ErrorTerm, ...]:
        """Express the errors of means under `weights` as changes of those weights.

        Every error is linear in the integrand, so these terms give the same errors with
        no batches, regression or inflation, and can be joined with another sample's.
        Each change has a column for every point, and sums to zero. The batches must be
        independent replicates, as they are after `correct`.
        """
        assert self.grid[0] == 1
        count, rows = self.grid[1], np.arange(len(weights))
        found: list[tuple[str, Array, float]] = []
        if count > 1:
            sums = 1.0 * (self.cell == np.arange(count)[:, None])
            if self.projection is not None:
                in_fold = (
                    fold_of(np.arange(count), self.grid) == np.arange(FOLDS)[:, None]
                )
                sums -= self._through(self.projection.cell_sums.T * in_fold[:, None])
            sums -= np.outer(self._cell_weights, sums.sum(axis=0))
            found.append((SAMPLING, sums * weights / np.sqrt(1 - 1 / count), count - 1))
        shifts = [(t.name, t.features, t.dof) for t in self.terms]
        if self.projection is not None:
            shifts.append((IMBALANCE, self.projection.imbalance[None], MOST_DOF))
            for name, features, dof in shifts:
                if features is not None and len(features):
                    contrasts = np.tile(features.T / FOLDS, (FOLDS, 1, 1))
                    found.append((name, self._through(contrasts) * weights, dof))
        for term in self.terms:
            if len(term.rows):
                most = MOST_RELATIVE_CHANGE * weights[term.rows]
                own = np.atleast_2d(term.changes).clip(-most, most)
                whole = group_sums(own.T, term.rows, None, len(weights)).T
                found.append((term.name, whole, term.dof))
        terms = []
        for name, changes, dof in found:
            changes = self.inflation * (changes - np.outer(changes.sum(1), weights))
            single = changes.astype(np.float32)
            terms.append(ErrorTerm(name, rows=rows, changes=single, dof=dof))
        return tuple(terms)

    def _through(self, contrasts: Array) -> Array:
        """Return the (m, n) dependence of m contrasts of the slopes on each point."""
        assert self.projection is not None
        dependence = np.zeros((contrasts.shape[2], len(self.cell)))
        of_slots = self.projection.dependence_of(contrasts)
        dependence[:, self.members] = of_slots[:, self.slots]
        return dependence

    def of_means(self, weights: Array, centred: Integrand) -> Errors:
        """Return the errors of `weights @ h`, where `centred` is h less that mean."""
        influence = _influence_on_mean(weights, centred)
        return self._errors(influence, weights, centred, lambda _: 0)

    def of_gaps(self, weights: Array, centred: Integrand, deviations: Array) -> Errors:
        """Return the errors of `weights @ h` less a reference's own mean of h.

        `deviations` are the reference's (replicates, k) errors in that mean. Weights
        that were balanced to the same reference share most of them, which then cancels.
        """
        if self.projection is None:
            own = np.linalg.norm(deviations, axis=0)
            return self.of_means(weights, centred).plus(REFERENCE, own)
        return self._errors(
            _influence_on_mean(weights, centred),
            weights,
            centred,
            lambda term: -deviations if term.name == REFERENCE else 0,
        )

    def of_integrals(self, weights: Array, h: Array) -> Errors:
        """Return the errors of the integrals of (n, k) h, in units of the evidence."""
        mean = weights @ h

        def influence(rows: slice | Array) -> Array:
            expected = np.outer(self.base_weights[rows], mean)
            return h[rows] * weights[rows, None] - expected

        return self._errors(
            influence,
            weights,
            lambda rows: h[rows] - mean,
            lambda term: np.outer(term.log_mass, mean),
            mean,
        )

    def of_log_evidence(self, weights: Array) -> Errors:
        """Return the error of the log evidence, which is that of the integral of 1."""
        return self.of_integrals(weights, np.ones((len(weights), 1)))

    @one_blas_thread()
    def _errors(
        self,
        influence: Integrand,
        weights: Array,
        centred: Integrand,
        direct: Callable[[ErrorTerm], Array | float],
        mean: Array | float = 0.0,
    ) -> Errors:
        """Return the errors of k estimates, given each point's `influence` on them.

        `direct` gives the effects of a term's shifts of the reference, beside those
        that act through the features. For integrals, a change in the total weight
        counts too, at the integrand's `mean`.
        """
        sums = self._batch_sums(influence)
        k = sums.shape[1]
        shifts = [np.zeros((len(t.log_mass), k)) + direct(t) for t in self.terms]
        changes = [
            term.effect_of_changes(weights, centred, k)
            + np.atleast_2d(term.changes).sum(axis=1, keepdims=True) * mean
            for term in self.terms
        ]
        # All are scaled to 1, so that squares and single precision lose nothing.
        scale = np.abs(np.vstack([sums, *shifts, *changes])).max(axis=0)
        scale[scale == 0] = 1

        sums, slopes = self._regressed(sums / scale, lambda r: influence(r) / scale)
        variance, dof = variance_of_sum(sums.reshape(*self.grid, -1))
        variances = {SAMPLING: variance}
        estimated: list[tuple[Array, Array | float]] = [(variance, dof)]
        if self.projection is not None:
            variances[IMBALANCE] = (self.projection.imbalance @ slopes) ** 2
        for term, shift, change in zip(self.terms, shifts, changes, strict=True):
            through_features = 0 if term.features is None else term.features @ slopes
            of_shifts = np.sum((shift / scale + through_features) ** 2, axis=0)
            of_changes = np.sum((change / scale) ** 2, axis=0)
            variances[term.name] = variances.get(term.name, 0) + of_shifts + of_changes
            # A single change is a bound on a bias, and has no degrees of freedom.
            estimated.append((of_shifts + of_changes * (len(change) > 1), term.dof))

        total = np.sum(list(variances.values()), axis=0)
        parts = {name: np.sqrt(variance) for name, variance in variances.items()}
        errors = Errors(parts, combined_dof(total, estimated, MOST_DOF))
        return errors.times(self.inflation * scale)

    def _batch_sums(self, influence: Integrand) -> Array:
        """Return the (cells, k) sums of the influence values over each batch."""
        cells = self.grid[0] * self.grid[1]
        return np.asarray(
            sum(
                group_sums(influence(part), self.cell[part], None, cells)
                for part in row_blocks(len(self.cell), INTEGRAND_ROWS)
            )
        )

    def _regressed(self, sums: Array, influence: Integrand) -> tuple[Array, Array]:
        """Take what the features explain out of the (cells, k) batch `sums`.

        Return the centred remainders, and the (features, k) slopes.
        """
        slopes = np.zeros((1, 0, sums.shape[1]))
        if (projection := self.projection) is not None:
            size = len(projection.weights)
            sampled = group_sums(influence(self.members), self.slots, None, size)
            slopes = projection.slopes(sampled)
            folds = fold_of(np.arange(len(sums)), self.grid)
            for fold, own_slopes in enumerate(slopes):
                sums[folds == fold] -= projection.cell_sums[folds == fold] @ own_slopes
        centred = sums - np.outer(self._cell_weights, sums.sum(axis=0))
        return centred, slopes.mean(axis=0)

    @cached_property
    def _cell_weights(self) -> Array:
        """The base weight in each batch."""
        return np.bincount(self.cell, self.base_weights, self.grid[0] * self.grid[1])


def _influence_on_mean(weights: Array, centred: Integrand) -> Integrand:
    """Return each point's influence value: its weight times the centred integrand."""
    return lambda rows: centred(rows) * weights[rows, None]

"""Each fold's term of the target, at the draws and at any other point."""

from typing import Any

import numpy as np

from fire_is._loo.likelihood import Likelihood
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.rows import Rows
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._numerics.weights import group_sums

NUMBERS_AT_ONCE = 2**21  # of points or of terms: 16 MB, which is copied a few times
FIRST_DRAWS = 16  # that show how many observations there are
# A larger term leaves no digits for the rest of the target, which is taken for zero.
LARGEST_TERM = 1e11


class Folds:
    """Its points y are those of the draws with their bounds opened.

    Attributes
    ----------
    y : ndarray, shape (m, d)
        The distinct draws.
    terms : ndarray, shape (folds, m)
        At those, in single precision, less each fold's `levels`.
    labels : ndarray, shape (folds,)
    """

    def __init__(
        self,
        likelihood: Likelihood,
        rows: Rows,
        unconstraining: UnconstrainingTransform,
        groups: Any,
    ) -> None:
        self.rows, self._likelihood, self._unconstraining = (
            rows,
            likelihood,
            unconstraining,
        )
        self.y = unconstraining.unconstrain(rows.x)
        first = likelihood.at_draws(rows.x[:FIRST_DRAWS], rows.first[:FIRST_DRAWS])
        self._count = first.shape[1]
        self.labels, self._fold_of = _grouped(groups, self._count, likelihood.labels)
        self._block = max(NUMBERS_AT_ONCE // max(self._count, rows.x.shape[1]), 1)
        self.levels = self._summed(np.nan_to_num(first[:1]))[:, 0]
        self.terms = np.empty((len(self.labels), len(rows.x)), np.float32)
        self._store(first, slice(FIRST_DRAWS))
        for part in row_blocks(max(len(rows.x) - FIRST_DRAWS, 0), self._block):
            part = slice(part.start + FIRST_DRAWS, part.stop + FIRST_DRAWS)
            self._store(likelihood.at_draws(rows.x[part], rows.first[part]), part)

    def __len__(self) -> int:
        return len(self.labels)

    def table(self, y: Array) -> Array:
        """(folds, k) terms at a few points; NaN where the target is zero."""
        return self._summed(self._evaluate(y)[1])

    def with_and_without(self, y: Array, fold: int) -> Array:
        """(2, k) log densities of the target, and of the target less the fold."""
        found, members = np.empty((2, len(y))), np.flatnonzero(self._fold_of == fold)
        for part in row_blocks(len(y), self._block):
            values, terms = self._evaluate(y[part])
            own = terms[:, members].sum(axis=1)
            found[:, part] = (
                values,
                np.where(np.abs(own) < LARGEST_TERM, values - own, np.nan),
            )
        return np.where(found < np.inf, found, -np.inf)

    def _evaluate(self, y: Array) -> tuple[Array, Array]:
        values, terms = self._likelihood.with_target(self._unconstraining.constrain(y))
        if terms.shape[1] != self._count:
            self._check_length(terms, np.isfinite(values).any())
            terms = np.full((len(y), self._count), np.nan)
        return self._unconstraining.windowed(
            y, *self._unconstraining.pull_back(y, values, y)
        )[0], terms

    def _summed(self, terms: Array) -> Array:
        return group_sums(terms.T, self._fold_of, None, len(self.labels))

    def _store(self, terms: Array, part: slice) -> None:
        self._check_length(terms, True)
        if not np.isfinite(terms).all():
            row, observation = np.argwhere(~np.isfinite(terms))[0]
            raise ValueError(
                f"The log likelihood of observation {observation} is "
                f"{terms[row, observation]} at row {self.rows.first[part][row]} of the "
                "draws. It must give as many terms at every draw, all finite: check "
                "for missing data, and that the draws are of this model."
            )
        self.terms[:, part] = self._summed(terms) - self.levels[:, None]

    def _check_length(self, terms: Array, are_needed: Any) -> None:
        if are_needed and terms.shape[1] != self._count:
            raise ValueError(
                f"log_likelihood gave {self._count} terms at one point, and "
                f"{terms.shape[1]} at another. It must give one for each observation."
            )


def _grouped(groups: Any, count: int, labels: list[Any] | None) -> tuple[Array, Array]:
    """Each fold's label, and each of the `count` observations' fold."""
    if groups is None:
        has_labels = labels is not None and len(labels) == count
        return np.array(labels) if has_labels else np.arange(count), np.arange(count)
    given = np.ravel(groups)
    if len(given) != count:
        raise ValueError(
            f"groups has length {len(given)}, but there are {count} observations. "
            "Give each observation the label of its group."
        )
    if any(label is None or label != label for label in given.tolist()):
        raise ValueError("groups holds NaN or None. Give every observation a group.")
    return np.unique(given, return_inverse=True)

"""Each fold's term of the target, at the draws and at any other point."""

from typing import Any

import numpy as np

from fire_is._loo.grouping import Grouping
from fire_is._loo.likelihood import NUMBERS_AT_ONCE, Likelihood
from fire_is._loo.posterior_draws import PosteriorDraws
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import group_sums
from fire_is._target.models.observations import NO_OBSERVATION

# A larger term leaves no digits for the rest of the target, which is taken for zero.
LARGEST_TERM = 1e11
SLACK = 3.0  # nats; beyond a wall, the other data may fit a little worse
MOST_IN_TABLE = 2 * 10**9  # folds times draws, which take 8 GB


def empty_table(folds: int, draws: int) -> Array:
    """Return room for each fold's term at each draw, or raise if there is none."""
    try:
        if folds * draws <= MOST_IN_TABLE:
            return np.empty((folds, draws), np.float32)
        obstacle = f"the limit on their product is {MOST_IN_TABLE:,}"
    except MemoryError:
        obstacle = "their terms do not fit in memory"
    raise ValueError(
        f"There are {folds:,} folds and {draws:,} distinct draws, and {obstacle}. Thin "
        "the draws with as_draws(draws, thin=), or pass groups for fewer folds."
    )


class Folds:
    """Its points y are those of the draws with their bounds opened.

    Attributes
    ----------
    y : ndarray, shape (m, d)
        The distinct draws.
    terms : ndarray, shape (folds, m)
        At those, in single precision, less each fold's `levels`.
    """

    def __init__(
        self, likelihood: Likelihood, grouping: Grouping, draws: PosteriorDraws
    ) -> None:
        self.draws, self.grouping = draws, grouping
        self.rows = rows = draws.rows
        self._likelihood, self._unconstraining = likelihood, draws.unconstraining
        self.y = draws.unconstraining.unconstrain(rows.x)
        self._count = len(grouping.of_term)
        self._is_masked = grouping.of_term == NO_OBSERVATION
        self._block = max(NUMBERS_AT_ONCE // max(self._count, rows.x.shape[1]), 2)
        self.terms = empty_table(len(self), len(rows.x))
        for part in row_blocks(len(rows.x), self._block):
            terms = likelihood.at_draws(rows.x[part], rows.first[part])
            self._check_terms(terms, rows.first[part])
            summed = self._summed(terms)
            if not part.start:
                self.levels = summed[:, 0].copy()
            self.terms[:, part] = summed - self.levels[:, None]

    def __len__(self) -> int:
        return len(self.grouping.labels)

    def table(self, y: Array) -> Array:
        """(folds, k) terms at a few points; NaN where the target is zero."""
        return self._summed(self._evaluate(y)[1])

    def with_and_without(self, y: Array, fold: int) -> Array:
        """(2, k) log densities of the target, and of the target less the fold.

        They are NaN where the target or the fold's term is undefined.
        """
        found = np.empty((2, len(y)))
        members = np.flatnonzero(self.grouping.of_term == fold)
        for part in row_blocks(len(y), self._block):
            values, terms = self._evaluate(y[part])
            own = terms[:, members].sum(axis=1)
            is_zero = (values == -np.inf) | (np.abs(own) > LARGEST_TERM)
            found[:, part] = values, np.where(is_zero, -np.inf, values - own)
        return np.where(found == np.inf, np.nan, found)

    def limiting_the_support(self) -> Array:
        """Return a mask of the folds without which the posterior passes a wall.

        Such a fold alone makes the target zero, at a point that suits the other data no
        worse than some draw does.
        """
        points, is_limiting = self.draws.beyond_walls, np.zeros(len(self), bool)
        totals = self.terms.sum(axis=0, dtype=np.float64)
        for part in row_blocks(len(points), self._block):
            terms = self._likelihood.beyond_walls(points[part])
            if terms.shape[1] != self._count:
                continue
            for own in self._summed(terms).T - self.levels:
                (zeros,) = np.nonzero(~np.isfinite(own))
                if len(zeros) == 1 and own[zeros[0]] == -np.inf:
                    worst = np.min(totals - self.terms[zeros[0]])
                    is_limiting[zeros] |= np.delete(own, zeros).sum() >= worst - SLACK
        return is_limiting

    def _evaluate(self, y: Array) -> tuple[Array, Array]:
        values, terms = self._likelihood.with_target(self._unconstraining.constrain(y))
        if terms.shape[1] != self._count:
            self._check_length(terms, np.isfinite(values).any())
            terms = np.full((len(y), self._count), np.nan)
        return self._unconstraining.windowed(
            y, *self._unconstraining.pull_back(y, values, y)
        )[0], terms

    def _summed(self, terms: Array) -> Array:
        """Turn (k, n) terms into (folds, k) sums. Masked terms go to a spare row."""
        spare = len(self)
        of_term = np.where(self._is_masked, spare, self.grouping.of_term)
        return group_sums(terms.T, of_term, None, spare + 1)[:spare]

    def _check_terms(self, terms: Array, rows: Array) -> None:
        self._check_length(terms, True)
        if not np.isfinite(terms).all():
            row, observation = np.argwhere(~np.isfinite(terms))[0]
            raise ValueError(
                f"The log likelihood of observation {observation} is "
                f"{terms[row, observation]} at row {rows[row]} of the draws. It must "
                "give as many terms at every draw, all finite: check for missing data, "
                "and that the draws are of this model."
            )
        if terms[:, self._is_masked].any():
            raise ValueError(
                "The mask of the observations depends on the parameters, so it does "
                "not say which are data. Observe them at one site, and choose between "
                "its parameters with jnp.where."
            )

    def _check_length(self, terms: Array, are_needed: Any) -> None:
        if are_needed and terms.shape[1] != self._count:
            raise ValueError(
                f"log_likelihood gave {self._count} terms at one point, and "
                f"{terms.shape[1]} at another. It must give one for each observation."
            )

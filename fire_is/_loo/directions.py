"""The few directions in which leaving out a fold moves the posterior."""

import numpy as np

from fire_is._loo.fold_terms import Folds
from fire_is._loo.likelihood import NUMBERS_AT_ONCE
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import stratified_indices

SLOPE_DRAWS = 6  # at which the terms' slopes are taken; they span a mean and a scale
SLOPE_STEP = 0.01  # standard deviations
UNCHANGED = 1e-11  # of a term, which is all that rounding can change it by
MOST_OWN = 12  # coordinates; fitting their Gaussian costs half its square at each draw
MOST_SHARED = 3
LEAST_SLOPE = 0.4  # nats for each standard deviation; a weaker pull is left to weights
CHANCE_CORRELATION = 3.0  # standard errors
DRAWS_PER_PARAMETER = 100  # with fewer, chance correlations would bend a direction


class Directions:
    """For the `wanted` folds. A direction is (d,), and one standard deviation long."""

    def __init__(self, folds: Folds, wanted: Array, rng: np.random.Generator) -> None:
        y, mass = folds.y, folds.rows.mass
        self.mean, self._mass = mass @ y, mass
        self.sd = np.sqrt(mass @ (y - self.mean) ** 2) + TINY
        self._scores = (y - self.mean) / self.sd
        self._place = {int(fold): at for at, fold in enumerate(wanted)}
        d = len(self.sd)
        depends = np.zeros((len(folds), d), bool)
        self._slopes = np.zeros((len(wanted), SLOPE_DRAWS, d), np.float32)
        for at, point in enumerate(y[stratified_indices(mass, SLOPE_DRAWS, rng)]):
            for part in row_blocks(d, max(NUMBERS_AT_ONCE // max(len(folds), d), 1)):
                columns = np.arange(d)[part]
                near = np.tile(point, (len(columns) + 1, 1))
                near[np.arange(len(columns)), columns] += SLOPE_STEP * self.sd[part]
                table = folds.table(near)
                changes = np.nan_to_num(
                    table[:, :-1] - table[:, -1:], posinf=0, neginf=0
                )
                depends[:, part] |= np.abs(changes) > UNCHANGED * (
                    1 + np.abs(table[:, -1:])
                )
                self._slopes[:, at, part] = changes[wanted] / SLOPE_STEP
        self._is_own = depends[wanted] & (depends.sum(axis=0) == 1)

    def own_columns(self, fold: int) -> Array:
        """Those that no other fold's term depends on."""
        return np.flatnonzero(self._is_own[self._place[fold]])

    def first(self, fold: int) -> Array:
        """(k, d): the fold's own coordinates; or else the ways that its term pulls."""
        slopes, own = self._slopes[self._place[fold]], self.own_columns(fold)
        if len(own):
            own = own[np.argsort(-np.abs(slopes[:, own]).mean(axis=0))[:MOST_OWN]]
            return (np.arange(len(self.sd)) == own[:, None]) * self.sd
        pulls = np.sqrt(self._mass)[:, None] * (self._scores @ slopes.T)
        patterns, sizes, _ = np.linalg.svd(pulls, full_matrices=False)
        count = np.clip(
            np.sum(sizes > LEAST_SLOPE * np.sqrt(SLOPE_DRAWS)), 1, MOST_SHARED
        )
        everyone = np.arange(len(self._mass))
        series = patterns[:, :count].T / np.sqrt(self._mass)
        return np.array([self.along(one, everyone, self._mass) for one in series])

    def along(self, series: Array, chosen: Array, mass: Array) -> Array:
        """How the parameters move with a `series` at `chosen` rows of this `mass`."""
        series = series - mass @ series
        series = series / np.sqrt(mass @ series**2 + TINY)
        correlations = (mass * series) @ self._scores[chosen]
        if len(chosen) < DRAWS_PER_PARAMETER * len(self.sd):
            least = min(
                CHANCE_CORRELATION / np.sqrt(len(chosen)), np.abs(correlations).max()
            )
            correlations *= np.abs(correlations) >= least
        return correlations * self.sd

"""Choosing the penalties of ridge regressions by the marginal likelihood.

The updates are MacKay's, https://doi.org/10.1162/neco.1992.4.3.415.
"""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.linear import RidgeSystem

# For standardised data, it runs from no effect to no penalty.
_VARIANCE_RANGE = (1e-9, 1e3)
_LEANING = 6.0  # Each member borrows so many degrees of freedom from its term.
_TOLL = 2.5  # A term must earn so many degrees of freedom before it is let in.
_UPDATES = 12  # The fit settles well before the penalties do.
_FIRST_NOISE = 1e-3  # This variance is small, so that no term is dropped at the start.
_LEAST_NOISE = 1e-8  # It keeps the system solvable where the fit is exact.


class Penalties:
    """A prior variance for each member of each term."""

    def __init__(self, members: list[Array], fixed: list[float], start: float) -> None:
        """Begin with the members of each term sharing the variance `start`.

        `members` says for each term which member, from 0, owns each feature. The
        coefficients before those have the `fixed` variances.
        """
        counts = [own.max() + 1 for own in members]
        starts = np.cumsum([0, *counts[:-1]])
        self.fixed = fixed
        sizes = [len(own) for own in members]
        self.member = np.concatenate(members) + np.repeat(starts, sizes)
        self.term = np.repeat(np.arange(len(counts)), counts)
        self.variances = start / np.bincount(self.term)[self.term]
        self.freedom: Array = np.zeros(len(counts))

    @property
    def precision(self) -> Array:
        return 1 / np.concatenate([self.fixed, self.variances[self.member]])

    def update(self, mean: Array, covariance: Array) -> None:
        """Set each variance to its sum of squares over its degrees of freedom."""
        free = slice(len(self.fixed), None)
        spent = np.maximum(1 - self.precision * np.diag(covariance), 1e-12)
        freedom = np.bincount(self.member, spent[free])
        squares = np.bincount(self.member, mean[free] ** 2)
        self.freedom = np.bincount(self.term, freedom)
        tolls = _TOLL * np.tanh(self.freedom)
        pooled = np.bincount(self.term, squares) / (self.freedom + tolls)
        toll = tolls[self.term] * freedom / self.freedom[self.term]
        leaning = squares + _LEANING * pooled[self.term]
        variances = leaning / (freedom + toll + _LEANING)
        self.variances = np.clip(variances, *_VARIANCE_RANGE)


def evidence_ridge(features: Array, response: Array, penalties: Penalties) -> Array:
    """Return the coefficients of (n, m) features, for a response of variance near 1."""
    gram = features.T @ features
    slope = response @ features
    noise = _FIRST_NOISE
    for _ in range(_UPDATES):
        covariance = RidgeSystem(gram / noise, penalties.precision).inverse()
        mean = covariance @ slope / noise
        penalties.update(mean, covariance)
        left = max(len(response) - penalties.freedom.sum() - 1, 1)
        noise = np.sum((response - features @ mean) ** 2) / left + _LEAST_NOISE
    return mean

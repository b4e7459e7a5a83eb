"""Bounds, opened out: a chain moves in coordinates y that have none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit

from fire_is._numerics.arrays import Array

FAR_BOUND = 1e6  # spreads from the draws; measuring from there would lose their digits


@dataclass(frozen=True, eq=False)
class Opening:
    """y is the log distance from one bound, or the log odds between two."""

    bounds: Array  # (d, 2)
    ends: Array  # (d, 2) the bounds that are opened, and infinity for the others

    @classmethod
    def around(cls, x: Array, bounds: Array) -> "Opening":
        """For the (d, 2) `bounds` of (n, d) draws."""
        distances = np.abs(bounds - np.median(x, axis=0)[:, None])
        is_near = distances < FAR_BOUND * x.std(axis=0)[:, None]
        return cls(bounds, np.where(is_near, bounds, [-np.inf, np.inf]))

    @cached_property
    def _kinds(self) -> tuple[Array, Array, Array]:
        """The columns with two ends; those with one; and its side, 1 if it is below."""
        is_end = np.isfinite(self.ends)
        one = np.flatnonzero(is_end.sum(axis=1) == 1)
        return np.flatnonzero(is_end.all(axis=1)), one, np.where(is_end[one, 0], 1, -1)

    def opened(self, x: Array) -> Array:
        two, one, side = self._kinds
        low, high = self.ends.T
        y = x.copy()
        y[:, two] = np.log(x[:, two] - low[two]) - np.log(high[two] - x[:, two])
        y[:, one] = np.log(np.where(side > 0, (x - low)[:, one], (high - x)[:, one]))
        return y

    def closed(self, y: Array) -> Array:
        two, one, side = self._kinds
        if not len(two) + len(one):
            return y
        low, high = self.ends.T
        x = y.copy()
        x[:, two] = low[two] + (high - low)[two] * expit(y[:, two])
        x[:, one] = np.where(side > 0, low[one], high[one]) + side * np.exp(y[:, one])
        return x

    def pull_back(
        self, y: Array, log_density: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """From a log density of x and its gradient to those of y."""
        two, one, side = self._kinds
        if not len(two) + len(one):
            return log_density, gradient
        widths = np.ptp(self.ends[two], axis=1)
        log_slopes = np.log(widths) + log_expit(y[:, two]) + log_expit(-y[:, two])
        pulled = gradient.copy()
        pulled[:, two] = gradient[:, two] * np.exp(log_slopes) - np.tanh(y[:, two] / 2)
        pulled[:, one] = gradient[:, one] * side * np.exp(y[:, one]) + 1
        return log_density + log_slopes.sum(axis=1) + y[:, one].sum(axis=1), pulled

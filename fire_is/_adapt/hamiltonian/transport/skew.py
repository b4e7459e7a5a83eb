"""A map of single coordinates that evens out a long tail and a short one.

The log of a spread has a long tail toward zero, which chains cross slowly, and a steep
side, on which their trajectories fail. One step size suits both after this map.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fire_is._adapt.hamiltonian.transport.layers import Mapped, pulled_back, unchanged
from fire_is._numerics.arrays import TINY, Array

TAIL = 0.025  # The map is fitted to the median and to these two quantiles.
LEAST_BEND = 0.2  # A normal coordinate seems to have half of this, in the first moves.
MOST_BEND = 0.7  # One tail is then stretched nearly six times as much as the other.


@dataclass(frozen=True, eq=False)
class Skew:
    """The map t → t + bend × (√(1 + t²) − 1), on some standardised columns.

    It takes points w to points u. Its slope goes from 1 − bend to 1 + bend, so it
    extrapolates linearly, and its inverse has a closed form.
    """

    columns: Array  # (k,)
    centre: Array  # (k,)
    scale: Array  # (k,)
    bend: Array  # (k,)

    @classmethod
    def none(cls) -> "Skew":
        """Return the identity map."""
        return cls(np.zeros(0, int), *np.zeros((3, 0)))

    @classmethod
    def fitted(cls, u: Array, gradient: Array) -> "Skew":
        """Fit to (n, d) points, in the columns that it brings nearer to a normal."""
        low, middle, high = np.quantile(u, [TAIL, 0.5, 1 - TAIL], axis=0)
        reach = -ndtri(TAIL)
        scale = (high - low) / (2 * reach) + TINY
        bend = ((high + low) / 2 - middle) / scale / (np.hypot(1, reach) - 1)
        at = np.flatnonzero(np.abs(bend) > LEAST_BEND)
        parameters = middle[at], scale[at], bend[at].clip(-MOST_BEND, MOST_BEND)
        before = u[:, at], gradient[:, at]
        after = pulled_back([cls(np.arange(len(at)), *parameters)], *before)
        # The product of these two deviations is least for a normal.
        old, new = (x.std(axis=0) * pull.std(axis=0) for x, pull in (before, after))
        return cls(*(own[new < old] for own in (at, *parameters)))

    def forward(self, points: Array) -> Mapped:
        if not len(self.columns):
            return unchanged(points)
        u, t = points.copy(), (points[:, self.columns] - self.centre) / self.scale
        u[:, self.columns] += self.scale * self.bend * (np.hypot(1, t) - 1)
        return self._mapped(u, t)

    def inverse(self, points: Array) -> Mapped:
        if not len(self.columns):
            return unchanged(points)
        w, t = points.copy(), self._standard(points)
        w[:, self.columns] = self.centre + self.scale * t
        return self._mapped(w, t)

    def slopes(self, u: Array) -> Array:
        """Return the (n, k) derivatives of its columns of u with respect to w."""
        t = self._standard(u)
        return 1 + self.bend * t / np.hypot(1, t)

    def _mapped(self, points: Array, t: Array) -> Mapped:
        root = np.hypot(1, t)
        slopes = 1 + self.bend * t / root

        def pull_back(gradient: Array) -> Array:
            pulled = gradient.copy()
            of_jacobian = self.bend / (root**3 * slopes * self.scale)
            pulled[:, self.columns] = gradient[:, self.columns] * slopes + of_jacobian
            return pulled

        return Mapped(points, np.log(slopes).sum(axis=1), pull_back)

    def _standard(self, u: Array) -> Array:
        """Return the (n, k) values of t at (n, d) points u."""
        shifted = (u[:, self.columns] - self.centre) / self.scale + self.bend
        rest = 1 - self.bend**2
        return (shifted - self.bend * np.sqrt(shifted**2 + rest)) / rest

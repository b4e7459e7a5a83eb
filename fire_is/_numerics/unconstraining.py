"""The transform to unconstrained coordinates y, in which chains and optimisers move."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, log_expit, log_ndtr

from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles, about, circular_mean, into_turns

# A bound that is so many standard deviations from the draws is ignored, since measuring
# from there would lose their digits.
FAR_BOUND = 1e6
# The window's edges are this share of a turn wide. A peak that is a quarter turn from
# the centre then has a copy of mass 3e-7.
WINDOW_EDGE = 0.05
GATHERED = 0.6  # Chains whose mean resultant length is less go all the way round.


@dataclass(frozen=True, eq=False)
class UnconstrainingTransform:
    """The map to y, the log distance from one bound or the log odds between two.

    An angle is unrolled onto the line, where the density would repeat for ever. A
    window about its entry in `centres` keeps one turn's worth, as its copies a turn
    apart sum to 1. `ends` holds those of the (d, 2) `bounds` that are transformed, and
    infinity for the others.
    """

    bounds: Array
    ends: Array
    angles: Angles = ()
    centres: tuple[float, ...] = ()

    @classmethod
    def around(
        cls, x: Array, bounds: Array, angles: Angles = ()
    ) -> "UnconstrainingTransform":
        """Return the transform that suits (n, d) draws with these bounds."""
        distances = np.abs(bounds - np.median(x, axis=0)[:, None])
        is_near = distances < FAR_BOUND * x.std(axis=0)[:, None]
        is_near[list(angles)] = False
        even = np.ones(len(x))
        centres = tuple(circular_mean(x[:, at], even, bounds[at])[0] for at in angles)
        return cls(
            bounds, np.where(is_near, bounds, [-np.inf, np.inf]), angles, centres
        )

    def is_off_centre(self, x: Array) -> bool:
        """Return whether (n, d) points have gathered where a window would part them."""
        for at, centre in zip(self.angles, self.centres, strict=True):
            turn = self.bounds[at]
            mean, length = circular_mean(x[:, at], np.ones(len(x)), turn)
            is_far = abs(about(mean, centre, turn) - centre) > np.ptp(turn) / 4
            if is_far and length > GATHERED:
                return True
        return False

    @cached_property
    def _kinds(self) -> tuple[Array, Array, Array]:
        """The columns with two ends, those with one, and 1 if that is a lower end."""
        is_end = np.isfinite(self.ends)
        one = np.flatnonzero(is_end.sum(axis=1) == 1)
        return np.flatnonzero(is_end.all(axis=1)), one, np.where(is_end[one, 0], 1, -1)

    def unconstrain(self, x: Array) -> Array:
        """Map (n, d) points x to y."""
        two, one, side = self._kinds
        low, high = self.ends.T
        y = x.copy()
        y[:, two] = np.log(x[:, two] - low[two]) - np.log(high[two] - x[:, two])
        y[:, one] = np.log(np.where(side > 0, (x - low)[:, one], (high - x)[:, one]))
        for at, centre in zip(self.angles, self.centres, strict=True):
            y[:, at] = about(x[:, at], centre, self.bounds[at])
        return y

    def constrain(self, y: Array) -> Array:
        """Map (n, d) points y to x."""
        two, one, side = self._kinds
        y = into_turns(y, self.bounds, self.angles)
        if not len(two) + len(one):
            return y
        low, high = self.ends.T
        x = y.copy()
        x[:, two] = low[two] + (high - low)[two] * expit(y[:, two])
        x[:, one] = np.where(side > 0, low[one], high[one]) + side * np.exp(y[:, one])
        return x

    def windowed(
        self, y: Array, log_density: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """Multiply a density of y by the angles' windows, in its log and gradient."""
        if not self.angles:
            return log_density, gradient
        periods = np.ptp(self.bounds[list(self.angles)], axis=1)
        offsets = (y[:, self.angles] - self.centres) / periods
        near, far = ((side - np.abs(offsets)) / WINDOW_EDGE for side in (0.5, -0.5))
        log_window = log_ndtr(near) + np.log1p(-np.exp(log_ndtr(far) - log_ndtr(near)))
        falls = np.exp(-(near**2) / 2 - log_window) - np.exp(-(far**2) / 2 - log_window)
        gradient = gradient.copy()
        gradient[:, self.angles] -= (
            np.sign(offsets) * falls / (np.sqrt(2 * np.pi) * WINDOW_EDGE * periods)
        )
        return log_density + log_window.sum(axis=1), gradient

    def pull_back(
        self, y: Array, log_density: Array, gradient: Array
    ) -> tuple[Array, Array]:
        """Turn a log density of x and its gradient into those of y."""
        two, one, side = self._kinds
        if not len(two) + len(one):
            return log_density, gradient
        widths = np.ptp(self.ends[two], axis=1)
        log_slopes = np.log(widths) + log_expit(y[:, two]) + log_expit(-y[:, two])
        pulled = gradient.copy()
        pulled[:, two] = gradient[:, two] * np.exp(log_slopes) - np.tanh(y[:, two] / 2)
        pulled[:, one] = gradient[:, one] * side * np.exp(y[:, one]) + 1
        return log_density + log_slopes.sum(axis=1) + y[:, one].sum(axis=1), pulled

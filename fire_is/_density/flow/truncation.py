"""The quantile map from a truncated normal to a whole one. Points are (k, n)."""

from dataclasses import dataclass

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri, ndtri_exp

from fire_is._numerics.arrays import TINY, Array

FAR_BOUND = 8.0  # A bound that is more standard deviations away cuts off nothing.
UNDERFLOW = 30  # So many standard deviations out, the normal tail nearly underflows.
LEAST_PLAIN_TAIL = 1e-190  # A lighter tail is worked out in logs, which is slower.
ROOT_TWO_PI = np.sqrt(2 * np.pi)


@dataclass(frozen=True, eq=False)
class Truncation:
    """The map for k coordinates, which are these `rows` of a flow's points.

    `ends` is (k, 2), and the others are (k, 1). `signs` put the mass in the lower
    tail, where log Φ keeps its digits. The rest are log Φ at both ends, and the log
    mass between.
    """

    rows: Array
    ends: Array
    signs: Array
    log_low: Array
    log_high: Array
    log_mass: Array

    @classmethod
    def between(cls, ends: Array) -> "Truncation | None":
        """Return the map for (d, 2) standard ends, or None if they cut nothing off."""
        rows = ((ends[:, 0] > -FAR_BOUND) | (ends[:, 1] < FAR_BOUND)).nonzero()[0]
        if not len(rows):
            return None
        ends = ends[rows]
        signs = np.where(ends[:, :1] > -ends[:, 1:], -1.0, 1.0)
        log_low, log_high = log_ndtr(np.sort(signs * ends)).T[:, :, None]
        log_mass = _log_difference(log_high, log_low)
        return cls(rows, ends, signs, log_low, log_high, log_mass)

    @np.errstate(all="ignore")  # What underflows is worked out again.
    def opened(self, cut: Array) -> Array:
        """Map points of the truncated normal to the whole one."""
        cut = self.signs * cut
        # Each mass is taken from the nearer tail, which keeps its digits.
        tail, is_low = np.copysign(ndtr(-np.abs(cut)), cut), np.signbit(cut)
        below = ~is_low - tail - np.exp(self.log_low)
        above = np.where(is_low, np.exp(self.log_high), np.expm1(self.log_high)) + tail
        smaller = np.minimum(below, above)
        opened = np.copysign(ndtri(smaller / np.exp(self.log_mass)), below - above)
        if (is_far := smaller < LEAST_PLAIN_TAIL).any():
            opened[is_far] = self._opened_in_logs(cut[is_far], is_far.nonzero()[0])
        return self.signs * opened

    def _opened_in_logs(self, cut: Array, at: Array) -> Array:
        """Map some signed values, each of which is of the coordinate given in `at`."""
        log_at, log_high = log_ndtr(cut), self.log_high[at, 0]
        log_below = _log_difference(log_at, self.log_low[at, 0])
        log_above = _log_difference(log_high, log_at)
        opened = ndtri_exp(np.minimum(log_below, log_above) - self.log_mass[at, 0])
        opened *= np.sign(log_above - log_below)
        # Far from the only bound, the map is the identity.
        return np.where((cut > UNDERFLOW) & (log_high == 0), cut, opened)

    def backward(self, cut: Array, opened: Array, score: Array) -> tuple[Array, Array]:
        """Return the log density's gradients by the points, and by the two ends.

        `score` is the gradient of the later layers' log density at the `opened` points.
        The shapes of the results are (k, n) and (k, 2, n).
        """
        excess = score + opened  # It is zero if the later layers are a standard normal.
        slopes = np.exp((opened - cut) * (opened + cut) / 2 - self.log_mass)
        log_heights = -(self.ends.T[:, :, None] ** 2) / 2 - self.log_mass
        low, high = np.exp(log_heights) / ROOT_TWO_PI
        # An end moves a point by its own height, times the mass on the point's other
        # side, over the density there. The larger mass is 1 less the smaller.
        distance, is_low = np.abs(opened), np.signbit(opened)
        near = np.minimum(distance, UNDERFLOW)  # Mills's ratio then falls as 1 / u.
        mills = ndtr(-near) * np.exp(near * near / 2) / np.maximum(distance, UNDERFLOW)
        common = 1 - excess * np.copysign(mills, opened) * (ROOT_TWO_PI * UNDERFLOW)
        whole = excess * np.exp(opened * opened / 2 + np.where(is_low, *log_heights))
        by_ends = [low * common - whole * is_low, -high * common - whole * ~is_low]
        return excess * slopes - cut, np.stack(by_ends, axis=1)

    def closed(self, opened: Array) -> Array:
        """Invert `opened`."""
        opened = self.signs * opened
        log_at = np.logaddexp(
            log_ndtr(opened) + self.log_high, log_ndtr(-opened) + self.log_low
        )
        is_far = (opened > UNDERFLOW) & (self.log_high == 0)
        return self.signs * np.where(is_far, opened, ndtri_exp(log_at))


def _log_difference(larger: Array, smaller: Array) -> Array:
    """Return log(exp(larger) − exp(smaller))."""
    return larger + np.log(np.maximum(-np.expm1(smaller - larger), TINY))

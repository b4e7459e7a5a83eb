"""The layer of a flow that straightens ridges and funnels. Points are (d, n).

Each coordinate is shifted and scaled by curves of those before it, its drivers, as in a
masked autoregressive flow (Papamakarios, Pavlakou and Murray,
https://arxiv.org/abs/1705.07057).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fire_is._numerics.arrays import Array

# Each driver has five curves. A parabola, an odd curve and a hyperbola give the shift,
# and a line and a hyperbola give the log scale.
CURVES = 5
SHIFT_CURVES = 3
# These are the mean of √(1 + y²) and the linear part of y √(1 + y²), under a standard
# normal. Once they are subtracted, the curves leave the location and the matrix alone.
MEAN_HYPERBOLA = 1.3545
ODD_SLOPE = 1.9193
WIDEST_LOG_SCALE = 40.0  # This keeps far points from overflowing.


def curves(y: Array) -> Array:
    """Evaluate each curve at `y`, which gives the shape (CURVES, *y.shape)."""
    out = np.empty((CURVES, *y.shape))
    root = np.sqrt(np.multiply(y, y, out=out[0]) + 1)
    out[0] -= 1
    np.multiply(y, root - ODD_SLOPE, out=out[1])
    out[3], out[4] = y, np.multiply(2, root - MEAN_HYPERBOLA, out=out[2])
    return out


@dataclass(frozen=True, eq=False)
class Autoregressive:
    """A layer whose `coefficients` are indexed by curve, driven coordinate and driver.

    If it is `descending`, drivers come after the coordinates that they drive.
    """

    coefficients: Array
    descending: bool

    @property
    def mask(self) -> Array:
        """The (d, d) pairs of a driven coordinate and a driver that are allowed."""
        lower = np.tri(self.coefficients.shape[1], k=-1, dtype=bool)
        return lower.T if self.descending else lower

    @cached_property
    def _drivers(self) -> Array:
        return np.flatnonzero(self.coefficients.any(axis=(0, 1)))

    @cached_property
    def _driven(self) -> Array:
        return np.flatnonzero(self.coefficients.any(axis=(0, 2)))

    @cached_property
    def _in_use(self) -> Array:
        """The coefficients of the driven coordinates and the drivers alone."""
        return self.coefficients[:, self._driven[:, None], self._drivers]

    def forward(self, y: Array) -> tuple[Array, Array]:
        """Return the image of `y`, and the log scales of the driven coordinates."""
        if not len(driven := self._driven):
            return y, y[:0]
        shift, log_scale = _shift_and_log_scale(self._in_use, curves(y[self._drivers]))
        z = y.copy()
        z[driven] = (y[driven] - shift) / np.exp(log_scale)
        return z, log_scale

    def inverse(self, z: Array) -> Array:
        """Invert `forward`, one driven coordinate at a time."""
        y = z.copy()
        for row in self._driven[::-1] if self.descending else self._driven:
            drivers = self.coefficients[:, row].any(axis=0)
            coefficients = self.coefficients[:, row : row + 1, drivers]
            shift, log_scale = _shift_and_log_scale(coefficients, curves(y[drivers]))
            y[row] = z[row] * np.exp(log_scale[0]) + shift[0]
        return y

    def backward(
        self, y: Array, image: tuple[Array, Array], score: Array
    ) -> tuple[Array, Array, Array]:
        """Return the log density's gradients by y, the shifts and the log scales.

        `image` is `forward(y)`, and `score` the gradient of the later layers' log
        density there. All are (d, n).
        """
        z, log_scale = image
        by_y, by_log_scale = score.copy(), -1 - score * z
        if not len(driven := self._driven):
            return by_y, -by_y, by_log_scale
        by_y[driven] /= np.exp(log_scale)
        by_shift, coefficients = -by_y, self._in_use.mT
        parabola, odd, hyperbola = coefficients[:SHIFT_CURVES] @ by_shift[driven]
        line, of_scale = coefficients[SHIFT_CURVES:] @ by_log_scale[driven]
        # The gradient by each curve is multiplied by that curve's slope.
        y = y[self._drivers]
        root = np.sqrt(1 + y * y)
        bent = 2 * parabola + (odd * y + 2 * (hyperbola + of_scale)) / root
        by_y[self._drivers] += y * bent + odd * (root - ODD_SLOPE) + line
        return by_y, by_shift, by_log_scale


def _shift_and_log_scale(coefficients: Array, of_drivers: Array) -> tuple[Array, Array]:
    """Sum (CURVES, k, n) curves by (CURVES, m, k) coefficients into two (m, n)."""
    _, driven, drivers = coefficients.shape
    matrix = coefficients.swapaxes(0, 1).reshape(driven, -1)
    stacked, cut = of_drivers.reshape(CURVES * drivers, -1), SHIFT_CURVES * drivers
    shift, log_scale = matrix[:, :cut] @ stacked[:cut], matrix[:, cut:] @ stacked[cut:]
    return shift, log_scale.clip(-WIDEST_LOG_SCALE, WIDEST_LOG_SCALE)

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
    out, square = np.empty((CURVES, *y.shape)), y * y
    np.subtract(square, 1, out=out[0])
    root = np.sqrt(1 + square)
    np.multiply(y, root - ODD_SLOPE, out=out[1])
    out[3], out[4] = y, np.multiply(2, root - MEAN_HYPERBOLA, out=out[2])
    return out


def _curve_slopes(y: Array) -> Array:
    """Return the derivatives of `curves`."""
    root = np.sqrt(1 + y * y)
    odd = root + y * y / root - ODD_SLOPE
    hyperbola = 2 * y / root
    return np.array([2 * y, odd, hyperbola, np.ones_like(y), hyperbola])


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
    def _is_driver(self) -> Array:
        return np.asarray(self.coefficients.any(axis=(0, 1)))

    @cached_property
    def _is_driven(self) -> Array:
        return np.asarray(self.coefficients.any(axis=(0, 2)))

    @cached_property
    def _in_use(self) -> Array:
        """The coefficients of the driven coordinates and the drivers alone."""
        return self.coefficients[:, self._is_driven][:, :, self._is_driver]

    def forward(self, y: Array) -> tuple[Array, Array]:
        """Return the image of `y`, and the log derivative of each coordinate."""
        is_driver, is_driven = self._is_driver, self._is_driven
        if not is_driver.any():
            return y, np.zeros((len(y), 1))
        shift, log_scale = _shift_and_log_scale(self._in_use, curves(y[is_driver]))
        z, log_slopes = y.copy(), np.zeros(y.shape)
        z[is_driven] = (y[is_driven] - shift) * np.exp(-log_scale)
        log_slopes[is_driven] = -log_scale
        return z, log_slopes

    def inverse(self, z: Array) -> Array:
        """Invert `forward`, one driven coordinate at a time."""
        y = z.copy()
        driven = np.flatnonzero(self._is_driven)
        for row in driven[::-1] if self.descending else driven:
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
        z, log_slopes = image
        by_shift = -score * np.exp(log_slopes)
        by_log_scale = -score * z - 1
        by_y = -by_shift
        is_driver = self._is_driver
        if is_driver.any():
            for curve, slopes in enumerate(_curve_slopes(y[is_driver])):
                by_output = by_shift if curve < SHIFT_CURVES else by_log_scale
                coefficients = self.coefficients[curve][:, is_driver]
                by_y[is_driver] += slopes * (coefficients.T @ by_output)
        return by_y, by_shift, by_log_scale


def _shift_and_log_scale(coefficients: Array, of_drivers: Array) -> tuple[Array, Array]:
    """Sum (CURVES, k, n) curves by (CURVES, m, k) coefficients into two (m, n)."""
    _, driven, drivers = coefficients.shape
    matrix = coefficients.swapaxes(0, 1).reshape(driven, -1)
    stacked, cut = of_drivers.reshape(CURVES * drivers, -1), SHIFT_CURVES * drivers
    shift, log_scale = matrix[:, :cut] @ stacked[:cut], matrix[:, cut:] @ stacked[cut:]
    return shift, log_scale.clip(-WIDEST_LOG_SCALE, WIDEST_LOG_SCALE)

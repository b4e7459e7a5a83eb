"""The layer of a flow that straightens ridges and funnels. Arrays of points are (d, n).

Each coordinate is shifted and scaled by curves of those before it, as in a masked autoregressive flow
(Papamakarios, Pavlakou and Murray, https://arxiv.org/abs/1705.07057).
"""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array

# A driver's curves: parabola, odd and hyperbola for a shift; then line and hyperbola for a log scale.
SHIFT_CURVES, CURVES = 3, 5
MEAN_HYPERBOLA = 1.3545  # of sqrt(1 + y²) under a standard normal; centred curves leave the location alone
ODD_SLOPE = 1.9193  # the same for the linear part of y sqrt(1 + y²)
WIDEST_LOG_SCALE = 40.0  # keeps far points from overflowing


def curves(y: Array) -> Array:
    """(CURVES, *y.shape)."""
    square = y * y
    root = np.sqrt(1 + square)
    hyperbola = 2 * (root - MEAN_HYPERBOLA)
    return np.array([square - 1, y * (root - ODD_SLOPE), hyperbola, y, hyperbola])


def _curve_slopes(y: Array) -> Array:
    root = np.sqrt(1 + y * y)
    hyperbola = 2 * y / root
    return np.array([2 * y, root + y * y / root - ODD_SLOPE, hyperbola, np.ones_like(y), hyperbola])


@dataclass(frozen=True, eq=False)
class Autoregressive:
    coefficients: Array  # (CURVES, d, d): curve, driven coordinate, driver
    descending: bool  # whether drivers come after what they drive

    @property
    def mask(self) -> Array:
        """(d, d) the pairs that may have coefficients."""
        lower = np.tri(self.coefficients.shape[1], k=-1, dtype=bool)
        return lower.T if self.descending else lower

    def forward(self, y: Array) -> tuple[Array, Array]:
        """The image, and the log slope of each coordinate."""
        if not self.coefficients.any():
            return y, np.zeros((len(y), 1))
        shift, log_scale = _given(self.coefficients, y)
        return (y - shift) * np.exp(-log_scale), -log_scale

    def inverse(self, z: Array) -> Array:
        y = z.copy()
        driven = np.flatnonzero(self.coefficients.any(axis=(0, 2)))
        used = np.asarray(self.coefficients.any(axis=(0, 1)))
        of_drivers = curves(y[used])
        for row in driven[::-1] if self.descending else driven:
            shift, log_scale = _combine(self.coefficients[:, row : row + 1, used], of_drivers)
            y[row] = z[row] * np.exp(log_scale[0]) + shift[0]
            if used[row]:
                of_drivers[:, used[:row].sum()] = curves(y[row])
        return y

    def backward(self, y: Array, image: tuple[Array, Array], score: Array) -> tuple[Array, Array, Array]:
        """The gradient of the log density by y, by each coordinate's shift, and by its log scale.

        `image` is `forward(y)`, and `score` the gradient of the later layers' log density there.
        """
        by_shift = -score * np.exp(image[1])
        by_log_scale = -score * image[0] - 1
        by_y = -by_shift
        used = self.coefficients.any(axis=(0, 1))
        for curve, slopes in enumerate(_curve_slopes(y[used]) if used.any() else ()):
            by_y[used] += slopes * (
                self.coefficients[curve][:, used].T @ (by_shift if curve < SHIFT_CURVES else by_log_scale)
            )
        return by_y, by_shift, by_log_scale


def _given(coefficients: Array, y: Array) -> tuple[Array, Array]:
    used = coefficients.any(axis=(0, 1))
    return _combine(coefficients[:, :, used], curves(y[used]))


def _combine(coefficients: Array, of_drivers: Array) -> tuple[Array, Array]:
    shift = np.tensordot(coefficients[:SHIFT_CURVES], of_drivers[:SHIFT_CURVES], ([0, 2], [0, 1]))
    log_scale = np.tensordot(coefficients[SHIFT_CURVES:], of_drivers[SHIFT_CURVES:], ([0, 2], [0, 1]))
    return shift, log_scale.clip(-WIDEST_LOG_SCALE, WIDEST_LOG_SCALE)

"""Kernel matrices between two sets of points."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist, pdist
from scipy.special import gammaln

from fire_is._numerics.arrays import Array, in_blocks

RADIAL_KERNELS = ("gaussian", "exponential")
KERNELS = (*RADIAL_KERNELS, "polynomial", "linear")
_BLOCK_ENTRIES = 2**21  # They take 16 MB.
# Products of smaller entries are subnormal, and slow matrix products several-fold.
_NEGLIGIBLE = 1e-70


def gaussian_kernel(
    x: Array, centres: Array, t: float | Array, out: Array | None = None
) -> Array:
    """Return the (n, m) matrix exp(−|x − c|² / 2t), in the precision of `x`.

    `t` is one number, or one for each centre.
    """
    # Padding both sides makes the whole exponent one matrix product.
    left = np.empty_like(x, shape=(len(x), x.shape[1] + 2))
    left[:, :-2], left[:, -2], left[:, -1] = x, np.einsum("ij,ij->i", x, x), 1
    norms = np.einsum("ij,ij->i", centres, centres)
    right = np.vstack([centres.T, np.full(len(centres), -0.5), -0.5 * norms]) / t
    exponent = np.matmul(left, right.astype(x.dtype), out=out)
    return np.exp(exponent, out=exponent)


def log_ball_volume(dim: int) -> float:
    """Return the log volume of the unit ball."""
    return float(dim / 2 * np.log(np.pi) - gammaln(dim / 2 + 1))


@dataclass(frozen=True)
class Kernel:
    """One of `KERNELS`, or "matern" for that of order 3/2.

    Radial ones peak at 1, as their normaliser would overflow in many dimensions.
    """

    name: str
    t: float = 1.0  # This is the square of the width.
    degree: int = 1

    def __call__(self, x: Array, centres: Array) -> Array:
        if self.name == "gaussian":
            if len(centres) == 1:
                # For a pivot's column, copying `x` would be most of the cost.
                matrix = np.exp(cdist(centres, x, "sqeuclidean").T / (-2 * self.t))
            else:
                # Far from the origin, the expanded square would cancel.
                origin = centres.mean(axis=0)
                matrix = gaussian_kernel(x - origin, centres - origin, self.t)
            return np.multiply(matrix, matrix > _NEGLIGIBLE, out=matrix)
        if self.name == "exponential":
            return np.exp(cdist(x, centres) / -np.sqrt(self.t))
        if self.name == "matern":
            distance = cdist(x, centres) / np.sqrt(self.t)
            return (1 + distance) * np.exp(-distance)
        return self._of_products(x @ centres.T)

    def diagonal(self, x: Array) -> Array:
        """Return k(x, x) for each row."""
        if self.name in (*RADIAL_KERNELS, "matern"):
            return np.ones(len(x))
        return self._of_products(np.einsum("ij,ij->i", x, x))

    def apply(self, x: Array, centres: Array, coefficients: Array) -> Array:
        """Return `self(x, centres) @ coefficients`, a block of rows at a time."""
        size = max(1, _BLOCK_ENTRIES // len(centres))
        return in_blocks(lambda rows: self(rows, centres) @ coefficients, x, size)

    def log_normaliser(self, dim: int) -> float:
        """Return the log factor that makes one of `RADIAL_KERNELS` a density, or 0."""
        if self.name == "gaussian":
            return float(-dim / 2 * np.log(2 * np.pi * self.t))
        if self.name == "exponential":
            log_integral = gammaln(dim + 1) + log_ball_volume(dim)
            return float(-dim / 2 * np.log(self.t) - log_integral)
        return 0.0

    def _of_products(self, products: Array) -> Array:
        return products if self.name == "linear" else (1 + products) ** self.degree


@dataclass(frozen=True)
class KernelExpansion:
    """The function f(x) = Σ coefficients[i] k(centres[i], x)."""

    kernel: Kernel
    centres: Array  # (m, d)
    coefficients: Array  # (m,), or (m, k) for k functions

    def __call__(self, x: Array) -> Array:
        return self.kernel.apply(x, self.centres, self.coefficients)

    def combined(self, mixing: Array) -> "KernelExpansion":
        """Combine the k functions linearly, once for each column of `mixing`."""
        return KernelExpansion(self.kernel, self.centres, self.coefficients @ mixing)


def median_squared_distance(x: Array) -> float:
    """Return the median squared distance between distinct rows, or 1 if none differ."""
    distances = pdist(x, "sqeuclidean")
    return float(np.median(distances[distances > 0])) if distances.any() else 1.0

"""Kernel matrices between two sets of points."""

import numpy as np

from fire_is._numerics.arrays import Array


def gaussian_kernel(x: Array, centres: Array, t: float | Array, out: Array | None = None) -> Array:
    """exp(−|x − c|² / 2t) in the precision of `x`; `t` is one variance, or one for each centre."""
    # Padding both sides makes the whole exponent one matrix product.
    left = np.column_stack([x, np.einsum("ij,ij->i", x, x), np.ones(len(x), x.dtype)])
    right = np.vstack([centres.T, np.full(len(centres), -0.5), -0.5 * np.einsum("ij,ij->i", centres, centres)]) / t
    exponent = np.matmul(left, right.astype(x.dtype), out=out)
    return np.exp(exponent, out=exponent)

"""Gram matrices: their sums, eigenpairs and ridge systems."""

import numpy as np
from scipy.linalg import LinAlgError, cho_factor, cho_solve, eigh
from scipy.linalg.blas import dtrsv
from scipy.linalg.lapack import dpotri

from fire_is._numerics.arrays import Array, row_blocks

# This keeps products clear of subnormal numbers, which are slow on many processors.
LEAST_WEIGHT = 1e-18
# Rounding can leave a Gram matrix slightly indefinite; a little more ridge cures it.
JITTERS = (0.0, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1.0)
COLUMNS_AT_ONCE = 2048  # A scaled copy of so many stays in the processor's cache.


def weighted_gram(
    features: Array, weights: Array, centre: Array | None = None
) -> Array:
    """Return Σ w φ φᵀ in double precision, for (m, n) features φ less any `centre`."""
    roots = np.sqrt(np.maximum(weights, LEAST_WEIGHT)).astype(features.dtype)
    gram = np.zeros((len(features),) * 2, features.dtype)
    for part in row_blocks(len(roots), COLUMNS_AT_ONCE):
        if centre is None:
            scaled = features[:, part] * roots[part]
        else:
            scaled = features[:, part] - centre[:, None]
            scaled *= roots[part]
        gram += scaled @ scaled.T
    return gram.astype(np.float64)


class RidgeSystem:
    """The Cholesky factorisation that solves (gram + diag(penalty)) x = b."""

    def __init__(self, gram: Array, penalty: Array) -> None:
        diagonal = np.diag(gram)
        sizes = np.abs(diagonal) + np.abs(diagonal).mean()
        for jitter in JITTERS:
            matrix = gram.copy()
            np.fill_diagonal(matrix, diagonal + penalty + jitter * sizes)
            try:
                self._factor = cho_factor(
                    matrix.T, overwrite_a=True, check_finite=False
                )
                return
            except LinAlgError:
                continue
        raise FloatingPointError(
            "A Gram matrix is not finite. Rescale the draws to moderate sizes."
        )

    def solve(self, right_side: Array) -> Array:
        if right_side.size > len(right_side) or not right_side.size:
            return cho_solve(self._factor, right_side, check_finite=False)
        # LAPACK's routine is made for many right sides, and is slow for one.
        upper = self._factor[0]
        solution = dtrsv(upper, dtrsv(upper, right_side.ravel(), trans=1))
        return solution.reshape(right_side.shape)

    def inverse(self) -> Array:
        upper = np.triu(dpotri(self._factor[0])[0])
        return upper + np.triu(upper, 1).T


def descending_eigh(matrix: Array, count: int | None = None) -> tuple[Array, Array]:
    """Return the largest `count` eigenpairs of a positive semi-definite matrix."""
    n = len(matrix)
    if count is None or count >= n:
        values, vectors = eigh(matrix, driver="evd")
    else:
        values, vectors = eigh(matrix, subset_by_index=(n - count, n - 1))
    return np.maximum(values[::-1], 0.0), np.ascontiguousarray(vectors[:, ::-1])

"""Finite feature maps whose inner products approximate a kernel."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel


@dataclass(frozen=True)
class NystromBasis:
    """Features φ with φ(x)·φ(y) ≈ k(x, y), orthonormal in the kernel's RKHS."""

    kernel: Kernel
    centres: Array
    whitener: Array

    def __call__(self, x: Array) -> Array:
        return self.kernel(x, self.centres) @ self.whitener

    def missed_share(self, x: Array) -> float:
        """The share of the kernel matrix's trace at `x` that the features leave out."""
        return float(1 - np.sum(self(x) ** 2) / self.kernel.diagonal(x).sum())


def subsample(x: Array, size: int, rng: np.random.Generator) -> Array:
    """At most `size` rows, in their original order."""
    return x if len(x) <= size else x[np.sort(rng.choice(len(x), size, replace=False))]


def nystrom_basis(
    kernel: Kernel, x: Array, rank: int, rng: np.random.Generator, tolerance: float = 1e-11
) -> NystromBasis:
    """Up to `rank` features, by a randomly pivoted Cholesky factorisation of the kernel matrix at rows of `x`.

    Drawing pivots in proportion to what is still unexplained skips repeated rows, and does not chase outliers as
    the greedy rule does. It stops early once every row is explained to `tolerance`.
    """
    x = subsample(x, max(1500, 4 * rank), rng)
    residual = kernel.diagonal(x).copy()
    negligible = tolerance * residual
    factor = np.empty((min(rank, len(x)), len(x)))
    pivots: list[int] = []
    for step in range(len(factor)):
        cumulative = np.cumsum(np.where(residual > negligible, residual, 0.0))
        if cumulative[-1] <= 0:
            break
        pivot = int(np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right"))
        column = kernel(x, x[[pivot]])[:, 0] - factor[:step, pivot] @ factor[:step]
        factor[step] = column / np.sqrt(residual[pivot])
        residual -= factor[step] ** 2
        residual[pivot] = 0.0
        pivots.append(pivot)
    return NystromBasis(kernel, x[pivots], solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots))))

"""Features with φ(x)·φ(y) ≈ k(x, y), orthonormal in the kernel's own space."""

import numpy as np
from scipy.linalg import solve_triangular

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, KernelExpansion
from fire_is._numerics.linear import descending_eigh
from fire_is._numerics.weights import random_rows

FEWEST_CANDIDATES = 1500  # Pivots are picked from so many rows, to include the tails.
CANDIDATES_PER_PIVOT = 4  # Even the last pivots then have a choice.
UNEXPLAINED = 1e-11  # A pivot under this share of its kernel value is mostly rounding.


def nystrom_basis(
    kernel: Kernel, x: Array, rank: int, rng: np.random.Generator
) -> KernelExpansion:
    """Return up to `rank` features, by randomly pivoted Cholesky at rows of `x`.

    Drawing pivots in proportion to what is still unexplained skips repeated rows, and
    does not chase outliers as the greedy rule does (https://arxiv.org/abs/2207.06503).
    It stops early once every row is explained.
    """
    x = random_rows(x, max(FEWEST_CANDIDATES, CANDIDATES_PER_PIVOT * rank), rng)
    residual = kernel.diagonal(x).copy()
    negligible = UNEXPLAINED * residual
    factor = np.empty((min(rank, len(x)), len(x)))
    pivots: list[int] = []
    for step in range(len(factor)):
        cumulative = np.cumsum(np.where(residual > negligible, residual, 0.0))
        if cumulative[-1] <= 0:
            break
        position = rng.random() * cumulative[-1]
        pivot = int(np.searchsorted(cumulative, position, side="right"))
        column = kernel(x, x[[pivot]])[:, 0] - factor[:step, pivot] @ factor[:step]
        factor[step] = column / np.sqrt(residual[pivot])
        residual -= factor[step] ** 2
        residual[pivot] = 0.0
        pivots.append(pivot)
    inverse = solve_triangular(factor[: len(pivots), pivots], np.eye(len(pivots)))
    return KernelExpansion(kernel, x[pivots], inverse)


def principal_basis(
    kernel: Kernel, centres: Array, tolerance: float, rank: int | None = None
) -> KernelExpansion:
    """Return up to `rank` principal components, down to a relative `tolerance`."""
    values, vectors = descending_eigh(kernel(centres, centres))
    kept = np.flatnonzero(values > tolerance * values[0])[:rank]
    return KernelExpansion(kernel, centres, vectors[:, kept] / np.sqrt(values[kept]))


def missed_share(basis: KernelExpansion, x: Array) -> float:
    """Return the share of the kernel matrix's trace that the features leave out."""
    return float(1 - np.sum(basis(x) ** 2) / basis.kernel.diagonal(x).sum())

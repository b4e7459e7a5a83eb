"""A kernel ridge fit to the cells' means, tuned by leaving out one cell at a time.

Features are averaged over each cell's points, as the values are, so pooling adds no
bias. One singular value decomposition gives the left-out errors of every ridge, as in
Golub, Heath and Wahba, https://doi.org/10.1080/00401706.1979.10489751.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import svd
from scipy.spatial.distance import cdist

from fire_is._integrate.cells import Cells
from fire_is._integrate.pooling import Columns, Pooling, pooled_means
from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, KernelExpansion
from fire_is._numerics.low_rank import principal_basis

MOST_FEATURES = 400  # The time grows as the square of their number.
POINTS_FOR_CHOOSING = 12_000  # This is about three to a cell.
# These are enough to show a fit that swings between the points.
NODES_FOR_CHOOSING = 1024
# Relative to the top of the spectrum; inf fits a constant.
RIDGES = np.append(10.0 ** np.arange(-16, 1), np.inf)
# Eigenvalues under this share of the largest are rounding error.
SMALLEST_EIGENVALUE = 1e-14
# If one less a cell's leverage is under this, the fit interpolates the cell.
LEAST_FREEDOM = 1e-9
FLAT_SPECTRUM = 1e-12  # This stands in for the top of a spectrum that is zero.
# The Gaussians' widths halve from the diagonal, and 400 centres resolve no finer.
WIDTHS = 8
# A bump narrower than the gaps could match every point, and still sag between them.
WIDE_GAP_QUANTILE = 0.99
LEAST_WIDTH_IN_GAPS = 1.5
ALWAYS_TRIED = 2  # So many widths are tried, however wide the gaps.
# Once a Gaussian scores this many times a wider one, narrower ones do worse still.
HOPELESS = 2.0


class Surface:
    """One basis fitted by volume-weighted least squares, for any ridge.

    Rows are scaled by the root of the volume.
    """

    def __init__(self, basis: KernelExpansion, bumps: Array, volume: Array) -> None:
        """Factor the design, given the (c, m) `bumps`: each kernel's mean in
        each cell.
        """
        self.basis = basis
        self.root = np.sqrt(volume)
        self.mean_bumps = volume @ bumps
        features = self.root[:, None] * ((bumps - self.mean_bumps) @ basis.coefficients)
        left, self.singular, right = svd(
            features, full_matrices=False, check_finite=False
        )
        self.left = np.ascontiguousarray(left)  # Rows are picked from it often.
        self.directions = basis.coefficients @ right.T

    def scaled(self, means: Array) -> Array:
        """Return the (c, k) means, centred and scaled as the rows are."""
        return self.root[:, None] * (means - self.root**2 @ means)

    def gain(self, ridge: float) -> Array:
        """Return the factors from components along `left` to coefficients of
        `directions`.
        """
        top = max(self.singular[0] ** 2, FLAT_SPECTRUM)
        return self.singular / (self.singular**2 + ridge * top)

    def smoother(self, ridge: float) -> Array:
        """Return S such that S Sᵀ takes scaled values to their fit."""
        shrunk = self.left * np.sqrt(self.gain(ridge) * self.singular)
        return np.column_stack([self.root, shrunk])

    def scores(self, means: Array, nodes: Array) -> Array:
        """Return the (ridges, k) left-out errors, times how far the fit magnifies
        errors.

        A fit can pass through every point and swing widely beyond them, where no
        left-out cell would show it.
        """
        bumps = self.basis.kernel(nodes, self.basis.centres) - self.mean_bumps
        squares = self.left**2
        reach = ((bumps @ self.directions) ** 2).mean(axis=0) * (self.root**2 @ squares)
        scaled = self.scaled(means)
        components = self.left.T @ scaled
        scores = np.full((len(RIDGES), means.shape[1]), np.inf)
        for row, ridge in zip(scores, RIDGES, strict=True):
            shrink = self.gain(ridge) * self.singular
            freedom = 1 - self.root**2 - squares @ shrink
            if freedom.min() > LEAST_FREEDOM or ridge == np.inf:
                residuals = scaled - self.left @ (shrink[:, None] * components)
                residuals /= np.maximum(freedom, LEAST_FREEDOM)[:, None]
                row[:] = (residuals**2).sum(0) * (1 + reach @ self.gain(ridge) ** 2)
        return scores


class ChosenSurface(NamedTuple):
    surface: Surface  # It is fitted to at most about `POINTS_FOR_CHOOSING` points.
    columns: Array  # It is the best surface for these columns of the values.
    ridges: Array  # Each of those columns has a ridge.


def choose_surfaces(
    x: Array, values: Array, cells: Cells, nodes: Array, rng: np.random.Generator
) -> Iterator[ChosenSurface]:
    """Yield the best surfaces for the columns of (n, k) values at (n, d) points."""
    rows = _for_choosing(cells, rng)
    of_point = cells.of_point[rows]
    within = cells.within[rows]
    pooling = Pooling(of_point, within / np.bincount(of_point, within)[of_point])
    [means] = pooled_means(values[rows].__getitem__, pooling)
    centres = cells.centres[:MOST_FEATURES]
    surfaces, scores = [], []
    for kernel in _kernels(centres, cells.gaps):
        basis = principal_basis(kernel, centres, SMALLEST_EIGENVALUE)
        [bumps] = pooled_means(bumps_at(basis, x[rows]), pooling)
        surfaces.append(Surface(basis, bumps, cells.volume))
        scores.append(surfaces[-1].scores(means, nodes[:NODES_FOR_CHOOSING]))
        gaussians = np.min(scores, axis=1)[1:]
        if len(gaussians) and (gaussians[-1] > HOPELESS * gaussians.min(axis=0)).all():
            break
    best, ridge = np.divmod(np.vstack(scores).argmin(axis=0), len(RIDGES))
    for index in np.unique(best):
        columns = np.flatnonzero(best == index)
        yield ChosenSurface(surfaces[index], columns, RIDGES[ridge[columns]])


def bumps_at(basis: KernelExpansion, x: Array) -> Columns:
    return lambda rows: basis.kernel(x[rows], basis.centres)


def _for_choosing(cells: Cells, rng: np.random.Generator) -> Array:
    """Return all the points, or if they are many, some from every cell."""
    n = len(cells.of_point)
    if n <= POINTS_FOR_CHOOSING:
        return np.arange(n)
    kept = rng.random(n) < cells.within * POINTS_FOR_CHOOSING / len(cells.volume)
    kept[np.unique(cells.of_point, return_index=True)[1]] = True
    return np.flatnonzero(kept)


def _kernels(centres: Array, gaps: Array) -> Iterator[Kernel]:
    """Yield Matérn's kernel, which bridges gaps as a spline does, then ever narrower
    Gaussians.
    """
    diagonal = np.sqrt(centres.shape[1])
    yield Kernel("matern", diagonal**2 / 4)
    spacing = cdist(centres[-1:], centres[:-1]).min(initial=diagonal)
    narrowest = max(spacing, LEAST_WIDTH_IN_GAPS * np.quantile(gaps, WIDE_GAP_QUANTILE))
    for index, length in enumerate(diagonal * 0.5 ** np.arange(WIDTHS)):
        if index < ALWAYS_TRIED or length > narrowest:
            yield Kernel("gaussian", length**2)

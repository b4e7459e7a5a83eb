"""The average of a fitted surface over the domain, and its error."""

from collections.abc import Iterator

import numpy as np

from fire_is._engine.rows import Rows
from fire_is._integrate.cells import Cells
from fire_is._integrate.domain import SETS, Domain
from fire_is._integrate.surface import BLOCK_ROWS, choose_surfaces
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.series import variance_of_sum
from fire_is._numerics.weights import group_sums

FEWEST_SLABS, MOST_SLABS = 24, 128


def averages(
    rows: Rows, values: Array, cells: Cells, domain: Domain, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """For (n, k) values: their average by each set of nodes; and the variance due to the points, with its dof."""
    k = values.shape[1]
    by_set, variance, dof = np.empty((SETS, k)), np.empty(k), np.empty(k)
    means = group_sums(values, cells.of_point, cells.within, len(cells.volume))
    node_weights = 1 / np.bincount(domain.set_of)[domain.set_of]
    for basis, surface, all_columns, ridges in choose_surfaces(rows.x, values, cells, domain.nodes, rng):
        root = surface.root[:, None]
        # What the cells' volumes get wrong about each bump is what the fit corrects.
        missed = basis.sums(domain.nodes, domain.set_of, node_weights, SETS) - surface.mean_bumps
        for ridge in np.unique(ridges):
            columns = all_columns[ridges == ridge]
            gain, smoother, level = surface.gain(ridge), surface.smoother(ridge), cells.volume @ means[:, columns]
            scaled = root * (means[:, columns] - level)
            residuals = scaled - smoother @ (smoother.T @ scaled)
            coefficients = surface.directions @ (gain[:, None] * (surface.left.T @ scaled))
            by_set[:, columns] = level + missed @ coefficients + cells.shares @ (residuals / root)

            # The estimate is linear in the scaled values, with these weights.
            influence = surface.root + surface.left @ (gain * (missed.mean(axis=0) @ surface.directions))
            fitted = np.concatenate(
                [basis(rows.x[part]) @ coefficients for part in row_blocks(len(rows.x), BLOCK_ROWS)]
            )
            misfit = values[:, columns] - level - fitted + surface.mean_bumps @ coefficients
            freedom = np.maximum(1 - (smoother**2).sum(axis=1), 1e-9)[:, None]
            misfit += (residuals / root * (1 / freedom - 1))[cells.of_point]  # as if the cell had been left out
            candidates = [
                _from_changes(influence[:, None] * residuals / freedom),
                *_without_slabs(cells, smoother, influence, residuals, means[:, columns]),
                _over_time(rows, misfit, (influence * surface.root)[cells.of_point] * cells.within),
            ]
            variance[columns], dof[columns] = _widest(np.array(candidates))
    return by_set, variance, dof


def _without_slabs(
    cells: Cells, smoother: Array, influence: Array, residuals: Array, means: Array
) -> Iterator[tuple[Array, Array]]:
    """The jackknife that leaves out each thin slab of cells across each axis.

    On a grid or a back-and-forth sweep, an edge of the integrand can run between two whole rows of points. Their
    errors then add up, and only leaving out a whole row shows it.
    """
    count = np.clip(0.4 / np.median(cells.gaps), FEWEST_SLABS, MOST_SLABS)
    if cells.centres.shape[1] == 1:  # a few cells at a time, or a close neighbour hides a jump across a wide gap
        count = len(cells.centres) / 3
    for coordinate in cells.centres.T:
        slab, changes = np.unique(np.floor(coordinate * count), return_inverse=True)[1], []
        for members in (np.flatnonzero(slab == label) for label in range(slab.max() + 1)):
            rest = (1 + 1e-10) * np.eye(len(members)) - smoother[members] @ smoother[members].T
            changes.append(np.linalg.solve(rest, influence[members]) @ residuals[members])
        variance, dof = _from_changes(np.array(changes))
        if cells.centres.shape[1] > 1 and len(changes) > 2:
            # A fit that lacks a whole row can swing widely. Joining the rows by straight lines caps the harm.
            volume = np.bincount(slab, cells.volume)[:, None]
            bends = np.diff(group_sums(means, slab, cells.volume, len(volume)) / volume, 2, axis=0)
            variance = np.minimum(variance, ((volume[1:-1] * bends / 2) ** 2).sum(axis=0))
        yield variance, dof


def _from_changes(changes: Array) -> tuple[Array, Array]:
    variance = (changes**2).sum(axis=0)
    parts = changes**2 / np.maximum(variance, 1e-300)
    return variance, np.maximum(1 / np.maximum((parts**2).sum(axis=0), 1e-9), 2.0)


def _over_time(rows: Rows, misfit: Array, weights: Array) -> tuple[Array, Array]:
    """Noise that is correlated from one reading to the next does not average out as the cells suggest."""
    sums = group_sums(misfit - weights @ misfit, rows.cell.astype(np.intp), weights, rows.grid[0] * rows.grid[1])
    return variance_of_sum(sums.reshape(*rows.grid, -1))


def _widest(candidates: Array) -> tuple[Array, Array]:
    """Of (ways, 2, k) variances and degrees of freedom, the pair with the largest variance in each column."""
    variance, dof = candidates[candidates[:, 0].argmax(axis=0), :, np.arange(candidates.shape[2])].T
    return variance, dof

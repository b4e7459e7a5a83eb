"""Dividing the domain into Voronoi cells about as wide as the gaps between the points.

Points closer together than that, as along a path, tell nothing of the error in the
gaps. Pooling them makes leaving out one cell a fair test of the fit, whatever the order
of the rows.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fire_is._integrate.domain import SETS, Domain
from fire_is._integrate.pooling import Pooling
from fire_is._numerics.arrays import Array
from fire_is._numerics.neighbours import spacings

MOST_CELLS = 4096  # The fit's time is proportional to their number.
GAP_NODES = 16_384  # There are four to a cell, so that nearly every cell is found.
# This quantile of the gaps sets a cell's radius, as the wide gaps hold the error.
GAP_QUANTILE = 0.7
# Where most of the domain is empty its gaps are huge, and would leave a single cell.
# So no cell is wider than those of a grid with this many points.
COARSEST_GRID = 200
NEIGHBOURS = 6  # A cell in the plane touches about this many.
# This is credited to a cell that no node fell in, to keep it in the fit.
LEAST_NODES = 0.25
# In more dimensions, the exact neighbour is slow to find.
MOST_DIMENSIONS_FOR_EXACT = 4
# This is the share by which a neighbour may then be farther than the nearest.
SLACK = 0.5


@dataclass(frozen=True, eq=False)
class Cells:
    # These (c, d) centres are some of the points. Any leading part is spread over all.
    centres: Array
    of_point: Array  # (n,)
    within: Array  # This is each point's part of its cell's mass, in shape (n,).
    # This is each cell's share of the domain, by each set of nodes, in shape (SETS, c).
    shares: Array
    volume: Array  # This is their (c,) mean, kept positive.
    # This is the distance from each of the leading nodes to the nearest point.
    gaps: Array
    nearest: Array  # This is the cell of that point.

    @property
    def pooling(self) -> Pooling:
        return Pooling(self.of_point, self.within)

    @property
    def point_volumes(self) -> Array:
        return self.volume[self.of_point] * self.within

    def local_spacing(self) -> Array:
        """Return how far each leading node's cell lies from its last neighbour."""
        rank = min(NEIGHBOURS, len(self.centres) - 1)
        return spacings(self.centres, rank)[self.nearest]


def make_cells(x: Array, mass: Array, domain: Domain) -> Cells:
    """Divide the domain among (n, d) distinct points in unit coordinates, with their
    mass.
    """
    n, d = x.shape
    slack = neighbour_slack(x)
    points = KDTree(x, balanced_tree=False)
    gaps, nearest = points.query(domain.nodes[:GAP_NODES], eps=slack)
    widest = 0.5 * min(n, COARSEST_GRID) ** (-1 / d)
    radius = min(float(np.quantile(gaps, GAP_QUANTILE)), widest)
    centres = _spread_subset(x[np.unique(nearest)], radius)

    tree = KDTree(centres)
    of_point = tree.query(x, eps=slack)[1]
    of_node = tree.query(domain.nodes, eps=slack)[1]
    slots = domain.set_of * len(centres) + of_node
    counts = np.bincount(slots, minlength=SETS * len(centres)).reshape(SETS, -1)
    volume = np.maximum(counts.sum(axis=0), LEAST_NODES)
    return Cells(
        centres=centres,
        of_point=of_point,
        within=mass / np.bincount(of_point, mass)[of_point],
        shares=counts / counts.sum(axis=1, keepdims=True),
        volume=volume / volume.sum(),
        gaps=gaps,
        nearest=of_point[nearest],
    )


def neighbour_slack(x: Array) -> float:
    return 0.0 if x.shape[1] <= MOST_DIMENSIONS_FOR_EXACT else SLACK


def _spread_subset(x: Array, radius: float) -> Array:
    """Take the point farthest from those taken, until all are within `radius` of one.

    This is Gonzalez's traversal, https://doi.org/10.1016/0304-3975(85)90224-5.
    """
    columns = np.ascontiguousarray(x.T)
    chosen = [int(((x - 0.5) ** 2).sum(axis=1).argmin())]
    squared = np.full(len(x), np.inf)
    while len(chosen) < MOST_CELLS:
        offsets = columns - columns[:, chosen[-1], None]
        np.minimum(squared, np.einsum("dn,dn->n", offsets, offsets), out=squared)
        farthest = int(squared.argmax())
        if squared[farthest] <= radius**2:
            break
        chosen.append(farthest)
    return x[chosen]

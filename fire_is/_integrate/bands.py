"""Bands that hold no point: too thin for an empty ball, yet large in all."""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fire_is._integrate.cells import NEIGHBOURS, Cells
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import subsample

NODES = 4096  # These measure a share of 3% to under a tenth of itself.
MOST_POINTS = 8000  # So many points leave no such gap by chance.
# With so many angles in the plane, a band that is 3% wide is met along its length.
ANGLES = 60
# That so many all miss the middle third has a chance of 1e-8, for each band tried.
FLANKING_POINTS = 45
# More of one width are the spaces between lanes, and the error bars allow for those.
MOST_BANDS = 4
WIDER_THAN_USUAL = 3.0  # This factor lets one skipped lane pass.
# A winding band is a connected void: nodes farther from a point than this many local
# spacings. Chance puts a fifth of the nodes there, in small pieces.
VOID_REACH = 0.4
LINK_SPACINGS = 1.5  # Nodes within so many of their own spacings are connected.
# This is the most that a chance void would hold, if it were filled as its shores are.
CHANCE_VOID_CELLS = 9.0
# In squares of its widest gap: twice a disc's, as round voids have their own check.
LEAST_VOID_AREA = 6.0


def empty_band(x: Array, cells: Cells, nodes: Array, rng: np.random.Generator) -> Array:
    """Return which of the leading nodes lie in the largest band not empty by chance."""
    # Lone points have large weights and are all kept, so thinning opens no band.
    x = x[subsample(cells.point_volumes, MOST_POINTS, rng)[0]]
    bands = [
        _widest_gap(x @ normal, nodes[:NODES] @ normal)
        for normal in _normals(x.shape[1])
    ]
    if x.shape[1] == 2:  # In more dimensions chance voids join up.
        bands.append(_largest_void(nodes, cells))
    return max(bands, key=np.mean)


def _normals(d: int) -> list[Array]:
    """Return the normals of straight bands to try.

    They go all round in the plane, and otherwise follow the axes and diagonals.
    """
    if d == 2:
        angles = np.pi * np.arange(ANGLES) / ANGLES
        return list(np.column_stack([np.cos(angles), np.sin(angles)]))
    axes = np.eye(d)
    pairs = combinations(axes, 2)
    return [*axes, *(one + sign * other for one, other in pairs for sign in (1, -1))]


def _largest_void(nodes: Array, cells: Cells) -> Array:
    """Return which nodes in the plane lie in the largest void not due to chance."""
    spacing = cells.local_spacing()
    inside = cells.gaps > VOID_REACH * spacing
    if not inside.any():
        return inside
    tree = KDTree(nodes[inside])
    # A region fills only part of the square, so the nodes' own spacing is measured.
    radius = KDTree(nodes).query(nodes[:NODES], [NEIGHBOURS + 1])[0].mean()
    node_area = np.pi * radius**2 / NEIGHBOURS
    reach = LINK_SPACINGS * np.sqrt(node_area)
    links = tree.sparse_distance_matrix(tree, reach, output_type="coo_matrix")
    labels = connected_components(links, directed=False)[1]
    cell_area = np.pi * spacing[inside] ** 2 / NEIGHBOURS
    missing = np.bincount(labels, node_area / cell_area)
    sizes = np.bincount(labels) * (missing > CHANCE_VOID_CELLS)
    inside[inside] = (labels == sizes.argmax()) & sizes.any()
    widest = cells.gaps[inside].max(initial=0)
    is_long = inside.sum() * node_area > LEAST_VOID_AREA * widest**2
    return inside & is_long


def _widest_gap(at_points: Array, at_nodes: Array) -> Array:
    """Return which nodes lie in the widest gap in height, if not from chance
    or lanes.
    """
    heights = np.sort(at_points)
    ranks = np.searchsorted(np.sort(at_nodes), heights)
    gaps = np.diff(ranks)
    widest = int(gaps.argmax())
    width = gaps[widest]
    is_near = (ranks >= ranks[widest] - width) & (ranks <= ranks[widest + 1] + width)
    flanking = np.count_nonzero(is_near)
    usual = np.sort(gaps)[-MOST_BANDS - 1 :][0]
    stands_out = flanking >= FLANKING_POINTS and width > WIDER_THAN_USUAL * usual
    return stands_out & (at_nodes > heights[widest]) & (at_nodes < heights[widest + 1])

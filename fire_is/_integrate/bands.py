"""Bands across the domain that hold no point: too thin for an empty ball, and yet a large part of it."""

from itertools import combinations

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from fire_is._integrate.cells import NEIGHBOURS, Cells
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import subsample

NODES = 4096
MOST_POINTS = 8000
ANGLES = 60  # in the plane
FLANKING_POINTS = 45  # that all of them miss the middle third has a chance of 1e-8, for each of many bands tried
MOST_BANDS = 4  # more of one width are the spaces between lanes, and the error bars allow for those
WIDER_THAN_USUAL = 3.0  # so one skipped lane passes
# A winding band is a connected void: nodes farther from a point than this many local spacings. Chance puts a
# fifth of the nodes there, in small pieces.
VOID_REACH = 0.4
LINK_SPACINGS = 1.5  # of the nodes; those this close are connected
CHANCE_VOID_CELLS = 9.0  # the most cells that a chance void would hold, if filled as its shores are
LEAST_VOID_AREA = 6.0  # in squares of its widest gap, twice a disc's; round voids have a check of their own


def empty_band(x: Array, cells: Cells, nodes: Array, rng: np.random.Generator) -> tuple[float, Array]:
    """The share of the domain in the largest band that is not empty by chance, and the nodes in it."""
    # Lone points have large weights and are all kept, so thinning opens no band.
    x = x[subsample(cells.point_volumes, MOST_POINTS, rng)[0]]
    bands = [_widest_gap(x @ normal, nodes[:NODES] @ normal) for normal in _normals(x.shape[1])]
    if x.shape[1] == 2:  # in more dimensions chance voids join up
        bands.append(_largest_void(nodes, cells))
    inside = max(bands, key=np.mean)
    return float(inside.mean()), np.flatnonzero(inside)


def _normals(d: int) -> list[Array]:
    """Of straight bands: all round in the plane, and otherwise the axes and their diagonals."""
    if d == 2:
        angles = np.pi * np.arange(ANGLES) / ANGLES
        return list(np.column_stack([np.cos(angles), np.sin(angles)]))
    axes = np.eye(d)
    return [*axes, *(one + sign * other for one, other in combinations(axes, 2) for sign in (1, -1))]


def _largest_void(nodes: Array, cells: Cells) -> Array:
    """Which nodes in the plane lie in the largest connected void; none, if chance accounts for it."""
    spacing = cells.local_spacing()
    inside = cells.gaps > VOID_REACH * spacing
    if not inside.any():
        return inside
    tree = KDTree(nodes[inside])
    # A region fills only part of the unit square, so the nodes' own spacing is measured.
    node_area = np.pi * KDTree(nodes).query(nodes[:NODES], [NEIGHBOURS + 1])[0].mean() ** 2 / NEIGHBOURS
    links = tree.sparse_distance_matrix(tree, LINK_SPACINGS * np.sqrt(node_area), output_type="coo_matrix")
    labels = connected_components(links, directed=False)[1]
    missing = np.bincount(labels, node_area * NEIGHBOURS / (np.pi * spacing[inside] ** 2))
    sizes = np.bincount(labels) * (missing > CHANCE_VOID_CELLS)
    inside[inside] = (labels == sizes.argmax()) & sizes.any()
    is_long = inside.sum() * node_area > LEAST_VOID_AREA * cells.gaps[inside].max(initial=0) ** 2
    return inside & is_long


def _widest_gap(at_points: Array, at_nodes: Array) -> Array:
    """Which nodes lie in the widest gap between the points' heights; none, if chance or lanes account for it."""
    heights = np.sort(at_points)
    ranks = np.searchsorted(np.sort(at_nodes), heights)
    gaps = np.diff(ranks)
    widest = int(gaps.argmax())
    width = gaps[widest]
    flanking = np.count_nonzero((ranks >= ranks[widest] - width) & (ranks <= ranks[widest + 1] + width))
    usual = np.sort(gaps)[-MOST_BANDS - 1 :][0]
    stands_out = flanking >= FLANKING_POINTS and width > WIDER_THAN_USUAL * usual
    return stands_out & (at_nodes > heights[widest]) & (at_nodes < heights[widest + 1])

"""What the distances between neighbours show of a sample."""

import numpy as np
from scipy.spatial import KDTree

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.kernels import log_ball_volume
from fire_is._numerics.repeats import distinct_rows

VOLUME_NEIGHBOURS = 4  # Each volume is then known to a half, and is still local.
HOLE_NEIGHBOURS = 11  # A spacing to so many is steady, even in a tail.
LARGEST_LOG_VOLUME = 300  # Such a volume can be squared without overflow.


def spacings(x: Array, rank: int) -> Array:
    """Return the distance from each of the distinct rows to its `rank`-th neighbour."""
    return KDTree(x).query(x, [rank + 1])[0][:, 0]


def gaps_in_spacings(x: Array, places: Array, rank: int = HOLE_NEIGHBOURS) -> Array:
    """Return each place's distance to the nearest row, over that row's spacing."""
    tree = KDTree(x, balanced_tree=False, compact_nodes=False)
    gaps, nearest = tree.query(places)
    return gaps / (tree.query(x[nearest], [rank + 1])[0][:, 0] + TINY)


def cell_volumes(x: Array, dim: int) -> Array:
    """Return quadrature weights from neighbours' distances. Copies share one cell."""
    first, labels = distinct_rows(x)
    neighbours = int(np.clip(len(first) - 1, 1, VOLUME_NEIGHBOURS))
    radii = spacings(x[first], neighbours)
    with np.errstate(divide="ignore"):
        log_balls = log_ball_volume(dim) + dim * np.log(radii)
    volumes = np.exp(np.minimum(log_balls, LARGEST_LOG_VOLUME)) / neighbours
    return (volumes / np.bincount(labels))[labels]

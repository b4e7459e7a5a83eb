"""Differences between readings, whose sizes tell roughness, noise and drift apart.

Roughness fades between close points, and noise does not. Drift fades between close
times, but not where a path returns to a place. These are the variogram
(https://doi.org/10.2113/gsecongeo.58.8.1246) and the Allan variance
(https://doi.org/10.1109/PROC.1966.4634).
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fire_is._integrate.cells import Cells, neighbour_slack
from fire_is._integrate.pooling import CellSummary, Columns, Pooling, pooled_means
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import random_rows

MOST_ANCHORS = 2000  # So many points are paired. More would add only to the time.
# Drift that is shorter than one of these blocks of time passes for noise.
MOST_BLOCKS = 512
# Time is cut into so many stretches, and odd ones are paired with even ones.
VISITS = 16
# The classes are finest where the pairs are closest.
DISTANCE_QUANTILES = np.array([0.1, 0.3, 0.6])


@dataclass(frozen=True, eq=False)
class Contrasts:
    # Each is an (m, 2) array of pairs of points, of one kind and about one length.
    pairs: list[Array]
    blocks: Pooling  # These are blocks of time, and their number is a power of 2.

    def summarise(self, function: Columns, cells: Cells) -> CellSummary:
        """Return the function's mean in each cell, and its contrasts, class after
        class.
        """
        ends = np.concatenate(self.pairs).ravel()
        rows, position = np.unique(ends, return_inverse=True)
        values = function(rows)
        parts = [values[position[::2]] - values[position[1::2]]]
        by_cell, by_block = pooled_means(function, cells.pooling, self.blocks)
        while len(by_block) > 1:
            parts.append(np.diff(by_block, axis=0))
            by_block = (by_block[::2] + by_block[1::2]) / 2
        return CellSummary(by_cell, np.concatenate(parts, dtype=np.float64))

    def classes(self, contrasts: Array) -> list[Array]:
        """Split a summary's (m, k) contrasts: pairs first, then ever longer blocks."""
        blocks = self.blocks.size
        allan = [(blocks >> level) - 1 for level in range(blocks.bit_length() - 1)]
        return np.split(contrasts, np.cumsum([*map(len, self.pairs), *allan])[:-1])


def make_contrasts(x: Array, time: Array, rng: np.random.Generator) -> Contrasts:
    """Choose the pairs of points and the blocks of time that are compared.

    `x` holds (n, d) distinct points, and `time` the rank of each in time.
    """
    n = len(x)
    block = time * min(2 ** int(np.log2(n)), MOST_BLOCKS) // n
    pairs = _close_pairs(x, time, rng) if n >= VISITS else [np.zeros((1, 2), int)]
    return Contrasts(pairs, Pooling(block, 1 / np.bincount(block)[block]))


def _close_pairs(x: Array, time: Array, rng: np.random.Generator) -> list[Array]:
    """Return classes of close pairs of points.

    On a path the nearest point is the next reading, so another visit is used too.
    """
    n = len(x)
    is_odd = time * VISITS // n % 2 == 1
    anchors = random_rows(np.arange(n), MOST_ANCHORS, rng)
    own = np.empty_like(anchors)
    other = np.empty_like(anchors)
    for side in (is_odd, ~is_odd):
        members = np.flatnonzero(side)
        tree = KDTree(x[members], balanced_tree=False)
        found = members[tree.query(x[anchors], k=2, eps=neighbour_slack(x))[1]]
        within = side[anchors]
        own[within] = found[within, 1]
        other[~within] = found[~within, 0]
    pairs = []
    for partners in (own, other):
        kind = np.unique(np.sort(np.column_stack([anchors, partners])), axis=0)
        order = np.argsort(np.linalg.norm(x[kind[:, 0]] - x[kind[:, 1]], axis=1))
        pairs += np.split(kind[order], (DISTANCE_QUANTILES * len(kind)).astype(int))
    return [part for part in pairs if len(part)]

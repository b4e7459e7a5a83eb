"""Weighted sums of a function over the points, taken a few rows at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import group_sums

BLOCK_ROWS = 512  # With 400 columns, a block stays in the processor's cache.

Columns = Callable[[Array], Array]  # It maps row numbers to (rows, k) values.


class Pooling(NamedTuple):
    """Points in groups, such as cells of space or blocks of time."""

    group: Array  # These (n,) labels count from 0, with none left out.
    within: Array  # This is each point's part of its group, in shape (n,).

    @property
    def size(self) -> int:
        return int(self.group.max()) + 1


@dataclass(frozen=True, eq=False)
class CellSummary:
    """All that a rule needs to know of k columns of readings."""

    means: Array  # These are the (c, k) means in the cells.
    contrasts: Array  # (m, k)

    def columns(self, which: Array) -> "CellSummary":
        return CellSummary(self.means[:, which], self.contrasts[:, which])


def pooled_means(function: Columns, *poolings: Pooling) -> list[Array]:
    """Return the (groups, k) means for each pooling, from one pass over the points."""
    order = np.argsort(poolings[0].group, kind="stable")
    width = function(order[:1]).shape[1]
    totals = [np.zeros((pooling.size, width)) for pooling in poolings]
    for block in row_blocks(len(order), BLOCK_ROWS):
        rows = order[block]
        values = function(rows)
        for total, (group, within) in zip(totals, poolings, strict=True):
            present, local = np.unique(group[rows], return_inverse=True)
            weights = within[rows].astype(values.dtype)
            total[present] += group_sums(values, local, weights, len(present))
    return totals

"""The error from a straight edge of the integrand that runs between two whole rows of points.

On a grid or a back-and-forth sweep the errors along such an edge add up, where elsewhere they cancel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fftfreq, rfft2, rfftfreq

from fire_is._integrate.cells import Cells
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import group_sums

FEWEST_SLABS, MOST_SLABS = 24, 128
SLABS_PER_GAP = 0.4  # a grid's typical gap is 0.4 of its step, so each row gets a slab
BINS = 2**16  # along a direction, for the discrepancy
PIXELS, PADDED_PIXELS = 192, 768  # padding fixes the direction of rows to a quarter of a row across the domain
BRAGG_PEAK = 0.1  # of the power of perfect rows
CHANCE_PEAK = 20.0  # times the power of scattered points
MOST_SLANTS = 4
DISTINCT_COSINE = 0.99  # of directions that count as two
JACKKNIFE_ALLOWANCE = 3.0  # an edge's jackknife is twice its jump's square; more, so that the cap seldom binds on one


@dataclass(frozen=True, eq=False)
class Slabs:
    """Thin slices of the domain across one direction."""

    of_cell: Array  # (c,)
    volume: Array  # (s,)
    position: Array  # (s,) ascending
    point_bins: Array  # (n,)
    node_shares: Array  # (BINS,)

    def edge_variance(self, cells: Cells, means: Array, weights: Array, changes: Array) -> Array:
        """`weights` are the rule's, for the points; `changes` are what leaving out each slab does to its result."""
        squares = self._discrepancy(weights)
        by_jumps = squares[1:-1] @ self._jumps(self._levels(cells, means)) ** 2
        # Where the fit foresees a slab, its jumps were no edges.
        shrink = JACKKNIFE_ALLOWANCE * (squares[:-1] + squares[1:]) / 2 / self.volume**2
        if cells.centres.shape[1] == 1:  # a close neighbour foresees a cell, whatever lies in the gap on its far side
            shrink = np.ones(len(shrink))
        return np.minimum(by_jumps, shrink @ changes**2)

    def noise_variance(self, cells: Cells, means: Array, changes: Array) -> Array:
        """The jackknife over slabs, which is right if each has noise of its own."""
        # A fit that lacks a whole row can swing widely. Joining the rows by straight lines caps the harm.
        bends = np.diff(self._levels(cells, means), 2, axis=0)
        return np.minimum((changes**2).sum(axis=0), self.volume[1:-1] ** 2 @ (bends / 2) ** 2)

    def _levels(self, cells: Cells, means: Array) -> Array:
        return group_sums(means, self.of_cell, cells.volume, len(self.volume)) / self.volume[:, None]

    def _discrepancy(self, weights: Array) -> Array:
        """The mean squared error for a unit step, placed before, between and after the slabs."""
        errors = np.cumsum(np.bincount(self.point_bins, weights, BINS) - self.node_shares)
        interval = np.searchsorted(self.position, np.arange(BINS) + 0.5)
        count = len(self.position) + 1
        shares = np.bincount(interval, self.node_shares, count)
        return np.bincount(interval, self.node_shares * errors**2, count) / np.maximum(shares, 1e-300)

    def _jumps(self, levels: Array) -> Array:
        """The part of each step from slab to slab that the slopes on neither side account for."""
        widths = np.diff(self.position)[:, None]
        slopes = np.diff(levels, axis=0) / widths
        padded = np.pad(slopes, [(1, 1), (0, 0)], "reflect")
        return widths * (slopes - np.median([padded[:-2], slopes, padded[2:]], axis=0))


def make_slabs(x: Array, cells: Cells, nodes: Array) -> list[Slabs]:
    """Across each axis, and in the plane across any slanted rows."""
    d = x.shape[1]
    count = BINS if d == 1 else np.clip(SLABS_PER_GAP / np.median(cells.gaps), FEWEST_SLABS, MOST_SLABS)
    vectors = [*(count * np.eye(d)), *(_slanted_rows(x, cells, nodes) if d == 2 else [])]
    every = (_across(vector, x, cells, nodes) for vector in vectors)
    return [slabs for slabs in every if len(slabs.volume) > 2]


def _across(vector: Array, x: Array, cells: Cells, nodes: Array) -> Slabs:
    """`vector` takes a point to its position, counted in slabs."""
    low, span = np.minimum(vector, 0).sum(), np.abs(vector).sum()

    def bins(points: Array) -> Array:
        return np.clip((points @ vector - low) / span * BINS, 0, BINS - 1).astype(np.int32)

    centres = bins(cells.centres)
    of_cell = np.unique(np.floor(centres * (span / BINS)), return_inverse=True)[1]
    volume = np.bincount(of_cell, cells.volume)
    position = np.bincount(of_cell, cells.volume * centres) / volume
    return Slabs(of_cell, volume, position, bins(x), np.bincount(bins(nodes), minlength=BINS) / len(nodes))


def _slanted_rows(x: Array, cells: Cells, nodes: Array) -> list[Array]:
    """Rows show as peaks in the Fourier transform of the weights, as a crystal's do. Each row gets two slabs."""
    weights = cells.point_volumes
    square = [(0, 1), (0, 1)]
    image = np.histogramdd(x, PIXELS, square, weights=weights)[0]
    image -= np.histogramdd(nodes, PIXELS, square)[0] / len(nodes)
    power = np.abs(rfft2(image, (PADDED_PIXELS, PADDED_PIXELS))) ** 2
    peaks = np.nonzero(power > max(BRAGG_PEAK, CHANCE_PEAK * weights @ weights))
    vectors = PIXELS * np.column_stack([fftfreq(PADDED_PIXELS)[peaks[0]], rfftfreq(PADDED_PIXELS)[peaks[1]]])
    lengths = np.maximum(np.linalg.norm(vectors, axis=1), 1)
    directions, harm = vectors / lengths[:, None], power[peaks] / lengths**2
    harm[np.abs(directions).max(axis=1) > 1 - 0.5 / lengths**2] = 0  # within a row of an axis
    found: list[Array] = []
    while harm.any() and len(found) < MOST_SLANTS:
        worst = harm.argmax()
        found.append(2 * vectors[worst])
        harm[np.abs(directions @ directions[worst]) > DISTINCT_COSINE] = 0
        harm[worst] = 0
    return found

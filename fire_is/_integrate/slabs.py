"""Errors that whole rows of points share: from a straight edge, or a lane's offset.

On a grid or a back-and-forth sweep the errors along a row add up, where elsewhere they
cancel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fftfreq, rfft2, rfftfreq

from fire_is._integrate.cells import Cells
from fire_is._integrate.rule import Rule
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.autocorrelation import MEDIAN_CHI_SQUARE
from fire_is._numerics.weights import group_sums

FEWEST_SLABS = 24  # Wider ones would take a bend for a jump.
MOST_SLABS = 128  # Each costs a solve.
SLABS_PER_GAP = 0.4  # A grid's typical gap is 0.4 of its step, so each row gets a slab.
# These bins along a direction measure the discrepancy, with one for each node.
BINS = 2**16
PIXELS = 192  # So many pixels a side resolve 96 rows.
# This fixes the rows' direction to a quarter of a row across the domain.
PADDED_PIXELS = 768
# Peaks under this share of the power of perfect rows are too ragged to matter.
BRAGG_PEAK = 0.1
CHANCE_PEAK = 20.0  # Scattered points reach this multiple of their power once in e²⁰.
MOST_SLANTS = 4  # This allows for a grid's diagonals, and two more.
DISTINCT_COSINE = 0.99  # Directions with a smaller cosine count as two.
# An edge's jackknife is twice its jump's square; more, so that the cap seldom binds.
JACKKNIFE_ALLOWANCE = 3.0
# Differences of this order between lanes leave little of a smooth trend.
WIGGLE_ORDER = 3
FEWEST_LANES = 6  # So many lanes give three such differences.
# At most this share of time's variance is left within slabs that are each one lane.
LANE_TIME_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class Slabs:
    """Thin slices of the domain across one direction. `means` are (c, k), by cell."""

    cells: Cells
    of_cell: Array  # (c,)
    volume: Array  # (s,)
    position: Array  # These (s,) positions ascend.
    point_bins: Array  # (n,)
    node_shares: Array  # (BINS,)

    def at_least_edges(
        self, variance: Array, rule: Rule, weights: Array, means: Array
    ) -> Array:
        """Return the (k,) `variance`, raised to that from edges.

        `weights` are those of the points.
        """
        squares = self._discrepancy(weights)
        by_jumps = squares[1:-1] @ self._jumps(self._levels(means)) ** 2
        if (by_jumps <= variance).all():
            return variance
        # Where the fit foresees a slab, its jumps were no edges.
        shrink = JACKKNIFE_ALLOWANCE * (squares[:-1] + squares[1:]) / 2 / self.volume**2
        if self.cells.centres.shape[1] == 1:
            # A close neighbour foresees a cell, whatever lies in the gap beyond it.
            shrink = np.ones(len(shrink))
        changes = rule.changes_without(self.of_cell, means)
        return np.maximum(variance, np.minimum(by_jumps, shrink @ changes**2))

    def noise_variance(self, rule: Rule, means: Array, robust: bool = False) -> Array:
        """Return the jackknife over slabs, which is right if each has noise of its own.

        With `robust` a median is used, which ignores the few slabs beside a kink.
        """
        squares = rule.changes_without(self.of_cell, means) ** 2
        jackknife = squares.sum(axis=0)
        if robust:
            typical = np.median(squares, axis=0) / MEDIAN_CHI_SQUARE
            jackknife = np.minimum(jackknife, len(squares) * typical)
        # A fit that lacks a whole row can swing widely. Straight lines cap the harm.
        bends = np.diff(self._levels(means), 2, axis=0)
        return np.minimum(jackknife, self.volume[1:-1] ** 2 @ (bends / 2) ** 2)

    def wiggles(self, means: Array) -> Array:
        return np.diff(self._levels(means), WIGGLE_ORDER, axis=0)

    def _levels(self, means: Array) -> Array:
        sums = group_sums(means, self.of_cell, self.cells.volume, len(self.volume))
        return sums / self.volume[:, None]

    def _discrepancy(self, weights: Array) -> Array:
        """Return the mean squared error for a unit step before, between and after
        slabs.
        """
        by_bin = np.bincount(self.point_bins, weights, BINS)
        errors = np.cumsum(by_bin - self.node_shares)
        interval = np.searchsorted(self.position, np.arange(BINS) + 0.5)
        count = len(self.position) + 1
        shares = np.bincount(interval, self.node_shares, count)
        squares = np.bincount(interval, self.node_shares * errors**2, count)
        return squares / np.maximum(shares, TINY)

    def _jumps(self, levels: Array) -> Array:
        """Return the part of each step between slabs that neither side's slope
        explains.
        """
        widths = np.diff(self.position)[:, None]
        slopes = np.diff(levels, axis=0) / widths
        padded = np.pad(slopes, [(1, 1), (0, 0)], "reflect")
        return widths * (slopes - np.median([padded[:-2], slopes, padded[2:]], axis=0))


def make_slabs(x: Array, cells: Cells, nodes: Array) -> list[Slabs]:
    """Return slabs across each axis, and in the plane across any slanted rows."""
    d = x.shape[1]
    rows = np.clip(SLABS_PER_GAP / np.median(cells.gaps), FEWEST_SLABS, MOST_SLABS)
    vectors = list((BINS if d == 1 else rows) * np.eye(d))
    if d == 2:
        vectors += _slanted_rows(x, cells, nodes)
    every = (_across(vector, x, cells, nodes) for vector in vectors)
    return [slabs for slabs in every if len(slabs.volume) > 2]


def find_lanes(every: list[Slabs], cells: Cells, time: Array) -> Slabs | None:
    """Return the slabs that were recorded one after another, as a sweep's are."""
    for slabs in every:
        slab = slabs.of_cell[cells.of_point]
        middles = np.bincount(slab, time) / np.bincount(slab)
        is_in_turn = np.var(time - middles[slab]) < LANE_TIME_SHARE * np.var(time)
        if is_in_turn and len(middles) >= FEWEST_LANES and cells.centres.shape[1] > 1:
            return slabs
    return None


def _across(vector: Array, x: Array, cells: Cells, nodes: Array) -> Slabs:
    """Return the slabs along `vector`, which gives a point's position counted
    in slabs.
    """
    low = np.minimum(vector, 0).sum()
    span = np.abs(vector).sum()

    def bins(points: Array) -> Array:
        along = (points @ vector - low) / span
        return np.clip(along * BINS, 0, BINS - 1).astype(np.int32)

    centres = bins(cells.centres)
    of_cell = np.unique(np.floor(centres * (span / BINS)), return_inverse=True)[1]
    volume = np.bincount(of_cell, cells.volume)
    position = np.bincount(of_cell, cells.volume * centres) / volume
    node_shares = np.bincount(bins(nodes), minlength=BINS) / len(nodes)
    return Slabs(cells, of_cell, volume, position, bins(x), node_shares)


def _slanted_rows(x: Array, cells: Cells, nodes: Array) -> list[Array]:
    """Return a vector across each set of slanted rows, with two slabs to a row.

    Rows show as peaks in the weights' Fourier transform.
    """
    weights = cells.point_volumes
    square = [(0, 1), (0, 1)]
    image = np.histogramdd(x, PIXELS, square, weights=weights)[0]
    image -= np.histogramdd(nodes, PIXELS, square)[0] / len(nodes)
    power = np.abs(rfft2(image, (PADDED_PIXELS, PADDED_PIXELS))) ** 2
    peaks = np.nonzero(power > max(BRAGG_PEAK, CHANCE_PEAK * weights @ weights))
    frequencies = fftfreq(PADDED_PIXELS)[peaks[0]], rfftfreq(PADDED_PIXELS)[peaks[1]]
    vectors = PIXELS * np.column_stack(frequencies)
    lengths = np.maximum(np.linalg.norm(vectors, axis=1), 1)
    directions = vectors / lengths[:, None]
    harm = power[peaks] / lengths**2
    # Those within a row of an axis have their slabs already.
    harm[np.abs(directions).max(axis=1) > 1 - 0.5 / lengths**2] = 0
    found: list[Array] = []
    while harm.any() and len(found) < MOST_SLANTS:
        worst = harm.argmax()
        found.append(2 * vectors[worst])
        harm[np.abs(directions @ directions[worst]) > DISTINCT_COSINE] = 0
        harm[worst] = 0
    return found

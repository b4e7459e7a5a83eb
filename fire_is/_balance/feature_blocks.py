"""The features of all rows, in blocks that fit in the processor's cache."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from fire_is._balance.basis import Basis
from fire_is._balance.points import Points
from fire_is._numerics.arrays import Array, row_blocks

BLOCK_ROWS = 2048  # The features of so many points fit in the processor's cache.
# These take 160 MB. More are made again in each pass.
MOST_STORED_FEATURES = 40_000_000


class FeatureBlocks:
    """The centred features of many points, kept in memory or else made on each pass.

    `centre` is subtracted from the features. `cell` gives each point's batch, in
    ascending order.
    """

    def __init__(
        self, basis: Basis, points: Points, centre: Array, cell: Array
    ) -> None:
        self._basis = basis
        self._points = points
        self._centre = centre[:, None]
        cell_starts = np.flatnonzero(np.diff(cell)) + 1
        self.piece_starts = np.union1d(cell_starts, np.arange(0, len(cell), BLOCK_ROWS))
        fits_in_memory = basis.size * len(points) <= MOST_STORED_FEATURES
        self.stored = list(self._make()) if fits_in_memory else []

    def pieces(self) -> Iterator[tuple[slice, Array]]:
        """Yield slices of the rows with their features, cut wherever a batch ends.

        So one pass gives the sums over each batch.
        """
        for part, block in self.stored or self._make():
            inside = slice(*np.searchsorted(self.piece_starts, [part.start, part.stop]))
            starts = self.piece_starts[inside].tolist()
            for start, stop in pairwise([*starts, part.stop]):
                piece = block[:, start - part.start : stop - part.start]
                yield slice(start, stop), piece

    def at(self, chosen: Array) -> Array:
        """Return the (size, len(chosen)) features at ascending indices of rows."""
        if self.stored and len(chosen) == len(self._points):
            return np.hstack([block for _, block in self.stored])
        features = np.empty((self._basis.size, len(chosen)), np.float32)
        for part in row_blocks(len(chosen), BLOCK_ROWS):
            block = self._basis(self._points[chosen[part]])
            np.subtract(block, self._centre, out=features[:, part])
        return features

    def _make(self) -> Iterator[tuple[slice, Array]]:
        """Compute the features afresh, and yield each block after its slice of rows."""
        for part in row_blocks(len(self._points), BLOCK_ROWS):
            block = self._basis(self._points[part])
            block -= self._centre
            yield part, block

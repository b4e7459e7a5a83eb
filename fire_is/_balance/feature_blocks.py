"""The features of all rows, in blocks that fit in the processor's cache."""

from collections.abc import Iterable, Iterator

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
    ascending order. `piece_starts` holds the rows at which a batch or a block starts.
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

    def __call__(self) -> Iterable[tuple[slice, Array]]:
        """Start a pass, which yields slices of the rows with their features."""
        return self.stored or self._make()

    def _make(self) -> Iterator[tuple[slice, Array]]:
        """Compute the features afresh, and yield each block after its slice of rows."""
        for part in row_blocks(len(self._points), BLOCK_ROWS):
            block = self._basis(self._points[part])
            block -= self._centre
            yield part, block

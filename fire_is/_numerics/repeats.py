"""Finding repeated rows in time linear in their size."""

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks

BLOCK_ROWS = 8192  # Working in blocks avoids a copy of the whole table.
# This is 2⁶⁴ over the golden ratio, whose multiples spread evenly.
GOLDEN = 0x9E3779B97F4A7C15


def distinct_rows(x: Array) -> tuple[Array, Array]:
    """Return where each distinct row first occurs, and each row's index among those."""
    n = len(x)
    blocks = list(row_blocks(n, BLOCK_ROWS))
    # Sorting one word of hash and row number is much faster than an indirect sort.
    index_bits = np.uint64(max(n - 1, 1).bit_length())
    packed = np.arange(n, dtype=np.uint64)
    for part in blocks:
        packed[part] |= _hash(x[part]) >> index_bits << index_bits
    packed.sort()
    order = (packed & ((np.uint64(1) << index_bits) - np.uint64(1))).astype(np.intp)
    starts = np.flatnonzero(np.r_[True, (packed[1:] ^ packed[:-1]) >> index_bits != 0])
    first_of = np.empty(n, np.intp)
    first_of[order] = np.repeat(order[starts], np.diff(starts, append=n))
    differs = (x[rows] != x.take(first_of[rows], axis=0) for rows in blocks)
    collided = [
        rows.start + own.nonzero()[0]
        for rows, own in zip(blocks, differs, strict=True)
        if own.any()
    ]
    if collided:
        rows = np.unique(np.concatenate(collided))
        _, earliest, group = np.unique(
            x[rows] + 0.0, axis=0, return_index=True, return_inverse=True
        )
        first_of[rows] = rows[earliest][group.ravel()]
    is_first = first_of == np.arange(n)
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[first_of]


def _hash(x: Array) -> Array:
    """Return a 64-bit hash of each row."""
    words = np.ascontiguousarray(x + 0.0).view(np.uint64)  # The sum turns −0 to 0.
    words ^= words >> np.uint64(31)
    multipliers = np.cumprod(np.full(x.shape[1], GOLDEN, np.uint64))
    return words @ multipliers

"""The array type, and helpers for handling arrays safely and in pieces."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# It keeps a divisor or a logarithm's argument above 0, and changes no other number.
TINY = 1e-300
LARGEST = 1e100  # It can be squared without overflow.


def read_only(array: Array) -> Array:
    """Return a view that cannot be written to. `array` itself keeps its flags."""
    view = array.view()
    view.flags.writeable = False
    return view


def row_blocks(n_rows: int, size: int) -> Iterator[slice]:
    """Yield slices that cover the rows, `size` at a time."""
    for start in range(0, n_rows, size):
        yield slice(start, min(start + size, n_rows))


def in_blocks(function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """Return `function(x)`, from `size` rows at a time. `x` must have at least one."""
    return np.concatenate([function(x[rows]) for rows in row_blocks(len(x), size)])

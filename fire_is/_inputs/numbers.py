"""Turning what the user gave into real numbers, or saying why not."""

import math
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

# With a few parameters, so many draws take tens of gigabytes of working arrays.
MOST_DRAWS = 10**8
MAX_NUMBERS = 10**9  # So many take 8 GB in double precision, before any working copy.
SINGLE_ROUNDING = 1e-5  # Arithmetic in single precision can be off by this share.
PRINTED_PRECISION = 1e-6  # This is relative, as samplers write about seven digits.


def real_array(data: Any, what: str) -> Array:
    """Return `data` as an array of booleans, integers or floats, uncopied where it is
    one.

    Missing entries become NaN. `what` names the data in messages.
    """
    if isinstance(data, np.ma.MaskedArray) and data.dtype.kind in "biuf":
        return np.ma.filled(data.astype(np.float64), np.nan)
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(
            f"{what} must be a rectangular array of numbers; give every row the same "
            "length."
        ) from error
    if array.dtype.kind in "biuf":
        return array
    if array.dtype.kind == "O" and data is not None:
        try:
            # The missing value of pandas does not convert by itself.
            if hasattr(data, "isna"):
                array = np.where(np.asarray(data.isna()), np.nan, array)
            if not any(isinstance(entry, str | bytes) for entry in array.flat):
                return array.astype(np.float64)
        except (TypeError, ValueError):
            pass
    found = type(data).__name__ if array.ndim == 0 else f"entries of type {array.dtype}"
    raise TypeError(
        f"{what} must be real numbers, not {found}. Convert them to floats first."
    )


def check_table_size(rows: int, columns: int) -> None:
    """Refuse a table of draws before it is allocated, if it is too large."""
    size = int(rows) * int(columns)
    if (excess := max(rows / MOST_DRAWS, size / MAX_NUMBERS)) > 1:
        raise ValueError(
            f"There are {rows:,} draws, with {size:,} numbers in all, and the limit is "
            f"{MOST_DRAWS:,} draws and {MAX_NUMBERS:,} numbers. Pass "
            f"thin={math.ceil(excess)} to as_draws or read_draws, or multiply your "
            "thin by that."
        )


def whole_numbers(array: Array) -> bool:
    return bool(np.isfinite(array).all() and (array == np.floor(array)).all())

"""Turning what the user gave into real numbers, or saying why not."""

import math
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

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


def check_size(*shape: int) -> None:
    """Refuse a table of this shape before it is allocated, if it is too large."""
    size = math.prod(int(length) for length in shape)
    if size > MAX_NUMBERS:
        raise ValueError(
            f"The draws hold {size:,} numbers, and the limit is {MAX_NUMBERS:,}. "
            f"Thin them, as in as_draws(draws, thin={math.ceil(size / MAX_NUMBERS)})."
        )


def whole_numbers(array: Array) -> bool:
    return bool(np.isfinite(array).all() and (array == np.floor(array)).all())

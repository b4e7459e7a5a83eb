"""Scrambled Sobol points, strictly inside the unit cube."""

import warnings
from typing import Any

from scipy.stats import qmc

from fire_is._numerics.arrays import Array

USUAL_BITS = 30  # This is SciPy's default.
HALF_SOBOL_STEP = 2.0**-31  # Points with those bits move by this, as 0 maps to −inf.


def sobol_cube(
    dimension: int, size: int, rng: Any, skip: int = 0, bits: int = USUAL_BITS
) -> Array:
    """Return `size` points of the sequence that `rng` scrambles, after `skip`."""
    engine = qmc.Sobol(dimension, bits=bits, rng=rng)
    if skip and bits == USUAL_BITS:
        engine.fast_forward(skip)  # SciPy can do this for at most 32 bits.
        skip = 0
    # SciPy warns of sizes that are not a power of two. They are nearly as even.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return engine.random(skip + size)[skip:] + HALF_SOBOL_STEP / 2 ** (
            bits - USUAL_BITS
        )

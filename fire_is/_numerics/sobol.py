"""Scrambled Sobol points, strictly inside the unit cube."""

import warnings
from typing import Any

from scipy.stats import qmc

from fire_is._numerics.arrays import Array

HALF_SOBOL_STEP = 2.0**-31  # SciPy's points have 30 bits, and 0 would map to −inf.


def sobol_cube(dimension: int, size: int, rng: Any, skip: int = 0) -> Array:
    """Return `size` points of the sequence that `rng` scrambles, after `skip`."""
    engine = qmc.Sobol(dimension, rng=rng)
    if skip:
        engine.fast_forward(skip)
    # SciPy warns of sizes that are not a power of two. They are nearly as even.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return engine.random(size) + HALF_SOBOL_STEP

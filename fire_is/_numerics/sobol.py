"""Scrambled Sobol points, strictly inside the unit cube."""

import warnings
from typing import Any

import numpy as np
from scipy.stats import qmc

from fire_is._numerics.arrays import Array

HALF_SOBOL_STEP = 2.0**-31  # SciPy's points have 30 bits, and 0 would map to −inf.
SOBOL_BITS, FLOAT_BITS, WORD_BITS = 30, 52, 64
HASH_ROUNDS = 4  # After so many, a digit's flip is as good as random.
_REVERSED_BYTES = np.array(
    [int(f"{byte:08b}"[::-1], 2) for byte in range(256)], np.uint8
)


def sobol_cube(dimension: int, size: int, rng: Any, skip: int = 0) -> Array:
    """Return `size` points of the sequence that `rng` scrambles, after `skip`."""
    engine = qmc.Sobol(dimension, rng=rng)
    if skip:
        engine.fast_forward(skip)
    # SciPy warns of sizes that are not a power of two. They are nearly as even.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return engine.random(size) + HALF_SOBOL_STEP


def nested_sobol_cube(dimension: int, size: int, seed: int, skip: int = 0) -> Array:
    """Return `size` Sobol points after `skip`, with Owen's nested scrambling.

    SciPy's linear scrambling has the same variance, but its error is far from normal:
    it is mostly small, and now and then large and the same in every part of the
    sequence. Here each binary digit is flipped by a hash of the digits before it, as in
    Laine and Karras's method.
    """
    engine = qmc.Sobol(dimension, scramble=False, bits=SOBOL_BITS)
    if skip:
        engine.fast_forward(skip)
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        digits = (engine.random(size) * 2.0**WORD_BITS).astype(np.uint64, order="C")
    shape = (HASH_ROUNDS, 3, dimension)
    keys = np.random.default_rng(seed).integers(
        2**WORD_BITS, size=shape, dtype=np.uint64
    )
    # Sums and products carry from low bits to high ones, so the digits are reversed.
    digits = _reversed(digits)
    for added, odd, even in keys:
        digits = (digits + added) * (odd | 1)
        digits ^= digits * (even << 1)
    return ((_reversed(digits) >> (WORD_BITS - FLOAT_BITS)) + 0.5) / 2.0**FLOAT_BITS


def _reversed(words: Array) -> Array:
    """Reverse the order of the bits in each 64-bit word."""
    return _REVERSED_BYTES[words.byteswap().view(np.uint8)].view(np.uint64)

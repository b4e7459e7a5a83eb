"""Bounds on d parameters, as a (d, 2) array of lower and upper limits."""

import numpy as np

from fire_is._numerics.arrays import Array


def open_box(dimension: int) -> Array:
    """Return bounds that are infinite on every side."""
    return np.tile([-np.inf, np.inf], (dimension, 1))


def is_interior(x: Array, bounds: Array) -> Array:
    """Return whether each of (n, d) points is strictly inside the bounds."""
    return np.asarray(((x > bounds[:, 0]) & (x < bounds[:, 1])).all(axis=1))

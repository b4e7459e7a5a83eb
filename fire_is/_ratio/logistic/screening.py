"""Columns and directions in which two samples differ enough to earn kernels."""

import numpy as np
from scipy.linalg import eigh
from scipy.stats import chi2, rankdata

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import random_rows

_SIGNAL_TO_NOISE = 5.0  # A fitted direction is then within about 25° of the true one.
_ORDERS = 4  # The smooth test looks at place, width, skew and tails.
# This rate is over all the columns, and a false alarm costs only time.
_FALSE_ALARMS = 0.02
_MAX_COLUMNS = 6  # Gaussians resolve little in more.
_MAX_ROWS = 10_000  # What so many cannot show is too slight to need a kernel.
# With more columns for each row, directions would carry noise into a fit.
_MOST_NOISE = 0.1
_WIDTH_DIRECTIONS = 2  # These come beside the one for the means.
_JITTER = 1e-6  # This is for standardised columns that are constant or dependent.


def telling_columns(
    z_p: Array, z_q: Array, sizes: tuple[float, float], rng: np.random.Generator
) -> Array:
    """Return (d, k) unit vectors of the few columns that stand out, or none if most do.

    The test is Neyman's smooth one, on ranks. `sizes` are the effective sample sizes.
    """
    z_p, z_q = random_rows(z_p, _MAX_ROWS, rng), random_rows(z_q, _MAX_ROWS, rng)
    n, d = z_p.shape
    noise = 1 / min(sizes[0], n) + 1 / min(sizes[1], len(z_q))
    ranks = (rankdata(np.vstack([z_p, z_q]), axis=0) - 0.5) / (n + len(z_q))
    waves = (np.cos(np.pi * order * ranks) for order in range(1, _ORDERS + 1))
    gaps = (wave[:n].mean(axis=0) - wave[n:].mean(axis=0) for wave in waves)
    statistics = sum(2 * gap**2 for gap in gaps) / noise
    count = np.sum(statistics > chi2.isf(_FALSE_ALARMS / d, _ORDERS))
    count = min(count, _MAX_COLUMNS) if count <= max(d / 2, 2) else 0
    return np.eye(d)[:, np.argsort(-statistics)[:count]]


def fisher_direction(z_p: Array, z_q: Array) -> Array:
    pooled = (np.cov(z_p.T) + np.cov(z_q.T)) / 2 + _JITTER * np.eye(z_p.shape[1])
    return np.linalg.solve(pooled, z_q.mean(axis=0) - z_p.mean(axis=0))


def contrast_directions(z_p: Array, z_q: Array, sizes: tuple[float, float]) -> Array:
    """Return the (d, k) directions in which means or variances differ by far more than
    chance.
    """
    d = z_p.shape[1]
    noise = 1 / sizes[0] + 1 / sizes[1]
    if d * noise > _MOST_NOISE:
        return np.empty((d, 0))
    least = _SIGNAL_TO_NOISE * (d + 2) * noise
    shift = z_q.mean(axis=0) - z_p.mean(axis=0)
    discriminant = fisher_direction(z_p, z_q)
    directions = [discriminant] if shift @ discriminant > least else []
    cov_p, cov_q = np.cov(z_p.T), np.cov(z_q.T)
    contrasts, axes = eigh(cov_q - cov_p, (cov_p + cov_q) / 2 + _JITTER * np.eye(d))
    for index in np.argsort(-np.abs(contrasts))[:_WIDTH_DIRECTIONS]:
        if contrasts[index] ** 2 > 2 * least:
            directions.append(axes[:, index])
    return np.reshape(directions, (-1, d)).T

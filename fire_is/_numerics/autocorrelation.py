"""The variance of a sum over autocorrelated chains, from partial sums in cells.

A cell is a block of time in a group of chains.
"""

import numpy as np

from fire_is._numerics.arrays import TINY, Array

# These are enough for any variance, and few enough to keep for each feature.
MOST_CELLS = 1024
MOST_CHAIN_GROUPS = 16  # This leaves each group at least 64 blocks of time.
# Pooled chains have so many blocks, as shorter ones hide slow mixing.
POOLED_BLOCKS = 64
FEWEST_BLOCKS_TO_POOL = 16  # With fewer, one pooled series says next to nothing.
# The pooled variance's dof counts if it is so many times the other.
CLEARLY_LARGER = 1.5
LEAST_TIME = 0.8  # A lower autocorrelation time is more likely noise than gain.
MOST_HIDDEN = 0.5  # If centring hides more of the variance, the correction is a guess.
FEWEST_DOF = 2.0  # With fewer, an interval would be too wide to be of use.
MEDIAN_CHI_SQUARE = 0.455  # This is the median square of a standard normal.
BATCHES = 32  # The median jump between so many is known to about 40%.
NOTICEABLE_TIME = 1.8  # Independent rows rarely give an estimate above this.


def assign_cells(chain: Array, step: Array) -> tuple[Array, tuple[int, int]]:
    """Return each row's cell, numbered by time first, and the grid's shape."""
    steps = int(step.max()) + 1
    most_groups = MOST_CHAIN_GROUPS if steps >= POOLED_BLOCKS else MOST_CELLS // steps
    groups = min(int(chain.max()) + 1, most_groups)
    blocks = min(steps, MOST_CELLS // groups)
    cells = step.astype(np.int64) * blocks // steps * groups + chain % groups
    return cells.astype(np.int16), (blocks, groups)


def is_sorted(x: Array) -> bool:
    """Return whether any column only rises or only falls."""
    steps = np.diff(x, axis=0)
    return bool(np.any((steps > 0).any(axis=0) != (steps < 0).any(axis=0)))


def variance_of_sum(sums: Array) -> tuple[Array, Array]:
    """Return the variance and dof of each total of centred (blocks, groups, k) sums.

    Chains taken apart show slow mixing best, and a chain that sits apart from the rest.
    Chains pooled show dependence between them, as among the walkers of an ensemble. The
    larger of the two answers is used.
    """
    blocks = len(sums)
    apart, apart_dof = _initial_sequence(sums)
    if blocks < FEWEST_BLOCKS_TO_POOL:
        return apart, apart_dof
    starts = np.unique(np.arange(POOLED_BLOCKS) * blocks // POOLED_BLOCKS)
    together = np.add.reduceat(sums.sum(axis=1, keepdims=True), starts)
    pooled, pooled_dof = _initial_sequence(together)
    dof = np.where(pooled > CLEARLY_LARGER * apart, pooled_dof, apart_dof)
    return np.maximum(apart, pooled), dof


def combined_dof(
    total: Array, parts: list[tuple[Array, Array | float]], most: float
) -> Array:
    """Return the degrees of freedom of a `total` variance, from those of its parts.

    This is Satterthwaite's approximation, https://doi.org/10.2307/3002019.
    """
    inverse = sum((part / (total + TINY)) ** 2 / dof for part, dof in parts)
    return 1 / np.maximum(inverse, 1 / most)


def typical_time(series: Array) -> float:
    """Return the autocorrelation time of (n, k) rows, or 1 if none is seen.

    The rows need not be a chain. It takes the median jump between the means of
    `BATCHES` equal batches. That ignores the few jumps in a sample stacked from several
    sources, which `variance_of_sum` must take for slow mixing.
    """
    batch = len(series) // BATCHES
    series = series[: batch * BATCHES]
    means = series.reshape(BATCHES, batch, -1).mean(axis=1)
    jumps = np.diff(means, axis=0) ** 2 / np.maximum(series.var(axis=0), 1e-12)
    time = batch * np.median(jumps) / (2 * MEDIAN_CHI_SQUARE)
    return float(min(time, 2 * batch)) if time > NOTICEABLE_TIME else 1.0


def _initial_sequence(sums: Array) -> tuple[Array, Array]:
    """Return a variance and its dof, by Geyer's initial monotone sequence.

    The autocovariances are added over the chains. The method is that of
    https://doi.org/10.1214/ss/1177011137.
    """
    blocks, groups, _ = sums.shape
    cells = blocks * groups
    power = np.abs(np.fft.rfft(sums, 2 * blocks, axis=0)) ** 2
    by_lag = np.fft.irfft(power.sum(axis=1), 2 * blocks, axis=0)[: blocks + blocks % 2]
    pairs = np.minimum.accumulate(np.maximum(by_lag[0::2] + by_lag[1::2], 0), axis=0)
    lag_zero = np.maximum(by_lag[0], TINY)
    variance = np.maximum(2 * pairs.sum(axis=0) - lag_zero, LEAST_TIME * by_lag[0])
    window = np.clip(4 * (pairs > 0).sum(axis=0) - 1, 1, blocks)
    # A few large terms leave few degrees of freedom, however long the chains are.
    squares = sums.reshape(cells, -1) ** 2 / lag_zero
    dof = np.minimum(cells / window, 3 / np.maximum((squares**2).sum(axis=0), TINY))
    # Centring on the sample's own mean hides this share of the variance.
    hidden = np.minimum(window / cells, MOST_HIDDEN)
    return variance / (1 - hidden), np.maximum(dof, FEWEST_DOF)

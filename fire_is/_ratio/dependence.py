"""Repeated and autocorrelated rows: how much they are worth, and how to split them."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.autocorrelation import BATCHES, is_sorted, typical_time
from fire_is._numerics.repeats import distinct_rows
from fire_is._numerics.whitening import Whitening
from fire_is._ratio.samples import MIN_ROWS_TO_TUNE

N_FOLDS = 5  # The paper uses so many.
# The median time of so many random waves stands for any smooth function's.
_N_PROBES = 24
# They range from a trend to fine detail.
_WAVENUMBERS = np.geomspace(0.5, 4, _N_PROBES)
_PHASE_RANGE = 7  # So many radians cover a whole turn.
_ROWS_TO_INSPECT = 2000  # These are enough to show a lattice.
_GAP_DIGITS = 9  # Two gaps of a lattice agree to so many digits.


def effective_size(x: Array, rng: np.random.Generator) -> float:
    """Return the number of independent rows that `x` is worth."""
    size = len(x) / autocorrelation_time(x, rng)
    counts = np.bincount(distinct_rows(x)[1])
    if not _is_discrete(x, counts):
        size = min(size, len(x) ** 2 / np.sum(counts**2.0))
    return float(size)


def autocorrelation_time(x: Array, rng: np.random.Generator) -> float:
    """Return the time of typical smooth functions of the (n, d) rows, or 1 if none
    is seen.
    """
    n, d = x.shape
    if n < 2 * BATCHES or is_sorted(x):
        return 1.0
    directions = rng.normal(size=(d, _N_PROBES)) * _WAVENUMBERS / np.sqrt(d)
    phases = rng.uniform(0, _PHASE_RANGE, _N_PROBES)
    return typical_time(np.cos(Whitening.by_column(x)(x) @ directions + phases))


def fold_labels(x: Array, rng: np.random.Generator) -> Array:
    """Return a fold for each row.

    Copies of a row share one, as do neighbours in a chain.
    """
    labels = distinct_rows(x)[1]
    if _is_discrete(x, np.bincount(labels)):
        labels = np.arange(len(x))
    count = labels.max() + 1
    if autocorrelation_time(x, rng) > 1:
        return labels * 2 * N_FOLDS // count % N_FOLDS
    return (rng.permutation(count) % N_FOLDS)[labels]


def _is_discrete(x: Array, counts: Array) -> bool:
    """Return whether rows repeat because few values are possible.

    Each repeat is then fresh evidence.
    """
    if len(counts) < MIN_ROWS_TO_TUNE:
        return True
    if counts.max() == 1:
        return False
    # Distinct rows from a density differ in every column, whereas those on a lattice
    # share values or gaps.
    gaps = np.diff(np.sort(np.unique(x[:_ROWS_TO_INSPECT], axis=0), axis=0), axis=0)
    relative = (gap / (gap.max() or 1.0) for gap in gaps.T if len(gap))
    return all(
        len(np.unique(gap.round(_GAP_DIGITS))) < len(gap) / 2 for gap in relative
    )

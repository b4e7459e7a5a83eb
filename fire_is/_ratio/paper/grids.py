"""The widths and the levels of regularisation that cross-validation tries.

The paper's grids are at the end of its section 6.1. Ours adapt to the samples.
"""

import numpy as np
from scipy.spatial.distance import cdist
from sklearn.neighbors import NearestNeighbors

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import median_squared_distance
from fire_is._numerics.weights import random_rows
from fire_is._ratio.samples import Samples

_N_WIDTHS = 10  # The paper uses so many.
_NEIGHBOURS = 10  # The paper uses so many.

# The paper's λ, taken as levels, that is, for kernels that peak at 1. For kernels that
# integrate to 1, each of them would make f zero on the paper's own data.
PAPER_LEVELS = np.logspace(-5, -10, 6)

# Our widths, as multiples of the squared distance between neighbours (the narrowest)
# and of that between typical rows (the widest). Type II has an error of order t, so
# only narrow kernels are of use to it.
_TYPE_ONE_WIDTHS = (1 / 8, 4)
_TYPE_TWO_WIDTHS = (1 / 30, 1 / 3)
_MAX_WIDTH_RATIO = 4000  # This keeps each width within 2.5 times the last.
_ROWS_FOR_DISTANCES = 600  # These are enough for a median.
_ROWS_FOR_MEAN_DISTANCE = 2000  # These are enough for a mean, which outliers sway.

# Our levels span 13 decades below the top of the spectrum, at two a decade. Further
# down, the eigenvalues are rounding error.
_N_LEVELS = 27
_TIKHONOV_LEVELS = np.logspace(-1, -14, _N_LEVELS)
# Taking k steps acts as a λ of 1/k.
_STEP_COUNTS = np.round(np.logspace(1, 14, _N_LEVELS))
# This keeps the levels positive if the kernel matrix is zero.
_SMALLEST_SPECTRUM = 1e-200
# Each level of an absolute loss costs a solve of its own, so there is one a decade.
_ABSOLUTE_LOSS_LEVELS = np.logspace(-1, -10, 10)


def width_grid(samples: Samples, tuning: str, rng: np.random.Generator) -> Array:
    """Return values of the variance t, from narrow to wide; `tuning` is that option."""
    if tuning == "paper":
        return _mean_neighbour_distance(samples.p, rng) * 2.0 ** np.arange(_N_WIDTHS)
    x = np.unique(random_rows(samples.p, _ROWS_FOR_DISTANCES, rng), axis=0)
    distances = np.sort(cdist(x, x, "sqeuclidean"), axis=1)
    near = np.median(distances[:, min(_NEIGHBOURS, len(x) // 4)])
    low, high = _TYPE_ONE_WIDTHS if samples.values is None else _TYPE_TWO_WIDTHS
    widest = high * median_squared_distance(x)
    return np.geomspace(max(low * near, widest / _MAX_WIDTH_RATIO), widest, _N_WIDTHS)


def level_grid(regularization: str, spectrum: Array) -> Array:
    """Return our levels for a squared loss, strongest first; `spectrum`
    is descending.
    """
    if regularization == "tikhonov":
        return max(spectrum[0], _SMALLEST_SPECTRUM) * _TIKHONOV_LEVELS
    if regularization == "cutoff":
        return np.unique(np.round(np.geomspace(1, len(spectrum), _N_LEVELS)))
    return _STEP_COUNTS


def absolute_loss_level_grid(strongest_level: float) -> Array:
    """Return our levels for the L1 and ε-insensitive losses, strongest first."""
    return max(strongest_level, _SMALLEST_SPECTRUM) * _ABSOLUTE_LOSS_LEVELS


def _mean_neighbour_distance(x: Array, rng: np.random.Generator) -> float:
    """Return the paper's t₀. It is a distance, as printed, although t is a variance."""
    distinct = np.unique(x, axis=0)
    # Each row finds itself first.
    finder = NearestNeighbors(n_neighbors=min(_NEIGHBOURS + 1, len(distinct)))
    rows = random_rows(distinct, _ROWS_FOR_MEAN_DISTANCE, rng)
    return float(finder.fit(distinct).kneighbors(rows)[0][:, 1:].mean())

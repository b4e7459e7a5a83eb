"""Whether enough rows from p lie where q has its mass.

Each measure is an effective sample size, n / E_q[q/p]. Those of the samples themselves
need no fit, so a method that smooths the trouble away cannot hide it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import cdist

from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.neighbours import cell_volumes
from fire_is._numerics.weights import kish_size, random_rows
from fire_is._numerics.whitening import Whitening
from fire_is._ratio.dependence import effective_size
from fire_is._ratio.logistic.screening import fisher_direction
from fire_is._ratio.ratio_checks import (
    FEWEST_EFFECTIVE_ROWS,
    MOST_CLOSED_FORM_DIMENSIONS,
    OVERLAP,
)
from fire_is._ratio.ratio_fit import RatioFindings
from fire_is._ratio.samples import BLOCK_ROWS, Samples
from fire_is._trust.verdict import failed_checks

# So many rows from q measure a share of 1/25 to about a quarter of itself.
_PROBE_ROWS = 300
_QUICK_ROWS = 10_000  # More rows from p can only raise the effective size.
_ROWS_PER_COLUMN = 10  # With fewer, a discriminant parts any two samples.
_MOST_ROWS_FOR_VOLUMES = 200_000  # This bounds the time that finding neighbours takes.
_CHANCE_PAIRS = 2  # One close pair, counted from both ends, cannot condemn a sample.


def with_overlap(
    found: RatioFindings, x: Array, size: float, rng: np.random.Generator
) -> RatioFindings:
    """Add to the findings that the sample `x` from p is worth `size` rows under q."""
    # Its worth under p is costly to find, and can only excuse a small size.
    independent = effective_size(x, rng) if size < FEWEST_EFFECTIVE_ROWS else np.inf
    return replace(
        found, rows=len(x), effective_rows=size, independent_rows=independent
    )


def warn_of_poor_overlap(
    samples: Samples, weights: Array, rng: np.random.Generator
) -> None:
    """Run the check of overlap for a baseline, which has no other checks."""
    assert samples.q is not None
    size = min(size_of_weights(weights), size_of_samples(samples.p, samples.q, rng))
    found = with_overlap(RatioFindings(), samples.p, size, rng)
    for reason in failed_checks([OVERLAP], found).values():
        warn(reason)


def size_of_weights(weights: Array) -> float:
    """Return Kish's effective size.

    It is infinite for weights that are all zero, which tell nothing of the overlap.
    """
    sizes = np.abs(weights)
    return kish_size(sizes / sizes.max()) if sizes.any() else np.inf


def size_of_values(samples: Samples, dim: int) -> float:
    """Return the size by neighbours' volumes, as a kernel smooths heavy rows
    into many.
    """
    if dim > MOST_CLOSED_FORM_DIMENSIONS or len(samples.p) > _MOST_ROWS_FOR_VOLUMES:
        return np.inf
    return size_of_weights(samples.values * cell_volumes(samples.p, dim))


def size_of_ratio(
    ratio: Callable[[Array], Array], samples: Samples, rng: np.random.Generator
) -> float:
    """Return n over the ratio's mean under q.

    The rows from q show the large ratios that those from p happened to miss.
    """
    assert samples.q is not None
    n = len(samples.p)
    mean = np.clip(ratio(random_rows(samples.q, _QUICK_ROWS, rng)), 0, n).mean()
    return float(n / max(mean, 1.0))


def size_of_samples(x_p: Array, x_q: Array, rng: np.random.Generator) -> float:
    """Return the lesser of the sizes in all the columns, and along
    Fisher's direction.
    """
    part_p, part_q = (random_rows(x, _QUICK_ROWS, rng) for x in (x_p, x_q))
    scaling = Whitening.by_column(part_p)
    part_p, part_q = scaling(part_p), scaling(part_q)
    probes = random_rows(part_q, _PROBE_ROWS, rng)
    most_columns = min(len(part_p), len(part_q)) / _ROWS_PER_COLUMN
    has_direction = 1 < x_p.shape[1] <= most_columns
    direction = fisher_direction(part_p, part_q)[:, None] if has_direction else None

    def size(z: Array) -> float:
        whole = _size_by_neighbours(z, probes)
        if direction is None:
            return whole
        # Among many columns that agree, distances hide the one direction that does not.
        return min(whole, _size_by_neighbours(z @ direction, probes @ direction))

    quick = size(part_p)
    if quick >= FEWEST_EFFECTIVE_ROWS or len(part_p) == len(x_p):
        return quick
    return size(scaling(x_p))


def _size_by_neighbours(z_p: Array, z_q: Array) -> float:
    """Return the size by distances to nearest neighbours.

    The ball from a row of q to p's nearest holds 1/n of p, and so (q/p)/n of q.
    """
    blocks = row_blocks(len(z_p), BLOCK_ROWS)
    nearest = [cdist(z_q, z_p[rows]).min(axis=1) for rows in blocks]
    between = cdist(z_q, z_q)
    distinct = between > 0  # A chain's repeats are not neighbours.
    closer = distinct & (between < np.min(nearest, axis=0)[:, None])
    if not distinct.any():  # Then q is a single point, which p has or lacks.
        return np.inf if np.min(nearest) == 0 else 1.0
    return float(distinct.sum() / max(closer.sum() - _CHANCE_PAIRS, 1e-9))

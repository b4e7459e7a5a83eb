"""Measuring a fitted ratio at the rows from p, for `RATIO_CHECKS`."""

from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.neighbours import cell_volumes
from fire_is._numerics.pareto import smooth_tail, tail_length
from fire_is._numerics.repeats import distinct_rows
from fire_is._numerics.weights import random_rows
from fire_is._numerics.whitening import Whitening
from fire_is._ratio.dependence import autocorrelation_time
from fire_is._ratio.options import Options
from fire_is._ratio.overlap import (
    size_of_ratio,
    size_of_samples,
    size_of_values,
    size_of_weights,
    with_overlap,
)
from fire_is._ratio.ratio_checks import MOST_CLOSED_FORM_DIMENSIONS
from fire_is._ratio.ratio_fit import RatioFindings, RatioFit
from fire_is._ratio.samples import MIN_ROWS_TO_TUNE, Samples

_MASS_TOLERANCE = 0.2  # The volumes between neighbours are no better than this share.
_SHORTEST_TAIL = 20  # A shape that is fitted to fewer ratios is mostly noise.
_LEAST_TAIL_RANGE = 10  # A tail that spans less does no harm, whatever its shape.
# Above this, distances between neighbours understate the dimension of any sample.
_MAX_MEASURABLE_DIM = 6
_NEIGHBOURS = 6  # They are few, so that the density is nearly even among them.
_DIMENSION_ROWS = (100, 2000)  # These are the fewest that measure it, and enough.
_VOLUME_ROWS = 20_000  # The noise of so many is far under the tolerance.


def measure_fit(
    options: Options,
    samples: Samples,
    fit: RatioFit,
    fitted: Array,
    rng: np.random.Generator,
) -> RatioFindings:
    """Add to the method's findings those of `fitted`, its ratio at the rows from p."""
    dimension = options.intrinsic_dim or samples.p.shape[1]
    found = replace(fit.findings, dimension=dimension)
    if samples.q is None:
        return _with_values_measured(found, options, samples, fitted, rng)
    weights = np.maximum(fitted, 0)
    size = min(
        size_of_weights(weights),
        size_of_ratio(fit.ratio, samples, rng),
        size_of_samples(samples.p, samples.q, rng),
    )
    return replace(with_overlap(found, samples.p, size, rng), mean=weights.mean())


def _with_values_measured(
    found: RatioFindings,
    options: Options,
    samples: Samples,
    fitted: Array,
    rng: np.random.Generator,
) -> RatioFindings:
    assert samples.values is not None
    size = size_of_weights(fitted)
    if options.closed_form:
        size = min(size, size_of_values(samples, found.dimension))
    sizes = np.abs(fitted)
    found = replace(
        with_overlap(found, samples.p, size, rng),
        nonzero_ratios=int(np.count_nonzero(sizes)),
        heaviest_share=sizes.max() / (sizes.sum() or np.nan),
        pareto_k=_pareto_k(np.unique(sizes[sizes > 0])),
        hidden_negative_values=int(np.sum(samples.values < 0)) if options.clip else 0,
    )
    if options.intrinsic_dim is None:
        found = replace(found, filled_dimensions=_filled_dimensions(samples.p, rng))
    if options.closed_form:
        gap = _integral_gap(samples, fitted, found.dimension, rng)
        found = replace(found, smoothed_dimensions=found.dimension, integral_gap=gap)
    return found


def _pareto_k(sizes: Array) -> float:
    """Return the tail shape of sorted ratios, or NaN if it is too short to matter."""
    length = tail_length(len(sizes))
    if length < _SHORTEST_TAIL or sizes[-1] < _LEAST_TAIL_RANGE * sizes[-length]:
        return np.nan
    return smooth_tail(np.log(sizes))[1]


def _filled_dimensions(x: Array, rng: np.random.Generator) -> float:
    """Return the dimension of the set that the rows lie on, or NaN if none can tell.

    The estimate is from Levina and Bickel, "Maximum likelihood estimation of intrinsic
    dimension", NIPS 2004.
    """
    d = x.shape[1]
    if not 1 < d <= _MAX_MEASURABLE_DIM:
        return np.nan
    fewest, enough = _DIMENSION_ROWS
    # A chain's own track looks thin, so it is thinned by four times its memory.
    stride = 1 + 4 * (autocorrelation_time(x, rng) - 1)
    size = int(min(len(x) / stride, enough))
    x = random_rows(x[distinct_rows(x)[0]], size, rng)
    if len(x) < fewest:
        return np.nan
    white = Whitening.of(x, np.full(len(x), 1 / len(x)))(x)
    radii = KDTree(white).query(white, k=_NEIGHBOURS + 1)[0][:, 1:].clip(1e-100)
    return float(1 / np.mean(np.log(radii[:, -1:] / radii[:, :-1])))


def _integral_gap(
    samples: Samples, fitted: Array, dimension: int, rng: np.random.Generator
) -> float:
    """Return how far the ratio's mean is from a nearest-neighbour integral of q.

    The unit is what that integral may itself be off by. This shows the closed form's
    error of order t.
    """
    if dimension > MOST_CLOSED_FORM_DIMENSIONS:
        return np.nan
    rows = random_rows(np.arange(len(samples.p)), _VOLUME_ROWS, rng)
    part = samples.take(rows, None)
    if len(distinct_rows(part.p)[0]) < MIN_ROWS_TO_TUNE:
        return np.nan
    masses = part.values * cell_volumes(part.p, dimension)
    tolerance = _MASS_TOLERANCE * np.abs(masses).sum() + np.linalg.norm(masses)
    return float(abs(fitted[rows].mean() - masses.sum()) / max(tolerance, TINY))

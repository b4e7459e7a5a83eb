"""Reasons to distrust a fit, each a sentence with a remedy."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from fire_is._numerics.arrays import Array
from fire_is._numerics.neighbours import cell_volumes
from fire_is._numerics.pareto import HIGHEST_PARETO_K, smooth_tail, tail_length
from fire_is._numerics.repeats import distinct_rows
from fire_is._numerics.weights import random_rows
from fire_is._numerics.whitening import Whitening
from fire_is._ratio.dependence import autocorrelation_time
from fire_is._ratio.overlap import (
    overlap_reasons,
    size_of_ratio,
    size_of_samples,
    size_of_weights,
)
from fire_is._ratio.samples import MIN_ROWS_TO_TUNE, Samples

_MEAN_RANGE = (0.5, 1.6)  # around 1; wider than the noise of a small sample
_MAX_CLOSED_FORM_DIM = 3  # in more, no affordable sample allows a narrow kernel
_MASS_TOLERANCE = 0.2  # the volumes between neighbours are no better than this
_MAX_SHARE_OF_ONE_ROW = 0.1  # the mean then rests on about ten rows
_MAX_ROWS_WORTH = 10  # a small sample's row may hold this many times its share
_SHORTEST_TAIL = 20  # a shape fitted to fewer ratios is mostly noise
_LEAST_TAIL_RANGE = 10  # a tail that spans less does no harm, whatever its shape
# Above this, distances between neighbours understate the dimension of any sample.
_MAX_MEASURABLE_DIM = 6
_NEIGHBOURS = 6  # few, so that the density is nearly even among them
_DIMENSION_ROWS = (100, 2000)  # the fewest that measure it, and enough
_LEAST_FILLED = 0.72  # of the dimensions; just over a surface's 2 in 3
_VOLUME_ROWS = 20_000  # their noise is then far under the tolerance


def two_sample_reasons(
    samples: Samples,
    fitted: Array,
    ratio: Callable[[Array], Array],
    rng: np.random.Generator,
) -> list[str]:
    """`fitted` is `ratio` at the rows from p."""
    assert samples.q is not None
    weights = np.maximum(fitted, 0)
    size = min(
        size_of_weights(weights),
        size_of_ratio(ratio, samples, rng),
        size_of_samples(samples.p, samples.q, rng),
    )
    reasons = overlap_reasons(samples.p, size, rng)
    mean = weights.mean()
    if _MEAN_RANGE[0] < mean < _MEAN_RANGE[1]:
        return reasons
    return [
        *reasons,
        f"The ratio averages {mean:.3g} over the sample from p, where it should "
        "average 1. Either q has mass where p has no rows, or the options do not suit "
        "the data: check the overlap.",
    ]


def coverage_reasons(fitted: Array) -> list[str]:
    """Whether q reaches beyond the sample, so that a few rows stand for much of it."""
    sizes = np.unique(np.abs(fitted))
    remedy = "Sample from a p that covers q better."
    if sizes[-1] == 0:
        return ["The ratio is zero at every row. Leave t and lam unset."]
    share = sizes[-1] / np.abs(fitted).sum()
    if share > max(_MAX_SHARE_OF_ONE_ROW, _MAX_ROWS_WORTH / len(fitted)):
        return [f"The ratio has {share:.0%} of its mass on one row. {remedy}"]
    sizes = sizes[sizes > 0]
    length = tail_length(len(sizes))
    if length < _SHORTEST_TAIL or sizes[-1] < _LEAST_TAIL_RANGE * sizes[-length]:
        return []
    shape = smooth_tail(np.log(sizes))[1]
    if shape > HIGHEST_PARETO_K:
        return [f"The ratio has a heavy tail (Pareto shape {shape:.2f}). {remedy}"]
    return []


def dimension_reasons(x: Array, rng: np.random.Generator) -> list[str]:
    """Whether the rows lie on a surface.

    Its dimension is from Levina and Bickel, "Maximum likelihood estimation of intrinsic
    dimension", NIPS 2004.
    """
    d = x.shape[1]
    if not 1 < d <= _MAX_MEASURABLE_DIM:
        return []
    fewest, enough = _DIMENSION_ROWS
    # A chain's own track looks thin, so it is thinned by four times its memory.
    stride = 1 + 4 * (autocorrelation_time(x, rng) - 1)
    size = int(min(len(x) / stride, enough))
    x = random_rows(x[distinct_rows(x)[0]], size, rng)
    if len(x) < fewest:
        return []
    white = Whitening.of(x, np.full(len(x), 1 / len(x)))(x)
    radii = KDTree(white).query(white, k=_NEIGHBOURS + 1)[0][:, 1:].clip(1e-100)
    dim = 1 / np.mean(np.log(radii[:, -1:] / radii[:, :-1]))
    if dim > _LEAST_FILLED * d:
        return []
    return [
        f"The rows seem to fill only {dim:.1f} of their {d} dimensions. On a "
        "manifold, set intrinsic_dim."
    ]


def closed_form_reasons(
    samples: Samples, fitted: Array, dim: int, rng: np.random.Generator
) -> list[str]:
    """Whether Type II's error of order t is large."""
    remedy = (
        "Use FIRE() with no options, or set intrinsic_dim if the rows lie on a "
        "manifold."
    )
    if dim > _MAX_CLOSED_FORM_DIM:
        return [
            f"The ratio is biased by the kernel's width in Type II, badly so in {dim} "
            f"dimensions. {remedy}"
        ]
    rows = random_rows(np.arange(len(samples.p)), _VOLUME_ROWS, rng)
    part = samples.take(rows, None)
    if len(distinct_rows(part.p)[0]) < MIN_ROWS_TO_TUNE:
        return []
    masses = part.values * cell_volumes(part.p, dim)
    tolerance = _MASS_TOLERANCE * np.abs(masses).sum() + np.linalg.norm(masses)
    if abs(fitted[rows].mean() - masses.sum()) <= tolerance:
        return []
    return [
        "The ratio's mean is at odds with a nearest-neighbour estimate of the "
        f"integral of q. {remedy}"
    ]

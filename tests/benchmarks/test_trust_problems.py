"""The random problems' exact answers agree with plain Monte Carlo."""

import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

sys.path.append(str(Path(__file__).parents[2] / "benchmarks" / "trust"))
from families import HELD_OUT, TUNING
from hard_shapes import SHAPES
from random_problems import densities_of

SIZE = 4000
FAMILIES = TUNING | HELD_OUT


@pytest.mark.parametrize("name", FAMILIES)
def test_moments_quantiles_and_normalisation(name):
    rng = np.random.default_rng(0)
    source, target = densities_of(FAMILIES[name](rng), 3, 0.15, rng)
    x = target.sample(SIZE, rng)
    y = target.unmixed(x)
    mean, covariance = target.moments
    products = (y - mean)[:, :, None] * (y - mean)[:, None]
    is_below = y < [target.quantile(column, 0.3) for column in range(3)]
    # Under the target, 2p / (p + q) has the mean that 2q / (p + q) has under p. That
    # holds only if each density is its sampler's, with the same constant.
    other = source.sample(SIZE, rng)
    overlap = np.tanh((source.log_pdf(x) - target.log_pdf(x)) / 2)
    overlap -= np.tanh((target.log_pdf(other) - source.log_pdf(other)) / 2)
    for misses in (y - mean, products - covariance, is_below - 0.3, overlap):
        stderr = misses.std(axis=0) / np.sqrt(SIZE)
        assert (np.abs(misses.mean(axis=0)) < 4.5 * stderr).all()


@pytest.mark.parametrize("name", SHAPES)
def test_a_hard_shape_is_normalised_and_is_its_samplers_density(name):
    """For a normal g, g / (g + q) has the mean under q that q / (g + q) has under g."""
    rng = np.random.default_rng(0)
    shape = SHAPES[name](rng)
    x = shape.to_target(rng.standard_normal((10 * SIZE, shape.dimension + 1)))
    g = stats.norm(np.median(x, axis=0), stats.iqr(x, axis=0))
    at_target, at_normal = (
        special.expit(g.logpdf(y).sum(axis=1) - shape.log_pdf(y))
        for y in (x, g.rvs(x.shape, random_state=rng))
    )
    gaps = at_target - (1 - at_normal)
    assert abs(gaps.mean()) < 4.5 * gaps.std() / np.sqrt(len(x))

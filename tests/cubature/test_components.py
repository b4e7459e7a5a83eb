"""Each component is a density, and its map is the one that has that density."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from fire_is._cubature.axis_grid import AxisGrid, fit_axis_grid
from fire_is._cubature.components import (
    EvenDensity,
    NormalScores,
    ScoreGaussian,
    log_densities,
)
from fire_is._cubature.ridge_powers import main_direction, ridge_controls
from fire_is._density.flow.flow import Flow
from fire_is._numerics.boxes import open_box
from fire_is._numerics.sobol import nested_sobol_cube, sobol_cube

POINTS = np.random.default_rng(0).normal(0.5, 0.3, (500, 2))
FLOW = Flow.gaussian(POINTS, np.full(500, 1 / 500), open_box(2))
TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
KNOTS = np.array([[0, 0.3, 1], [0, 0.6, 1]])
BUMP = stats.multivariate_normal([0.5, 0.5], 0.1**2)


@pytest.mark.parametrize(
    "component",
    [
        EvenDensity(np.array([[0, 1], [-np.inf, 2]]), np.zeros(2), np.ones(2)),
        EvenDensity(np.array([[-np.inf, np.inf], [0, np.inf]]), np.ones(2), np.ones(2)),
        AxisGrid(KNOTS, np.array([[0, 2, -1], [1, 1, 0]])),
        ScoreGaussian(NormalScores.of(replace(FLOW, kurtosis=0.3)), 1.5),
        ScoreGaussian(
            NormalScores.of(FLOW), np.array([0.7, 2]), np.array([0.3, 0]), TURN
        ),
    ],
)
def test_its_weights_give_a_known_density_a_mass_of_one(component):
    with np.errstate(all="ignore"):
        x = component.place(sobol_cube(2, 8192, 0))
        weights = BUMP.pdf(x) / np.exp(log_densities([component], x)[0])
    assert weights.mean() == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(("coupling", "is_product"), [(0, True), (8, False)])
def test_a_grid_fits_a_product_and_nothing_else(coupling, is_product):
    x = sobol_cube(2, 512, 0)
    logs = -5 * np.abs(x - 0.4).sum(axis=1) + coupling * x.prod(axis=1)
    _, residuals = fit_axis_grid(x, logs, np.array([[0, 1], [0, 1]]))
    assert (residuals.std() < 0.01) == is_product


def test_nested_scrambling_keeps_the_net_and_goes_on_where_it_stopped():
    x = nested_sobol_cube(2, 256, 0)
    assert (np.histogram2d(*x.T, bins=16, range=[(0, 1)] * 2)[0] == 1).all()
    assert (nested_sobol_cube(2, 56, 0, skip=200) == x[200:]).all()


def test_nested_scrambling_jitters_each_point_on_its_own():
    """Linear scrambling fails this, as most of its errors are zero and a few large."""
    errors = [nested_sobol_cube(1, 64, seed).mean() - 0.5 for seed in range(300)]
    assert stats.kstest(errors, stats.norm(0, (12 * 64**3) ** -0.5).cdf).pvalue > 1e-3


@pytest.mark.parametrize("law", [stats.uniform(-(3**0.5), 12**0.5), stats.norm()])
def test_a_ridge_is_found_and_its_powers_have_no_mean(law):
    z, along = law.ppf(nested_sobol_cube(3, 2**15, 0)), np.array([2, -1, 2]) / 3
    is_uniform, even = law.dist.name == "uniform", np.cos(z @ along)
    direction = main_direction(z, (even - even.mean())[:, None], is_uniform)
    assert abs(direction @ along) > 0.995
    powers = ridge_controls(z, direction, is_uniform, degree=1)
    assert np.all(np.abs(powers.mean(axis=1)) < 4 * stats.sem(powers, axis=1))

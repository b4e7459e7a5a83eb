"""A fitted density on its bounds, and at points that come with names and labels."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fire_is


def fitted(distribution, seed=0):
    draws = distribution.rvs(4000, random_state=seed)
    return fire_is.fit_density(draws, bounds=[distribution.support()], rng=0)


@pytest.mark.parametrize(
    "truth", [stats.halfcauchy(), stats.uniform(2, 3), stats.truncnorm(-np.inf, 1.5)]
)
def test_the_density_on_a_wall_is_the_limit_from_inside(truth):
    density = fitted(truth)
    for bound, inward in zip(truth.support(), (1, -1), strict=True):
        if np.isfinite(bound):
            x = bound + inward * np.array([0, 1e-300, 1e-12, 1e-5, 1e-3])
            assert density.logpdf(x) == pytest.approx(truth.logpdf(x), abs=0.4)
            assert density.logpdf(bound - inward * 1e-9) == -np.inf


@pytest.mark.parametrize("seed", range(100, 105))
def test_a_wall_that_few_draws_reach_is_still_a_wall(seed):
    truth = stats.truncnorm(-2, np.inf, 2)
    draws = truth.rvs(2000, np.random.default_rng(seed))
    density = fire_is.fit_density(draws, bounds=(0, None), rng=0)
    x = np.array([0, 0.01, 0.1])
    assert density.logpdf(x) == pytest.approx(truth.logpdf(x), abs=0.7)


def test_a_density_that_dies_out_before_its_bound_stays_low_and_normalised():
    density = fitted(stats.gamma(5))
    assert (density.logpdf([0, 1e-100, 1e-6]) < -8).all()
    assert np.exp(density.logpdf(np.arange(0, 40, 0.01))).sum() / 100 == pytest.approx(
        1, abs=0.005
    )


def test_on_a_wall_the_other_parameters_keep_their_conditional():
    rng = np.random.default_rng(0)
    a = np.abs(rng.normal(size=4000))
    draws = np.column_stack([a, a + rng.normal(size=4000)])
    density = fire_is.fit_density(draws, bounds=[(0, None), (None, None)], rng=0)
    b = np.array([-1.0, 0, 1])
    exact = stats.halfnorm.logpdf(0) + stats.norm.logpdf(b)
    assert density.logpdf({"x0": 0.0, "x1": b}) == pytest.approx(exact, abs=0.5)


def test_an_angle_has_no_spike_where_its_circle_was_cut():
    draws = np.random.default_rng(0).uniform(0, 1, 2000)
    density = fire_is.fit_density(draws, bounds=(0, 1), periodic=[0], rng=0)
    assert np.abs(density.logpdf(np.arange(65) / 64)).max() < 1


@pytest.fixture(scope="module")
def labelled():
    """Whole labels out of order, as `pandas.factorize` leaves them."""
    values = np.random.default_rng(0).normal([0, 5, 10], 1, (2, 300, 3))
    data = xr.Dataset({"v": (("chain", "draw", "g"), values)}, coords={"g": [3, 1, 2]})
    density = fire_is.fit_density(data, rng=0)
    return data, density, density.logpdf(values).ravel()


@pytest.mark.parametrize(
    "arranged",
    [
        lambda data: data.sortby("g"),
        lambda data: data.transpose("g", ...),
        lambda data: data.stack(sample=("chain", "draw")),
        lambda data: data["v"].sortby("g"),
        lambda data: {"v": data["v"].values},
        lambda data: {
            "v": data["v"].sortby("g").stack(s=("chain", "draw")).T.to_pandas()
        },
        lambda data: pd.DataFrame(
            {f"v[{g}]": data["v"].sel(g=g).values.ravel() for g in (1, 2, 3)}
        ),
        lambda data: fire_is.as_draws(data.sortby("g")),
    ],
)
def test_points_are_read_by_their_labels(labelled, arranged):
    data, density, expected = labelled
    assert np.ravel(density.logpdf(arranged(data))) == pytest.approx(expected)


@pytest.mark.parametrize("by_name", [False, True])
def test_a_saved_density_as_a_factor_gets_its_own_order(labelled, by_name, tmp_path):
    data, density, expected = labelled
    density.save(tmp_path / "density.nc")
    factor = fire_is.load(tmp_path / "density.nc").logpdf
    options = {"log_factor": factor, "vectorize": True, "by_name": by_name}
    result = fire_is.reweight(data.sortby("g"), **options)
    assert result.weights == pytest.approx(
        fire_is.reweight(data, log_factor=expected).weights
    )


def test_other_labels_are_refused(labelled):
    data, density, _ = labelled
    with pytest.raises(ValueError, match=r"lacks 'v\[3\]'"):
        density.logpdf(data.assign_coords(g=[7, 1, 2]))

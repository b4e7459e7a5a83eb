import json

import arviz as az
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

from fire_is._inputs import as_draws, read_draws
from fire_is._target import integrand_values, log_values

NAMES = ("mu", "theta[north]", "theta[south]", "m[0, 0]", "m[0, 1]", "m[0, 2]", "m[1, 0]", "m[1, 1]", "m[1, 2]")
TABLE = np.random.default_rng(0).normal(size=(5, 5, 9))  # as many chains as draws: only labels tell them apart
LP = -(TABLE[..., 0] ** 2)


def from_groups(**groups):
    labels = {"coords": {"site": ["north", "south"]}, "dims": {"theta": ["site"]}}
    return az.from_dict(**groups, **labels) if az.__version__.startswith("0.") else az.from_dict(groups, **labels)


@pytest.fixture
def data():
    posterior = {"mu": TABLE[..., 0], "theta": TABLE[..., 1:3], "m": TABLE[..., 3:].reshape(5, 5, 2, 3)}
    return from_groups(posterior=posterior, sample_stats={"lp": LP})


def dataset(data, group="posterior"):
    return data[group].to_dataset() if isinstance(data, xr.DataTree) else data[group]


def test_names_chains_and_stored_density_are_kept(data):
    draws = as_draws(data, discard=1, thin=2)
    assert draws.names == NAMES
    assert_array_equal(draws.values, TABLE[:, 1::2].reshape(-1, 9))
    assert_array_equal(draws.values, TABLE[draws.chain, 1 + 2 * draws.step])
    assert_array_equal(draws.log_prob, LP[:, 1::2].ravel())
    assert json.loads(json.dumps(draws.variables))["theta"]["coords"] == [["north", "south"]]


def test_names_are_those_of_arviz_summary(data):
    assert as_draws(data).names == tuple(az.summary(data, kind="stats").index)


def test_a_group_a_variable_or_a_chain_by_itself(data):
    rows = TABLE.reshape(-1, 9)
    assert_array_equal(as_draws(data["posterior"]).values, rows)
    assert_array_equal(as_draws(dataset(data).transpose("site", "draw", ...)).values, rows)
    assert_array_equal(as_draws(data["posterior"]["theta"]).values, rows[:, 1:3])
    assert_array_equal(as_draws(dataset(data).isel(chain=2)).values, TABLE[2])


def test_stacked_samples_keep_their_chains(data):
    draws = as_draws(dataset(data).stack(sample=("draw", "chain")))
    assert_array_equal(draws.values, TABLE[draws.chain, draws.step])
    assert_array_equal(draws.chain[:5], range(5))
    assert_array_equal(log_values(data["sample_stats"]["lp"], draws, "lp"), -(draws.values[:, 0] ** 2))


def test_stored_density_follows_a_sliced_posterior(data):
    sliced = {"posterior": dataset(data).isel(draw=[4, 2]), "sample_stats": dataset(data, "sample_stats")}
    assert_array_equal(as_draws(xr.DataTree.from_dict(sliced)).log_prob, LP[:, [4, 2]].ravel())


def test_params_picks_whole_variables_and_the_rest_keep_their_shape(data):
    draws = as_draws(data, params=["theta", "mu"])
    assert draws.names == ("theta[north]", "theta[south]", "mu")
    assert_array_equal(integrand_values("m", draws, vectorize=False), TABLE[..., 3:].reshape(25, 2, 3))


@pytest.mark.parametrize("discard", [0, 2])
def test_recorded_values_are_aligned_by_dimension_name(data, discard):
    lp = data["sample_stats"]["lp"]
    for source in (data, TABLE.swapaxes(0, 1)):
        draws = as_draws(source, discard=discard)
        for recorded in (lp, lp.T):
            assert_array_equal(log_values(recorded, draws, "lp"), -(draws.values[:, 0] ** 2))


def test_netcdf_files(data, tmp_path):
    data.to_netcdf(str(tmp_path / "fit.nc"))
    draws = read_draws(tmp_path / "fit.nc", discard=1)
    assert draws.names == NAMES
    assert_array_equal(draws.values, TABLE[:, 1:].reshape(-1, 9))
    assert_array_equal(draws.log_prob, LP[:, 1:].ravel())
    assert read_draws(tmp_path / "fit.nc", group="sample_stats").names == ("lp",)
    with pytest.raises(ValueError, match=r"fit\.nc.*posterior, sample_stats"):
        read_draws(tmp_path / "fit.nc", group="prior")


def test_data_without_a_posterior_is_refused():
    with pytest.raises(ValueError, match=r"no posterior group \(found: prior\)"):
        as_draws(from_groups(prior={"mu": TABLE[..., 0]}))

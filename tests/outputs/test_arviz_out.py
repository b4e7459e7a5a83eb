import arviz as az
import matplotlib
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fire_is
from fire_is._inputs import read_draws

matplotlib.use("Agg")
pytestmark = pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")


def standard_normal(x):
    return -0.5 * np.sum(x**2, axis=-1)


def wide(*shape):
    return np.random.default_rng(0).normal(0.5, 1.4, size=shape)


def corrected(draws):
    """Draws from `wide`, weighted to the standard normal."""
    return fire_is.reweight(
        draws,
        standard_normal,
        log_proposal=lambda x: standard_normal((x - 0.5) / 1.4),
        vectorize=True,
        rng=0,
    )


@pytest.fixture(scope="module")
def result():
    x = wide(4, 1500, 3)
    variables = {
        "mu": (("chain", "draw"), x[..., 0]),
        "theta": (("chain", "draw", "site"), x[..., 1:]),
    }
    posterior = xr.Dataset(variables, coords={"site": ["north", "south"]})
    posterior["square"] = posterior["theta"] ** 2
    return corrected(fire_is.as_draws(posterior, params=["mu", "theta"]))


def test_the_container_is_that_of_the_installed_arviz(result):
    assert isinstance(
        result.to_arviz(),
        az.InferenceData if az.__version__.startswith("0.") else xr.DataTree,
    )


def test_summary_shows_the_target_and_not_the_draws(result):
    data = result.to_arviz()
    summary = az.summary(data, round_to="none")
    assert tuple(summary.index) == ("mu", "theta[north]", "theta[south]")
    assert_allclose(summary[["mean", "sd"]], [[0, 1]] * 3, atol=0.05)
    assert_allclose(summary["mean"], result.mean().value, atol=0.02)
    assert_allclose(data["original_draws"]["mu"].mean(), 0.5, atol=0.05)
    # copies do not count as new draws
    assert (summary["ess_bulk"] < 1.2 * result.diagnostics.ess).all()


def test_arviz_plots_the_corrected_posterior(result):
    import matplotlib.pyplot as plt

    plot = az.plot_posterior if az.__version__.startswith("0.") else az.plot_dist
    plot(result.to_arviz(), var_names=["mu"], backend="matplotlib")
    x, density = max(
        (line.get_data() for line in plt.gcf().axes[0].lines),
        key=lambda data: np.size(data[0]),
    )
    plt.close("all")
    assert abs(np.average(x, weights=density)) < 0.05


def test_derived_variables_follow_the_resample(result):
    data = result.to_arviz()
    xr.testing.assert_allclose(
        data["derived"]["square"], data["posterior"]["theta"] ** 2
    )


def test_reading_back_applies_the_weights_once(result, tmp_path):
    data = result.to_arviz()
    data.to_netcdf(str(tmp_path / "result.nc"))
    for draws in (fire_is.as_draws(data), read_draws(tmp_path / "result.nc")):
        assert (draws.names, draws.weights, draws.log_prob) == (
            result.draws.names,
            None,
            None,
        )
        assert_allclose(draws.values.std(axis=0), 1, atol=0.05)
    original = fire_is.as_draws(
        data["original_draws"], weights=data["importance_weights"]["weight"]
    )
    assert_array_equal(original.values, result.draws.values)
    assert_array_equal(original.weights, result.weights)


def test_it_is_repeatable_and_rng_varies_it(result):
    def mu(**options):
        return result.to_arviz(**options)["posterior"]["mu"].values

    assert_array_equal(mu(), mu())
    assert_array_equal(mu(rng=1), mu(rng=1))
    assert not np.array_equal(mu(rng=1), mu(rng=2))


def test_equal_weights_return_each_walkers_own_chain():
    chain = wide(50, 6, 2)
    data = fire_is.reweight(
        chain, np.zeros(300), log_proposal=np.zeros(300), rng=0
    ).to_arviz()
    for group in ("posterior", "original_draws"):
        assert_array_equal(data[group]["x1"], chain[..., 1].T)


def test_each_draw_is_copied_in_proportion_to_its_weight():
    x = wide(700, 1)
    result = corrected(
        fire_is.as_draws([x[:300], x[300:]], weights=np.tile([0, 3], 350))
    )
    data = result.to_arviz()
    copies = (data["posterior"]["x0"].values.ravel() == x).sum(axis=1)
    assert np.abs(copies - 700 * result.weights).max() < 1
    assert not copies[::2].any()
    assert_array_equal(
        data["importance_weights"]["earlier_weight"], result.draws.weights
    )
    assert_array_equal(
        fire_is.as_draws(data["original_draws"]).chain, result.draws.chain
    )


def test_names_that_xarray_cannot_hold_are_changed_and_none_is_lost(tmp_path):
    data = corrected(
        fire_is.as_draws(wide(400, 4), names=["a/b", "a_b", "chain", "draw"])
    ).to_arviz()
    data.to_netcdf(str(tmp_path / "result.nc"))
    assert list(data["posterior"].data_vars) == ["a_b_", "a_b", "chain_", "draw_"]


def test_the_verdict_travels_with_the_posterior(result):
    assert result.to_arviz()["posterior"].attrs["reliable"] == 1
    attrs = corrected(wide(300, 1) + 8).to_arviz()["posterior"].attrs
    assert (attrs["reliable"], bool(attrs["reasons"])) == (0, True)


DAYS = pd.date_range("2031-05-01 06:00", periods=2)


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        pd.Index(DAYS.date),
        pd.interval_range(0, 2),
        pd.Index([("a", 1), ("b", 2)], tupleize_cols=False),
        pd.Index([7, "seven"]),
        pd.Index(["2031-05-01", "2031-05-02"]),
    ],
    ids=lambda labels: type(labels[0]).__name__,
)
def test_labels_and_integers_keep_their_types(labels, tmp_path):
    variables = {"v": (("draw", "t"), wide(50, 2)), "k": ("draw", np.arange(50) % 3)}
    source = xr.Dataset(variables, {"t": labels})
    fire_is.reweight(source, log_factor=np.zeros(50)).save(tmp_path / "result.nc")
    posterior = fire_is.load(tmp_path / "result.nc").to_arviz()["posterior"]
    assert posterior["v"].indexes["t"].tolist() == labels.tolist()
    assert posterior["k"].dtype == source["k"].dtype

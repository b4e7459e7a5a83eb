"""Weights that draws come with are used, or spoken of."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import errors_off, normal, wide_draws

import fire_is
from fire_is._inputs import as_draws, read_draws

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = wide_draws(mean=0, sd=2, n=3000)
LOG_WEIGHTS = normal(1)(X) - normal(0, 2)(X)
WEIGHTS = np.exp(LOG_WEIGHTS) / np.exp(LOG_WEIGHTS).sum()
FRAME = pd.DataFrame(X, columns=["a", "b"])


@pytest.mark.parametrize(
    "name",
    ["weight", "Weights", "sample_weight", "log_weights", "logwt", "importance_weight"],
)
def test_a_column_of_weights_that_is_left_out_is_spoken_of(tmp_path, name):
    option, entries = (
        ("log_weights", LOG_WEIGHTS) if "log" in name else ("weights", WEIGHTS)
    )
    frame = FRAME.assign(**{name: entries})
    frame.to_csv(tmp_path / "chain.csv", index=False)
    dataset = frame.rename_axis("draw").to_xarray()
    readers = [
        lambda **options: as_draws(frame, **options),
        lambda **options: as_draws(frame.to_numpy(), names=list(frame), **options),
        lambda **options: as_draws(dataset, **options),
        lambda **options: as_draws(dataset.set_coords(name), **options),
        lambda **options: read_draws(tmp_path / "chain.csv", **options),
    ]
    for read in readers:
        with pytest.warns(UserWarning, match=f"{option}='{name}'"):
            draws = read(params=["a", "b"])
        assert as_draws(draws) is draws
        draws = read(**{option: name})
        assert draws.names == ("a", "b")
        assert_allclose(draws.weights, WEIGHTS)


def test_columns_that_cannot_be_weights_or_are_declared_parameters_pass_quietly():
    assert as_draws(FRAME.assign(weight=X[:, 0]), params=["a"]).weights is None
    assert as_draws(FRAME.assign(weight=WEIGHTS), params=["weight"]).names == (
        "weight",
    )
    assert as_draws(FRAME.assign(weight=1.0), params=["a"]).weights is None
    assert as_draws(FRAME.assign(birth_weight=WEIGHTS)).weights is None


@pytest.mark.parametrize(
    "source",
    [
        FRAME.assign(**{".log_weight": LOG_WEIGHTS - 900}),
        FRAME.assign(weights=WEIGHTS).set_index("weights", append=True),
    ],
    ids=["R's reserved name", "in the index"],
)
def test_weights_that_can_be_nothing_else_are_used(source):
    draws = as_draws(source)
    assert_allclose(draws.weights, WEIGHTS)
    result = fire_is.reweight(draws, normal()(X), log_proposal=np.zeros(len(X)), rng=0)
    assert errors_off(result.mean(), 0.5, widest=0.1) < 4


def test_log_weights_of_several_files_stay_on_one_scale(tmp_path):
    frame = FRAME.assign(w=LOG_WEIGHTS + 2000)
    frame[:10].to_csv(tmp_path / "run_1.csv", index=False)
    frame[10:].to_csv(tmp_path / "run_2.csv", index=False)
    assert_allclose(read_draws(tmp_path / "run", log_weights="w").weights, WEIGHTS)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"log_weights": [0, np.nan]}, "log_weights is nan at row 1"),
        ({"log_weights": [np.inf, 0]}, "log_weights is inf at row 0"),
        ({"log_weights": [-np.inf, -np.inf]}, "zero"),
        ({"log_weights": [0, 0], "weights": [1, 1]}, "Both"),
    ],
)
def test_bad_log_weights(options, message):
    with pytest.raises(ValueError, match=message):
        as_draws([1, 2], **options)


def test_a_result_is_taken_with_its_weights_and_a_saved_one_is_recognised(tmp_path):
    draws = as_draws(xr.DataArray(X, dims=("draw", "k")), log_prob=normal(0, 2)(X))
    result = fire_is.reweight(
        draws, normal(1)(X), log_proposal="stored", bounds=[(-20, None), None], rng=0
    )
    again = as_draws(result)
    assert_array_equal(again.weights, result.weights)
    assert_array_equal(again.bounds, result.bounds)
    assert again.log_prob is None
    result.save(tmp_path / "result.nc")
    with pytest.raises(ValueError, match=r"result\.nc.*fire_is\.load"):
        read_draws(tmp_path / "result.nc")

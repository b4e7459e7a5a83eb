"""Values with labels are matched to the draws by those, or refused."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from problems import errors_off, normal, run_emcee

import fire_is
from fire_is._inputs import as_bounds, as_draws, read_draws
from fire_is._inputs.align import align_rows
from fire_is._inputs.row_labels import labels_of, with_labels

TABLE = np.random.default_rng(0).normal(size=(3, 12))
LABELLED = xr.DataArray(
    TABLE, {"chain": [7, 2, 4], "draw": 100 + 5 * np.arange(12)}, name="x"
)
FORMS = {
    "as it is": lambda v: v,
    "transposed": lambda v: v.T,
    "chains reordered": lambda v: v.isel(chain=[1, 2, 0]),
    "draws reversed": lambda v: v.isel(draw=slice(None, None, -1)),
    "stacked draw first": lambda v: v.stack(sample=("draw", "chain")),
    "stacked and shuffled": lambda v: v.stack(sample=("chain", "draw"))[
        np.random.default_rng(1).permutation(36)
    ],
    "series": lambda v: v.T.to_series().sample(frac=1, random_state=0),
    "wide frame": lambda v: v.to_series().unstack(),
}


def assert_matched(recorded, draws):
    assert_array_equal(
        align_rows(recorded, draws, "values", scalar=True), draws.values[:, 0]
    )


@settings(derandomize=True, deadline=None, max_examples=80)
@given(
    st.sampled_from(list(FORMS)),
    st.sampled_from(list(FORMS)[:-1]),
    st.integers(0, 4),
    st.integers(1, 3),
)
def test_any_form_of_the_values_fits_any_form_of_the_draws(
    values_form, draws_form, discard, thin
):
    draws = as_draws(FORMS[draws_form](LABELLED), discard=discard, thin=thin)
    assert_matched(FORMS[values_form](LABELLED), as_draws(draws, discard=1))


@pytest.mark.parametrize("form", ["chains reordered", "stacked draw first", "series"])
def test_a_reordered_target_gives_the_right_answer(form):
    x = xr.DataArray(
        np.random.default_rng(0).normal(0, 1.3, (3, 700)),
        {"chain": range(3), "draw": range(700)},
    )
    result = fire_is.reweight(
        x, FORMS[form](-(x**2) / 2), log_proposal=-((x / 1.3) ** 2) / 2, rng=0
    )
    assert errors_off(result.expect(FORMS[form](x**2)), 1, widest=0.1) < 4


@pytest.mark.parametrize(
    "other",
    [
        LABELLED.assign_coords(draw=np.arange(12)),
        LABELLED.assign_coords(chain=[0, 1, 2]),
        LABELLED.isel(chain=0),
    ],
)
def test_values_of_other_draws_are_refused(other):
    with pytest.raises(ValueError, match="no value under the labels"):
        assert_matched(other, as_draws(LABELLED))


def test_an_axis_without_labels_is_counted():
    assert_matched(LABELLED.drop_vars("draw"), as_draws(LABELLED, discard=2, thin=3))
    assert_matched(LABELLED.drop_vars(["chain", "draw"]).T, as_draws(LABELLED))
    assert_matched(LABELLED, as_draws(LABELLED.drop_vars("draw"), thin=2))


@pytest.mark.parametrize(
    "index",
    [
        range(36),
        [f"row {i}" for i in range(36)],
        pd.date_range("2020", periods=36),
        np.arange(36) / 7,
    ],
)
def test_a_series_is_matched_to_a_frames_index(index):
    frame = pd.DataFrame({"x": TABLE.ravel() ** 2}, index=index)
    shuffled = frame.sample(frac=1, random_state=0)
    assert_matched(shuffled["x"], as_draws(frame, discard=3))
    assert_matched(frame["x"], as_draws(shuffled.iloc[:20]))
    assert_array_equal(as_draws(frame, weights=shuffled["x"]).weights, frame["x"])
    assert_array_equal(*as_draws({"x": frame["x"], "again": shuffled["x"]}).values.T)
    with pytest.raises(ValueError, match="labels of 16 of the 36 draws"):
        assert_matched(shuffled["x"].iloc[:20], as_draws(frame))


def test_labels_that_repeat_match_only_in_the_same_order():
    frame = pd.concat([pd.DataFrame({"x": chain}) for chain in TABLE])
    for draws in (as_draws(frame), as_draws(frame, thin=2), as_draws(frame.to_numpy())):
        assert_matched(frame["x"], draws)
    with pytest.raises(ValueError, match="repeat"):
        assert_matched(frame["x"].sort_index(), as_draws(frame))


def test_draws_without_labels_take_only_values_that_are_in_order():
    series = pd.Series(TABLE.ravel())
    assert_matched(series[series > 0], as_draws(series[series > 0].to_numpy()))
    assert_matched(
        LABELLED.sortby("chain").T,
        as_draws(LABELLED.sortby("chain").values[..., None], discard=2),
    )
    for recorded, source in (
        (series[::-1], series.to_numpy()),
        (LABELLED, TABLE[..., None]),
    ):
        with pytest.raises(ValueError, match="out of order"):
            assert_matched(recorded, as_draws(source))


def test_a_samplers_walkers_and_steps_are_its_labels():
    sampler = run_emcee(normal(), TABLE.T[:6, :1], 20, seed=0)
    x = xr.DataArray(
        sampler.get_chain()[..., 0], {"step": range(20), "walker": range(6)}
    )
    draws = as_draws(sampler, thin=5)
    for recorded in (
        x,
        x.T[::-1],
        x[4::5],
        x[2:],
        x[4::5].assign_coords(step=range(4)),
    ):
        assert_matched(recorded, draws)
    with pytest.raises(ValueError, match="no value under the labels"):
        assert_matched(x[::5], draws)


def test_files_keep_the_labels_of_their_chain_columns(tmp_path):
    for number, chain in enumerate(LABELLED):
        chain.to_dataframe().to_csv(tmp_path / f"run_{number}.csv")
    assert_matched(LABELLED.sortby("chain"), read_draws(tmp_path / "run", thin=2))


@settings(derandomize=True, max_examples=200)
@given(
    st.lists(st.integers(-3, 3), min_size=1, max_size=6),
    st.integers(1, 3),
    st.integers(1, 3),
    st.booleans(),
)
def test_labels_come_back_from_json(cycle, repeat, times, as_text):
    labels = np.tile(np.repeat(cycle, repeat), times).astype(str if as_text else int)
    provenance = json.loads(json.dumps(with_labels({}, {"index": labels})))
    assert_array_equal(
        labels_of(fire_is.Draws(labels, (), labels, labels, provenance=provenance))[
            "index"
        ],
        labels,
    )


def test_regular_labels_take_no_room():
    grid = xr.DataArray(
        np.zeros((4, 10_000)), {"chain": range(4), "draw": range(10_000)}
    )
    assert len(json.dumps(as_draws(grid, discard=7, thin=3).provenance)) < 300


def test_the_same_labels_under_another_name_are_not_taken_by_position():
    frame = pd.DataFrame({"x": TABLE.ravel()})
    with pytest.raises(ValueError, match="other names"):
        assert_matched(frame["x"], as_draws(frame[::-1].rename_axis("draw")))


def test_a_table_of_bounds_is_matched_by_name():
    draws = as_draws([[0.5, 5]], names=["a", "b"])
    table = pd.DataFrame({"b": [2, 9], "a": [0, 1]}, index=["low", "high"])
    for bounds in (
        table,
        table.T,
        pd.Series({"b": (2, 9), "a": (0, 1)}),
        pd.DataFrame([[0, 1], [2, 9]]),
    ):
        assert_array_equal(as_bounds(bounds, draws), [[0, 1], [2, 9]])

import json
import pickle
import subprocess
import sys
import tracemalloc
from dataclasses import fields, replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from fire_is._inputs import as_draws


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


@pytest.mark.parametrize(
    "convert",
    [
        np.ndarray.tolist,
        np.asfortranarray,
        lambda x: x.astype(np.float32),
        lambda x: x.astype(np.int16),
    ],
    ids=["list", "fortran", "float32", "integer"],
)
@pytest.mark.parametrize("shape", [(12,), (6, 2), (3, 2, 2), (2, 3, 2)])
def test_any_array_becomes_a_float_table_in_reshape_order(convert, shape):
    source = np.arange(12.0).reshape(shape)
    draws = as_draws(convert(source))
    assert_array_equal(
        draws.values, source.reshape(-1, 1 if len(shape) == 1 else 2), strict=True
    )
    assert draws.values.flags.c_contiguous


@settings(derandomize=True, deadline=None, max_examples=60)
@given(
    st.integers(1, 4),
    st.integers(5, 12),
    st.integers(0, 4),
    st.integers(1, 3),
    st.sampled_from([0, 1]),
)
def test_rows_know_their_chain_and_step_after_discard_and_thin(
    n_chains, n_steps, discard, thin, chain_axis
):
    labels = np.stack(
        np.meshgrid(np.arange(n_chains), np.arange(n_steps), indexing="ij"), axis=-1
    )
    source = labels.swapaxes(0, 1) if chain_axis else labels
    kept = source[discard::thin] if chain_axis else source[:, discard::thin]
    for draws in (
        as_draws(source, discard=discard, thin=thin),
        as_draws(as_draws(source), discard=discard, thin=thin),
    ):
        assert_array_equal(draws.values, kept.reshape(-1, 2))
        assert_array_equal(draws.chain, draws.values[:, 0])
        assert_array_equal(discard + thin * draws.step, draws.values[:, 1])
        assert draws.grid_shape == kept.shape[:2]


def test_chain_axis_overrides_the_longer_axis():
    assert as_draws(normal(3, 10, 2)).chain.max() == 2
    assert as_draws(normal(3, 10, 2), chain_axis=1).chain.max() == 9


def test_chains_of_unequal_length_lose_the_same_share():
    first, second = normal(10, 2), normal(20, 2) + 1
    draws = as_draws([first, second], discard=0.3)
    assert_array_equal(draws.values, np.vstack([first[3:], second[6:]]))
    assert_array_equal(np.bincount(draws.chain), [7, 14])


def test_draws_are_cut_off_from_the_callers_arrays():
    source, weights = normal(5, 2), np.ones(5)
    draws = as_draws(source, weights=weights)
    source[:], weights[:] = 7, 7
    assert_array_equal(draws.values, normal(5, 2))
    assert_array_equal(draws.weights, 1)
    with pytest.raises(ValueError, match="read-only"):
        draws.values[0] = 0


def test_checked_draws_pass_through_and_others_are_checked():
    draws = as_draws(normal(5, 2))
    assert as_draws(draws) is draws
    assert not as_draws(pickle.loads(pickle.dumps(draws))).values.flags.writeable
    with pytest.raises(ValueError, match="disagree in shape"):
        as_draws(replace(draws, weights=np.ones(4)))


@pytest.mark.parametrize(
    "cut", [lambda w: w, np.ravel, lambda w: w[4::2], lambda w: w[4::2].ravel()]
)
def test_weights_align_from_before_or_after_thinning(cut):
    source = np.abs(normal(20, 3, 2))
    draws = as_draws(source, discard=4, thin=2, weights=cut(source[..., 0]))
    assert_array_equal(draws.weights, draws.values[:, 0])


def test_params_orders_the_parameters_and_keeps_the_rest():
    source = normal(6, 3)
    source[2, 1] = np.nan
    draws = as_draws(source, names=["a", "b", "c"], params=["c", 0])
    assert draws.names == ("c", "a")
    assert_array_equal(draws.values, source[:, [2, 0]])
    assert_array_equal(draws.derived["b"], source[:, 1])
    assert_array_equal(
        as_draws(as_draws(source[3:], params=[0]), params=["x1"]).values,
        source[3:, [1]],
    )


def test_bookkeeping_can_be_saved_as_arrays_and_json():
    draws = as_draws(normal(20, 3, 2), discard=np.int64(2), chain_axis=np.int64(1))
    plain = {
        f.name: value
        for f in fields(draws)
        if not isinstance(value := getattr(draws, f.name), np.ndarray)
    }
    assert json.loads(json.dumps(plain))["source_shape"] == [20, 3]


@pytest.mark.parametrize(
    ("source", "options", "error", "message"),
    [
        ([[0, 1], [2, np.nan]], {}, ValueError, "NaN.* row 1, column 1"),
        ([[0, 1], [-np.inf, 0]], {}, ValueError, "-inf at row 1, column 0"),
        (np.ma.masked_equal([1, 2, 3], 2), {}, ValueError, "row 1, column 0"),
        ([], {}, ValueError, "empty"),
        (3.0, {}, ValueError, "shape"),
        (np.ones((2, 2, 2, 2)), {}, ValueError, "shape"),
        ([[1, 2], [3]], {}, ValueError, "same length"),
        ([np.ones((3, 2)), np.ones((4, 3))], {}, ValueError, "same d"),
        ([1j, 2j], {}, TypeError, "real numbers"),
        ([__file__, __file__], {}, TypeError, "read_draws"),
        (["1", "2"], {}, TypeError, "real numbers"),
        (None, {}, TypeError, "NoneType"),
        ("chain.csv", {}, TypeError, "read_draws"),
        ([1, 2], {"discard": 2}, ValueError, "leave no draws"),
        ([1, 2], {"discard": -1}, ValueError, "discard"),
        ([1, 2], {"discard": 1.5}, ValueError, "discard"),
        ([1, 2], {"thin": 0}, ValueError, "thin"),
        ([1, 2], {"thin": 1.5}, TypeError, "thin"),
        ([1, 2], {"chain_axis": 0}, ValueError, "3-D"),
        ([[[1, 2]]], {"chain_axis": 2}, ValueError, "0 or 1"),
        ([[1, 2]], {"names": ["a"]}, ValueError, "1 entries.* 2 columns"),
        ([[1, 2]], {"names": ["a", "a"]}, ValueError, "More than one"),
        ([[1, 2]], {"names": {"a", "b"}}, TypeError, "order"),
        ([[1, 2]], {"params": ["z"]}, ValueError, "x0, x1"),
        ([[1, 2]], {"params": [0, "x0"]}, ValueError, "more than once"),
        ([[1, 2]], {"params": [True, False]}, TypeError, "names or positions"),
        ([1, 2], {"weights": [1, -1]}, ValueError, "row 1"),
        ([1, 2], {"weights": [0, 0]}, ValueError, "zero"),
        ([1, 2], {"weights": [1, 1, 1]}, ValueError, "2 draws"),
        (
            as_draws([1, 2], weights=[1, 2]),
            {"weights": [1, 2]},
            ValueError,
            "already carry",
        ),
    ],
)
def test_bad_input_names_its_cause(source, options, error, message):
    with pytest.raises(error, match=message):
        as_draws(source, **options)


def peak_bytes(call):
    tracemalloc.start()
    try:
        call()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_too_many_numbers_are_refused_unallocated_and_thinning_helps():
    huge = np.broadcast_to(1.0, (10**9, 3))

    def refuse():
        with pytest.raises(ValueError, match="thin=10 "):
            as_draws(huge)

    assert peak_bytes(refuse) < 10**6
    assert as_draws(huge[:, :2], thin=10**9).values.shape == (1, 2)


def test_an_array_is_copied_once():
    source = normal(2000, 10, 20)
    assert peak_bytes(lambda: as_draws(source)) < 1.2 * source.nbytes


def test_arrays_import_no_slow_library():
    code = "import sys, fire_is._inputs as i; i.as_draws([1, 2]); print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout.split()
    assert "numpy" in loaded
    assert not {
        "emcee",
        "arviz",
        "pandas",
        "xarray",
        "h5py",
        "matplotlib",
        "tqdm",
    } & set(loaded)

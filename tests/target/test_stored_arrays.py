"""A checkpoint's arrays come back bit for bit, and repeated numbers cost little."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fire_is._target.stored_arrays import ArrayReader, ArrayWriter


def read_back(*objects):
    reader = ArrayReader()
    return [json.loads(json.dumps(one), object_hook=reader) for one in objects]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 999), st.integers(1, 30), st.booleans(), st.booleans())
def test_any_table_comes_back_bit_for_bit(seed, width, has_ties, is_fortran):
    rng, writer = np.random.default_rng(seed), ArrayWriter(seed)
    rows = rng.normal(size=(90, width))
    if has_ties:
        rows = rng.choice([0.0, -0.0, np.nan, np.inf, 1.0], rows.shape)
    table = rows[rng.integers(90, size=70)]
    table[:, rng.random(width) < 0.3] *= 2
    table[rng.random(70) < 0.2] = rng.normal(size=width)
    table = np.asfortranarray(table) if is_fortran else table
    *_, first, second = read_back(
        writer.numbered(rows[:40]),
        writer.numbered(rows[40:]),
        writer.state({"table": table}),
        writer.state({"tables": [table]}),
    )
    for back in (first["table"], second["tables"][0]):
        assert back.tobytes() == table.tobytes()
        assert np.isfortran(back) == np.isfortran(table)


def test_known_rows_and_arrays_are_not_written_again():
    rows, others = np.random.default_rng(0).normal(size=(2, 100, 200))
    writer, moved = ArrayWriter(0), rows[::-1].copy()
    moved[:, 0] = np.exp(moved[:, 0])
    whole = len(json.dumps(writer.numbered(rows)))
    assert len(json.dumps(writer.state(moved))) < whole / 50
    assert len(json.dumps(writer.state(others))) > 0.99 * whole
    assert len(json.dumps(writer.state(others))) < 100


def test_a_reference_to_a_lost_record_is_noticed():
    rows, writer = np.random.default_rng(0).normal(size=(100, 20)), ArrayWriter(0)
    _, kept = writer.numbered(rows[:50]), writer.numbered(rows[50:])
    with pytest.raises(KeyError):
        read_back(kept, writer.state(rows))

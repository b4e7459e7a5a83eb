"""The result of a sweep: its mixture, its table, its picture and its file."""

import json
import pickle
from datetime import date
from pathlib import Path

import numpy as np
import pytest

import fire_is

SAVED = Path(__file__).parent / "saved"
LABELS = [("wide", 2), 0.5, date(2020, 3, 1)]


def normal(x, centre):
    return -0.5 * np.sum((x - centre) ** 2, axis=-1) + 30 * centre


def family(dimension, **options):
    draws = np.random.default_rng(0).normal(size=(400, dimension))
    cases = {label: {"centre": 2.0 * k} for k, label in enumerate(LABELS)}
    return fire_is.sweep(draws, normal, cases, vectorize=True, rng=0, **options)


@pytest.fixture(scope="module")
def result():
    return family(2)


@pytest.mark.parametrize(
    ("dimension", "options"),
    [
        (2, {}),
        (2, {"max_evaluations": 60}),
        (13, {"gradient": lambda x, centre: centre - x}),
    ],
)
def test_errors_as_changes_of_the_weights_are_the_same_errors(dimension, options):
    own = family(dimension, **options)[0.5]
    h = np.abs(own.draws.values - 2) ** 1.5
    terms = own._estimators.errors.as_changes(own.weights)
    effects = np.vstack([term.changes @ h for term in terms])
    expected = own._estimators.means(h)[1].stderr
    np.testing.assert_allclose(np.linalg.norm(effects, axis=0), expected, rtol=0.02)


def test_the_mixture_has_equal_shares_and_the_errors_of_its_parts(result, tmp_path):
    def h(x):
        return np.abs(x[0] - 1)

    result.pooled().save(tmp_path / "pooled.nc")
    parts = [own.expect(h) for own in result.values()]
    for pooled in (result.pooled(), fire_is.load(tmp_path / "pooled.nc")):
        found = pooled.expect(h)
        assert found.value == pytest.approx(np.mean([own.value for own in parts]))
        scatter = np.linalg.norm([own.error_parts["sampling"] for own in parts]) / 3
        assert found.error_parts["sampling"] == pytest.approx(scatter, rel=0.02)


def test_the_table_keeps_the_labels_and_their_order(result):
    table = result.summary({"sum": lambda x: x[0] + x[1]})
    assert table.index.names == ["case", "parameter"]
    assert list(table.index.get_level_values("case")[::3]) == LABELS
    np.testing.assert_allclose(table.loc[0.5, "shift"], [2, 2, 4], atol=0.1)
    assert "3 cases" in repr(result)
    assert "2020-03-01" in result._repr_html_()
    with pytest.raises(KeyError, match=r"0\.5"):
        result["narrow"]


def test_a_file_and_a_pickle_restore_every_case(result, tmp_path):
    result.save(tmp_path / "sweep.nc")
    for copy in fire_is.load(tmp_path / "sweep.nc"), pickle.loads(pickle.dumps(result)):
        assert list(copy) == LABELS
        assert copy.evaluations == result.evaluations
        np.testing.assert_allclose(
            copy.summary().astype(float), result.summary().astype(float), rtol=1e-5
        )
        assert copy[0.5].source.values.shape == (400, 2)


def test_the_file_of_version_1_still_opens():
    expected = json.loads((SAVED / "sweep_1.json").read_text())
    with pytest.warns(fire_is.UnreliableResultWarning, match="'void'"):
        loaded = fire_is.load(SAVED / "sweep_1.nc")
    assert list(loaded) == [("wide", 2), date(2020, 3, 1), "void"]
    assert loaded.evaluations == expected["evaluations"]
    for name in ("mean", "mean_stderr", "shift"):
        np.testing.assert_allclose(loaded.summary()[name], expected[name], rtol=1e-3)


def test_the_picture_shows_each_case_at_its_median(result):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    (ax,) = fire_is.plot.sweep(result, params=[1])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [0, 2, 4], atol=0.15)
    assert [text.get_text() for text in ax.get_xticklabels()] == list(map(str, LABELS))
    assert len(fire_is.plot.sweep(result)) == 2
    pyplot.close("all")
    with pytest.raises(TypeError, match="WeightedSample"):
        fire_is.plot.sweep(result[0.5])

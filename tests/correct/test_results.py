"""All that a result offers works on new points, or says why it cannot."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray
from numpy.testing import assert_array_equal
from problems import errors_off, normal, wide_draws
from scipy import stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CENTRE = np.array([1.5, -1.0, 0.5])


def target(x):
    return normal(CENTRE)(x), x.sum(axis=-1), x[..., 0] ** 2


@pytest.fixture(scope="module")
def source():
    x = wide_draws(n=1200, d=3).reshape(4, 300, 3)
    variables = {
        "effect": (("chain", "draw", "school"), x[..., :2]),
        "mu": (("chain", "draw"), x[..., 2]),
        "total": (("chain", "draw"), x.sum(axis=-1)),
    }
    draws = fire_is.as_draws(
        xarray.Dataset(variables, {"school": ["Eton", "Rugby"]}),
        params=["effect", "mu"],
    )
    return replace(draws, labels={"mu": r"\mu", "total": r"\Sigma"})


@pytest.fixture(scope="module")
def result(source):
    return fire_is.correct(source, target, vectorize=True, rng=0)


def test_estimates_by_name_function_and_blob(result):
    assert errors_off(result.expect("effect"), CENTRE[:2], widest=0.005) < 4
    assert (
        errors_off(result.expect(lambda x: x[2] > 0), stats.norm.cdf(0.5), widest=0.005)
        < 4
    )
    assert errors_off(result.expect("blobs"), [1, 3.25], widest=0.005) < 4
    assert (
        errors_off(result.quantile(0.9), CENTRE + stats.norm.ppf(0.9), widest=0.03) < 4
    )
    assert result.summary()["sd"].to_numpy() == pytest.approx(1, abs=0.03)
    assert "effect[Rugby]" in result._repr_html_()


def test_the_points_are_new_and_the_source_is_kept(result, source):
    assert_array_equal(result.source.values, source.values)
    assert (result.draws.names, result.draws.labels) == (source.names, {"mu": r"\mu"})
    assert_array_equal(
        result.draws.derived["blobs"][:, 0], result.draws.values.sum(axis=-1)
    )
    assert not result.draws.values.flags.writeable


def test_to_arviz(result):
    data = result.to_arviz()
    assert float(data.posterior["effect"].sel(school="Rugby").mean()) == pytest.approx(
        -1, abs=0.05
    )
    assert data.source_draws["mu"].shape == (4, 300)


def test_a_bayes_factor_against_a_reweighted_result(result, source):
    other = fire_is.reweight(source, lambda x: normal()(x) - 2, vectorize=True, rng=0)
    assert errors_off(fire_is.log_bayes_factor(result, other), 2, widest=0.005) < 4


@pytest.mark.parametrize("way", ["file", "pickle"])
def test_everything_comes_back(result, source, tmp_path, way):
    result.save(tmp_path / "fit.nc")
    back = (
        fire_is.load(tmp_path / "fit.nc")
        if way == "file"
        else pickle.loads(pickle.dumps(result))
    )
    assert repr(back) == repr(result)
    assert back.expect("blobs").stderr == pytest.approx(
        result.expect("blobs").stderr, rel=1e-6
    )
    assert_array_equal(back.source.derived["total"], source.derived["total"])
    assert (back.source.labels, back.draws.variables) == (
        source.labels,
        source.variables,
    )
    with pytest.raises(ValueError, match="old draws"):
        back.expect("total")


def test_a_small_budget_keeps_the_blobs(source):
    result = fire_is.correct(source, target, max_evaluations=200, rng=0)
    assert result.diagnostics.route == "proposal"
    assert np.isfinite(result.expect("blobs").value).all()


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_points_of_a_surrogate_have_no_blobs(source):
    result = fire_is.correct(source, target, max_evaluations=60, rng=0)
    assert result.diagnostics.route == "surrogate"
    with pytest.raises(ValueError, match=r"surrogate.*Raise max_evaluations"):
        result.expect("blobs")


def test_what_belongs_to_the_old_draws_says_how_to_have_it(result, source):
    total = source.derived["total"]
    for h in ("total", ["mu", "total"], total, total.reshape(4, 300)):
        with pytest.raises(
            ValueError, match=r"old draws.*a function that computes it.*blob"
        ):
            result.expect(h)
    with pytest.raises(ValueError, match="no parameter or derived column"):
        result.expect("totel")
    with pytest.raises(ValueError, match=r"no log_ratio.*reweight"):
        result.log_ratio(CENTRE)

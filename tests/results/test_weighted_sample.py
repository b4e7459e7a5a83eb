import dataclasses
import pickle

import numpy as np
import pytest
from problems import errors_off, normal, reweight_by, wide_draws
from scipy import stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def result():
    return reweight_by(
        "probes",
        fire_is.as_draws(wide_draws(), names=["a", "b"]),
        normal([0, 0.5], [1, 0.7]),
    )


def test_a_constant_is_exact_and_a_boolean_is_a_probability(result):
    constant = result.expect(np.full(1500, 7.25))
    assert (constant.value, constant.stderr) == (7.25, 0)
    assert (
        errors_off(
            result.expect(result.draws.values[:, 0] > 1), stats.norm.sf(1), widest=0.02
        )
        < 4
    )


def test_integrands_keep_their_shape(result):
    products = result.expect(lambda x: x[..., :, None] * x[..., None, :])
    assert errors_off(products, [[1, 0], [0, 0.74]], widest=0.005) < 4
    many = np.tile(result.draws.values, 200)
    assert result.expect(many).stderr == pytest.approx(
        np.tile(result.mean().stderr, 200), rel=0.01
    )


def test_the_summary(result):
    table = result.summary()
    assert list(table.index) == ["a", "b"]
    assert table["sd"].to_numpy() == pytest.approx([1, 0.7], abs=0.005)
    assert table["97.5%"].to_numpy() == pytest.approx(
        [1.96, 0.5 + 0.7 * 1.96], abs=0.06
    )


def test_resampling_is_stratified(result):
    resampled = result.resample(100_000, rng=0)
    counts = (resampled[:, :1] == result.draws.values[:50, 0]).sum(axis=0)
    assert np.abs(counts - 100_000 * result.weights[:50]).max() < 2
    assert result.resample(0).shape == (0, 2)


def test_it_is_immutable_and_pickles(result):
    with pytest.raises(ValueError, match="read-only"):
        result.weights[0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.diagnostics = None
    assert np.array_equal(
        pickle.loads(pickle.dumps(result)).mean().stderr, result.mean().stderr
    )


def test_the_repr_gives_the_verdict(result):
    assert "1,500 draws of 2 parameters" in repr(result)
    assert "reliable (route: probes)" in repr(result)


def test_a_printed_table_is_never_cut():
    names = [f"a_rather_long_name_{index}" for index in range(70)]
    wide = fire_is.reweight(
        fire_is.as_draws(wide_draws(n=200, d=70), names=names), log_factor=np.zeros(200)
    )
    for text in (str(wide), str(wide.summary())):
        assert "..." not in text
        assert all(word in text for word in (*names, "sd", "50%"))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda result: result.quantile(95), "between 0 and 1"),
        (lambda result: result.mean().interval(95), "0.95"),
        (lambda result: result.resample(-1), "negative"),
        (lambda result: result.log_ratio(np.zeros((4, 3))), r"\(k, 2\)"),
        (lambda result: result.expect(np.zeros(10)), "1500|1,500"),
        (lambda result: fire_is.log_bayes_factor(result, 1.0), "result_b"),
    ],
)
def test_bad_arguments(result, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(result)


def test_an_integral_that_overflows_says_what_to_use():
    result = reweight_by("values", wide_draws(n=300), lambda x: normal()(x) + 1e4)
    with pytest.raises(ValueError, match="expect"):
        result.integrate(np.ones(300))


def test_intervals_follow_students_t():
    assert fire_is.Estimate(1.0, 2.0, dof=5).interval(0.9) == pytest.approx(
        stats.t.interval(0.9, 5, 1, 2)
    )

"""Quantiles, rows and covariances of whatever `expect` takes; elements of estimates."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis.extra.numpy import basic_indices
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fire_is

COVARIANCE = np.array([[1.0, 0.6, 0.0], [0.6, 2.0, -0.5], [0.0, -0.5, 0.5]])
TARGET = stats.multivariate_normal(cov=COVARIANCE)
LEVELS = np.array([0.05, 0.5, 0.9])


@pytest.fixture(scope="module", params=["correct", "reweight"])
def result(request):
    x = 1.2 * TARGET.rvs(4000, random_state=0)
    return getattr(fire_is, request.param)(
        fire_is.as_draws(x, names=["a", "b", "c"]),
        lambda x: (TARGET.logpdf(x), x[:, 0] + x[:, 1]),
        vectorize=True,
        rng=0,
    )


def assert_near(estimate, truth, most_error):
    assert np.shape(estimate.value) == np.shape(truth)
    assert np.all(np.abs(estimate.value - truth) <= 4.5 * estimate.stderr)
    assert np.max(estimate.stderr) < most_error


def test_quantiles_of_a_function_a_blob_and_an_array(result):
    scores = stats.norm.ppf(LEVELS)
    assert_near(result.quantile(LEVELS, lambda p: np.exp(p["a"])), np.exp(scores), 0.2)
    assert_near(result.quantile(0.9, "blobs"), scores[2] * np.sqrt(4.2), 0.1)
    scales = np.arange(1.0, 9).reshape(2, 4)
    found = result.quantile(LEVELS, lambda x: x[0] * scales)
    assert_near(found, np.multiply.outer(scores, scales), 0.5)


def test_a_parameter_by_name_has_its_own_quantiles(result):
    by_name, among_all = result.quantile(LEVELS, "b"), result.quantile(LEVELS)[:, 1]
    assert_array_equal(by_name.value, among_all.value)
    # The regression behind the errors is in single precision, and takes many at once.
    assert_allclose(by_name.stderr, among_all.stderr, rtol=1e-4)


def test_a_quantile_deep_within_an_atom_is_exact(result):
    found = result.quantile([0.25, 0.5], lambda x: np.round(x[0]))
    assert_array_equal(found.value, [-1, 0])
    assert found.stderr.max() < 0.02
    level = result.weights @ (result.draws.values[:, 0] < 0.5)
    at_a_step = result.quantile(level, lambda x: np.round(x[0]))
    assert at_a_step.stderr > 0.45


def test_derived_rows_follow_the_parameters(result):
    derived = {"squares": lambda x: x[:2] ** 2, "far": lambda x: x[0] > 50}
    table = result.summary(derived)
    assert list(table.index) == ["a", "b", "c", "squares[0]", "squares[1]", "far"]
    assert_allclose(table.iloc[:3], result.summary(), rtol=1e-4, atol=1e-12)
    exact = stats.chi2(1, scale=2)
    row = table.loc["squares[1]", ["mean", "sd", "50%"]]
    assert_allclose(row, [exact.mean(), exact.std(), exact.median()], rtol=0.1)
    assert table.loc["far", "mean_stderr"] == result.expect(derived["far"]).stderr > 0
    assert result.summary("blobs").index[-1] == "blobs"


@pytest.mark.parametrize(
    ("derived", "words"),
    [
        (np.sum, "must map a name"),
        ({0: np.sum}, "must map a name"),
        ({"a": np.sum}, "already a parameter"),
        (["d"], "no parameter or derived column"),
        ({"log": lambda x: np.log(x[0])}, "NaN"),
    ],
)
def test_rows_that_mean_nothing_are_refused(result, derived, words):
    with pytest.raises((TypeError, ValueError), match=words):
        result.summary(derived)


def test_covariances(result):
    found = result.cov()
    assert_near(found, COVARIANCE, 0.02)
    assert_array_equal(found.stderr, found.stderr.T)
    x = result.draws.values
    assert_allclose(found.value, np.cov(x.T, aweights=result.weights, ddof=0))
    assert_near(result.cov(["c", "blobs"]), [[0.5, -0.5], [-0.5, 4.2]], 0.05)
    with pytest.raises(ValueError, match="at most 200 columns"):
        result.cov(lambda x: x[0] * np.ones(201))


def test_print_says_what_the_errors_are(result):
    assert "± is Monte Carlo error" in repr(result)
    assert "± is Monte Carlo error" in result._repr_html_()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(basic_indices((3, 4), allow_newaxis=True))
def test_an_estimate_is_indexed_as_an_array_is(index):
    value = np.arange(12.0).reshape(3, 4)
    parts = {"sampling": 3 * value, "fit": 4 * value}
    found = fire_is.Estimate(value, 5 * value, 7, ("why",), error_parts=parts)[index]
    assert_array_equal(found.value, value[index])
    assert_array_equal(found.stderr, 5 * value[index])
    assert_array_equal(found.error_parts["fit"], 4 * value[index])
    assert np.all(found.dof == 7)
    assert found.reasons == ("why",)


def test_estimates_unpack_and_are_still_numbers_to_numpy():
    first, second = fire_is.Estimate([1.0, 2.0], [0.1, 0.2])
    assert_array_equal(np.array([first, second], float), [1, 2])
    assert np.array([first, second]).shape == (2,)
    with pytest.raises(TypeError, match="one number"):
        first[0]

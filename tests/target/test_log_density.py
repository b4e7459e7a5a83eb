import math
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from fire_is._inputs import as_draws
from fire_is._target import Target, log_values
from fire_is._target import progress as progress_module
from fire_is._target.calling import Calling


def target_of(function, vectorize, dimension=2, progress=None):
    everywhere = np.tile([-np.inf, np.inf], (dimension, 1))
    return Target(function, "log_q", Calling(vectorize, None, progress), everywhere)


def density(*arguments, **options):
    """The values at points that are draws."""
    target = target_of(*arguments, **options)

    def values(points, rows=None):
        return target.at_draws(
            points, np.arange(len(points)) if rows is None else rows
        ).values

    return values


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def bowl(x):
    return -0.5 * np.sum(x**2, axis=-1)


def overwriting(x):
    x **= 2
    return -0.5 * x.sum(axis=-1)


@pytest.mark.parametrize("k", [1, 2, 3, 33, 34])
@pytest.mark.parametrize(
    ("function", "vectorize"),
    [
        (bowl, False),
        (bowl, True),
        (overwriting, False),
        (overwriting, True),
        (lambda x: np.array([bowl(x)]), False),
        (lambda x: bowl(x)[:, None], True),
        (lambda x: bowl(x).tolist(), True),
        (lambda x: (bowl(x), x, "blob"), False),
        (lambda x: (bowl(x), x[:, 0]), True),
        (lambda x: (bowl(x), x[:, 0], x), True),
        (lambda x: [(bowl(point), point[0]) for point in x], True),
    ],
)
def test_forms_of_one_target(function, vectorize, k):
    points, log_q = normal(k, 2), target_of(function, vectorize)
    assert_allclose(log_q(points).values, bowl(normal(k, 2)), strict=True)
    assert_array_equal(points, normal(k, 2))
    assert log_q.evaluations == k


@pytest.mark.parametrize("vectorize", [False, True])
@pytest.mark.parametrize("k", [1, 3, 40])
@pytest.mark.parametrize(
    ("frozen", "d"),
    [
        (stats.norm(), 1),
        (stats.multivariate_normal([0]), 1),
        (stats.multivariate_normal(np.zeros(3)), 3),
    ],
)
def test_scipy_distributions(frozen, d, k, vectorize):
    expected = bowl(normal(k, d)) - d / 2 * math.log(2 * math.pi)
    assert_allclose(
        density(frozen.logpdf, vectorize, d)(normal(k, d)), expected, strict=True
    )


@pytest.mark.filterwarnings("ignore:Conversion of an array:DeprecationWarning")
def test_a_scalar_function_in_one_dimension():
    assert_allclose(
        density(lambda x: -math.cosh(x), False, 1)(normal(4, 1)), -np.cosh(normal(4))
    )


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(1, 40), st.integers(2, 6))
def test_a_one_point_function_never_passes_as_vectorised(k, d):
    with pytest.raises(ValueError, match="pass vectorize=False"):
        density(lambda x: -(x[0] ** 2), True, d)(normal(k, d))


def test_vectorised_batches_are_bounded():
    sizes = []
    density(lambda x: sizes.append(len(x)) or x[:, 0], True)(normal(200_000, 2))
    assert sum(sizes) == 200_000
    assert 1000 < max(sizes) < 5000


def test_spellings_of_log_zero():
    recorded = np.array([-np.inf, -1e300, -1e30, -1e29, -1e28])
    expected = [-np.inf] * 4 + [-1e28]
    assert_array_equal(density(lambda x: x[0], False, 1)(recorded[:, None]), expected)
    assert_array_equal(log_values(recorded, as_draws(normal(5)), "log_q"), expected)
    assert recorded[2] == -1e30


@pytest.mark.filterwarnings("error")
def test_nan_is_undefined_at_new_points_but_a_pole_is_refused():
    assert_array_equal(target_of(np.log, True, 1)([[1.0], [-1.0]]).values, [0, np.nan])
    with pytest.raises(ValueError, match=r"\+inf at the new point \[0\.\]"):
        target_of(lambda x: -np.log(x), True, 1)([[1.0], [0.0]])


@pytest.mark.parametrize("vectorize", [True, False])
def test_an_integrable_singularity_takes_its_value_from_beside_it(vectorize):
    def watson(x):
        return -np.log(1 - np.prod(np.cos(x), axis=-1))

    points = np.array([[1e-9, 1e-9, 1e-9], [1.0, 1.0, 1.0]])
    target = target_of(watson, vectorize, 3)
    values = target(points).values
    assert watson(np.full(3, 1e-5)) < values[0] < np.inf
    assert values[1] == watson(points[1])
    assert target.spent == 4


def fails_at_77(x):
    if np.any(x[..., 0] == 77):
        raise ZeroDivisionError("no good")
    return x[..., 0]


@pytest.mark.parametrize("vectorize", [False, True])
def test_errors_name_the_row(vectorize):
    points, rows = np.arange(200.0).repeat(2).reshape(-1, 2), 1000 + np.arange(200)
    with pytest.raises(
        ValueError, match=r"ZeroDivisionError \(no good\) at row 1077 .*\[77\., 77\.\]"
    ) as caught:
        density(fails_at_77, vectorize)(points, rows)
    assert isinstance(caught.value.__cause__, ZeroDivisionError)
    with pytest.raises(ValueError, match="NaN at row 1077"):
        density(lambda x: np.where(x[..., 0] == 77, np.nan, 0.0), vectorize)(
            points, rows
        )


@pytest.mark.parametrize(
    ("function", "vectorize", "message"),
    [
        (lambda x: x[:, 0], False, "pass vectorize=True"),
        (lambda x: np.sum(x**2), True, "pass vectorize=False"),
        (lambda x: -(x**2), False, "Sum the terms"),
        (lambda x: -(x**2), True, "Sum the terms"),
        (lambda x: None, False, "returned None"),
        (lambda x: None, True, "returned None"),
        (lambda x: 1j, False, "real number"),
    ],
)
def test_wrong_results_name_a_remedy(function, vectorize, message):
    with pytest.raises(ValueError, match=message):
        density(function, vectorize)(normal(10, 2))


def test_a_distribution_instead_of_its_logpdf():
    with pytest.raises(TypeError, match="logpdf"):
        density(stats.norm(), False)
    with pytest.raises(TypeError, match="logpdf"):
        log_values(stats.norm(), as_draws(normal(5)), "log_q")


@pytest.mark.parametrize(
    "form",
    [
        lambda v: v,
        np.ravel,
        np.transpose,
        pd.DataFrame,
        lambda v: pd.Series(v.ravel()),
        lambda v: v[..., None],
    ],
)
def test_recorded_values_align_with_the_rows(form):
    source = normal(7, 3, 2)
    draws = as_draws(source)
    assert_array_equal(
        log_values(form(bowl(source)), draws, "log_q"), bowl(draws.values), strict=True
    )


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0, 1], "3 draws"),
        (np.ones((3, 2)), "shape"),
        (0.0, "shape"),
        ([0, np.nan, 0], "NaN at row 1"),
    ],
)
def test_bad_recorded_values(values, message):
    with pytest.raises(ValueError, match=message):
        log_values(values, as_draws(normal(3, 2)), "log_q")


@pytest.mark.parametrize(
    ("progress", "watched", "long", "shown"),
    [
        (True, False, False, True),
        (None, True, True, True),
        (None, True, False, False),
        (None, False, True, False),
        (False, True, True, False),
    ],
)
def test_when_the_bar_shows(capsys, monkeypatch, progress, watched, long, shown):
    monkeypatch.setattr("sys.stderr.isatty", lambda: watched)
    monkeypatch.setattr(progress_module, "LONG_WORK_SECONDS", 0 if long else math.inf)
    density(bowl, False, progress=progress)(normal(50, 2))
    assert ("50/50" in capsys.readouterr().err) == shown


def test_a_notebook_without_widgets_gets_the_text_bar(capsys, monkeypatch):
    monkeypatch.setitem(
        sys.modules,
        "IPython",
        SimpleNamespace(get_ipython=lambda: SimpleNamespace(kernel=object())),
    )
    monkeypatch.setattr(progress_module, "find_spec", lambda name: None)
    monkeypatch.setattr(progress_module, "LONG_WORK_SECONDS", 0)
    density(bowl, False)(normal(50, 2))
    assert "50/50" in capsys.readouterr().err

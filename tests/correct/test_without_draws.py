"""`sample` starts from a box, a point or a distribution."""

import numpy as np
import pytest
from scipy import special, stats

import fire_is

QUICK = {"vectorize": True, "precision": 0.05, "rng": 0}


def normal_and_gamma(x):
    return stats.norm.logpdf(x[:, 0], 3, 0.5) + stats.gamma.logpdf(x[:, 1], 4)


def assert_near(estimate, truth):
    assert estimate.reliable
    assert (np.abs(estimate.value - truth) < 4.5 * estimate.stderr + 1e-4).all()


@pytest.mark.parametrize(
    ("bounds", "start", "names"),
    [
        ({"a": (-50, 50), "b": (0, 60)}, None, ("a", "b")),
        ([(None, None), (0, None)], [0.0, 1.0], None),
        ([(None, None), (0, None)], stats.multivariate_normal([0, 2], 9), None),
        ({"b": (0, None)}, {"a": stats.norm(0, 10), "b": 1.0}, ("a", "b")),
        ({"a": (None, None), "b": (0, 60)}, {"a": 0.0}, ("a", "b")),
    ],
    ids=["box", "point", "distribution", "mapping", "part"],
)
def test_the_start_does_not_change_the_answer(bounds, start, names):
    result = fire_is.sample(normal_and_gamma, bounds, start, **QUICK)
    assert_near(result.mean(), [3, 4])
    assert_near(result.log_evidence, 0)
    assert names in (None, result.draws.names)


@pytest.mark.parametrize("units", [[1e-10, 1e-9], [1e8, 1e28], [1e-20, 1e20]])
def test_a_point_serves_in_any_units(units, tmp_path):
    calls = []

    def log_target(x):
        calls.append(len(x))
        return stats.norm.logpdf(x / units, 30).sum(1)

    options = QUICK | {"start": [20 * units[0], 0], "checkpoint": tmp_path / "log"}
    result = fire_is.sample(log_target, **options)
    assert result.diagnostics.evaluations == sum(calls) < 3000
    assert result.mean().value / units == pytest.approx(30, abs=0.05)
    assert_near(result.log_evidence, np.log(units).sum())
    assert np.array_equal(fire_is.sample(log_target, **options).weights, result.weights)


def test_a_point_between_walls_that_only_the_target_knows():
    def log_target(x):
        is_inside = (np.abs(x - 0.5) < 0.3).all(1)
        return np.where(is_inside, stats.norm.logpdf(x, 0.5, 0.05).sum(1), -np.inf)

    assert_near(fire_is.sample(log_target, start=[0.45] * 8, **QUICK).log_evidence, 0)


def test_far_modes_in_the_box_are_weighed():
    def two_peaks(x):
        each = [stats.norm.logpdf(x, centre, 0.2).sum(1) for centre in (-6, 5)]
        return special.logsumexp(each, axis=0, b=[[0.3], [0.7]])

    result = fire_is.sample(two_peaks, [(-10, 10)] * 2, **QUICK)
    assert_near(result.expect(lambda x: x[:, 0] > 0), 0.7)


@pytest.mark.parametrize(
    ("bounds", "start", "words"),
    [
        (None, None, "Pass finite bounds"),
        ({"a": (0, 1), "b": (0, None)}, None, "bounds of 'b' are open"),
        ([(0, 1), (2, 1)], None, "bounds"),
        ([(0, 1)] * 2, [0.5, 1.0], "not strictly within"),
        ([(0, 1)] * 2, [0.5], "start has length 1"),
        ([(50, 60)] * 2, [stats.norm()] * 2, "Only 0 of 4,000"),
        (np.array([1.0, 2.0, 3.0]), None, "as start="),
        ({"a": stats.norm(), "b": (0, 1)}, None, "as start="),
        (None, [np.nan, 1.0], "finite number"),
        (None, np.ones((8, 2)), "must be one point"),
        (None, [stats.poisson(3), 1.0], "continuous"),
        (None, [stats.norm, 1.0], "whole family"),
    ],
)
def test_a_start_that_cannot_serve_is_refused(bounds, start, words):
    with pytest.raises((TypeError, ValueError), match=words):
        fire_is.sample(normal_and_gamma, bounds, start, **QUICK)


def test_draws_in_place_of_the_target_are_sent_to_correct():
    with pytest.raises(TypeError, match=r"fire_is\.correct"):
        fire_is.sample(np.ones((100, 2)), normal_and_gamma)

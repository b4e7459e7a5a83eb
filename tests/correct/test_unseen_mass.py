"""Targets with one peak, and with mass beside it that the draws never met."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fire_is
from fire_is._adapt.flows import loop
from fire_is._adapt.search.profile import complement


def scale_mixture(d, share, width, k=2):
    """A unit normal, and a `share` with another width on k axes that slant."""
    turn = stats.ortho_group.rvs(d, random_state=0)
    widths = np.array([np.ones(d), np.r_[np.full(k, width), np.ones(d - k)]])

    def terms(x):
        z = (x @ turn)[:, None]
        return stats.norm.logpdf(z, 0, widths).sum(2) + np.log([1 - share, share])

    def gradient(x):
        return -(x @ turn * (special.softmax(terms(x), axis=1) @ widths**-2)) @ turn.T

    return lambda x: special.logsumexp(terms(x), axis=1), gradient, turn[:, 0]


def corrected(target, d, **options):
    draws = np.random.default_rng(0).normal(size=(2000, d))
    return fire_is.correct(draws, target, vectorize=True, rng=0, **options)


@pytest.mark.parametrize(
    ("d", "share", "width"), [(4, 0.3, 0.01), (4, 0.1, 20), (14, 0.1, 20)]
)
def test_a_spike_or_a_skirt_counts_in_the_answer(d, share, width):
    target, gradient, axis = scale_mixture(d, share, width, k=3)
    result = corrected(target, d, gradient=gradient if d > 12 else None)
    inside = result.expect(np.abs(result.draws.values @ axis) < 0.5)
    exact = np.dot([1 - share, share], 2 * special.ndtr(0.5 / np.r_[1, width]) - 1)
    assert result.log_evidence.reliable
    assert abs(result.log_evidence.value) < 4 * result.log_evidence.stderr + 0.01
    assert abs(inside.value - exact) < 4 * inside.stderr + 0.005


def test_without_the_search_the_spike_is_missed(monkeypatch):
    monkeypatch.setattr(loop, "is_profile_due", lambda state: False)
    monkeypatch.setattr(loop, "is_search_due", lambda state: False)
    result = corrected(scale_mixture(4, 0.3, 0.001, k=4)[0], 4)
    assert result.log_evidence.value == pytest.approx(np.log(0.7), abs=0.02)


def test_chains_that_cannot_hand_over_are_flagged():
    target, gradient, _ = scale_mixture(60, 0.3, 0.01, k=3)
    with pytest.warns(fire_is.UnreliableResultWarning, match="A search found"):
        result = corrected(target, 60, gradient=gradient)
    assert not result.mean().reliable


def test_a_direction_that_levels_off_for_ever_is_flagged():
    def target(x):
        return np.logaddexp(-(x[:, 0] ** 2) / 2, -9) - x[:, 1] ** 2 / 2

    with pytest.warns(fire_is.UnreliableResultWarning, match="x0"):
        corrected(target, 2, max_evaluations=5000)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_a_thin_arm_on_a_small_budget_is_found_or_flagged():
    """The first parameter has a long left tail, along which the others bend."""
    first = stats.loggamma(0.4)

    def target(x):
        bend = np.logaddexp(0, -3 * x[:, :1] - 3)
        return first.logpdf(x[:, 0]) + stats.norm.logpdf(x[:, 1:], bend, 0.3).sum(1)

    draws = np.random.default_rng(0).normal(0, [0.5, 0.3, 0.3, 0.3], (2000, 4))
    result = fire_is.correct(draws, target, vectorize=True, max_evaluations=2000, rng=0)
    mean = result.mean()[0]
    assert not mean.reliable or abs(mean.value - first.mean()) < 4 * mean.stderr


def test_an_easy_target_stays_cheap():
    points = []

    def target(x):
        points.append(len(x))
        return -0.5 * np.sum((x - 0.5) ** 2, axis=1)

    result = corrected(target, 6)
    assert result.diagnostics.reliable
    assert sum(points) - len(result.weights) < 0.15 * sum(points)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 8), st.integers(0, 1000))
def test_a_complement_is_an_orthonormal_basis_across_its_vector(k, seed):
    vector = np.random.default_rng(seed).normal(size=k)
    across = complement(vector)
    assert np.allclose(across.T @ across, np.eye(k - 1))
    assert np.allclose(vector @ across, 0)

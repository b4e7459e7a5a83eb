"""Modes far from the draws: in the box, along a ring, and with labels swapped."""

from itertools import permutations
from math import factorial

import numpy as np
import pytest
from scipy import special, stats

import fire_is


def peaks(centres, sd, shares=None):
    """A normalised mixture's log density, and its gradient."""
    shares = np.full(len(centres), 1 / len(centres)) if shares is None else shares

    def terms(x):
        return stats.norm.logpdf(x[:, None], centres, sd).sum(axis=2) + np.log(shares)

    def gradient(x):
        return (special.softmax(terms(x), axis=1) @ centres - x) / sd**2

    return lambda x: special.logsumexp(terms(x), axis=1), gradient


def near(centre, sd):
    return np.random.default_rng(0).normal(centre, sd, (2000, len(centre)))


def two_in_a_box(d, **options):
    centres = np.array([np.full(d, -5.0), np.linspace(2, 7, d)])
    target, gradient = peaks(centres, 0.1, [0.3, 0.7])
    options = {"bounds": [(-10, 10)] * d, "vectorize": True, "rng": 0} | options
    if options.pop("has_gradient", False):
        options["gradient"] = gradient
    return near(centres[0], 0.12), target, options


@pytest.mark.parametrize(
    ("d", "options"),
    [(2, {}), (8, {}), (3, {"max_evaluations": 1000}), (14, {"has_gradient": True})],
)
def test_the_whole_box_is_searched(d, options):
    draws, target, options = two_in_a_box(d, **options)
    result = fire_is.correct(draws, target, **options)
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)
    assert result.weights @ (result.draws.values[:, 0] > 0) == pytest.approx(
        0.7, abs=0.01
    )


@pytest.mark.parametrize(("d", "has_gradient"), [(3, False), (14, True)])
def test_restarts_find_a_mode_without_bounds(d, has_gradient):
    centres = np.full((2, d), 10.0)
    centres[1, :2] += [1.2, -1.6]
    target, gradient = peaks(centres, 0.1, [0.3, 0.7])
    options = {"gradient": gradient if has_gradient else None, "vectorize": True}
    result = fire_is.correct(near(centres[0], 0.1), target, rng=0, **options)
    assert result.log_evidence.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)


def test_a_mode_far_beyond_every_start_is_missed():
    centres = np.array([[10.0, 10], [1000, 10]])
    target = peaks(centres, 0.1, [0.3, 0.7])[0]
    result = fire_is.correct(near(centres[0], 0.1), target, vectorize=True, rng=0)
    assert result.log_evidence.value == pytest.approx(np.log(0.3), abs=0.01)


def test_a_change_of_sign_is_not_taken_for_swapped_labels():
    centre = np.r_[5, np.linspace(-3, 3, 14)]
    target, gradient = peaks(np.array([centre, -centre]), 0.1, [0.8, 0.2])
    result = fire_is.correct(
        near(centre, 0.1), target, gradient=gradient, vectorize=True, rng=0
    )
    assert result.log_evidence.reliable
    assert result.mean().value[0] == pytest.approx(3, abs=0.05)


def test_reweight_is_flagged_by_a_mode_in_the_box():
    draws, target, options = two_in_a_box(3)
    with pytest.warns(fire_is.UnreliableResultWarning, match="where no draw went"):
        fire_is.reweight(draws, target, **options)


def test_many_chains_are_flagged_by_a_mode_that_they_cannot_weigh():
    draws, target, options = two_in_a_box(80, has_gradient=True)
    with pytest.warns(fire_is.UnreliableResultWarning, match="a mode"):
        fire_is.correct(draws, target, **options)


def test_a_target_may_fail_far_from_its_mass():
    def fragile(x):
        if np.abs(x).max() > 30:
            raise RuntimeError("The solver did not converge.")
        return stats.norm.logpdf(x).sum()

    result = fire_is.correct(
        near(np.zeros(2), 1), fragile, bounds=[(-99, 99)] * 2, rng=0
    )
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)


def test_both_spots_on_the_draws_ring_are_found():
    rng = np.random.default_rng(0)
    ring = rng.normal(5, 0.05, 3000) * np.exp(1j * rng.uniform(0, 7, 3000))
    target = peaks(np.array([[3, 4], [3, -4]]), 0.03)[0]
    result = fire_is.correct(np.c_[ring.real, ring.imag], target, vectorize=True, rng=0)
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)


def labelled(k, extra=0):
    """Each of k labels has a place and a width. It is fitted under one labelling."""
    places, widths = 3.0 * np.arange(k) - 2, 1 + 0.2 * np.arange(k)
    orders = np.array([*permutations(range(k))])
    centres = np.hstack(
        [places[orders], widths[orders], np.zeros((len(orders), extra))]
    )
    return near(centres[0], 0.1), *peaks(centres, 0.1)


@pytest.mark.parametrize("k", [2, 3])
def test_every_order_of_a_few_labels_is_found(k):
    result = fire_is.correct(*labelled(k)[:2], vectorize=True, rng=0)
    assert result.log_evidence.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize(("k", "extra"), [(4, 0), (3, 20)])
def test_other_label_switching_flags_the_evidence_with_its_factor(k, extra):
    draws, target, gradient = labelled(k, extra)
    with pytest.warns(
        fire_is.UnreliableResultWarning, match=f"factor of {factorial(k)}"
    ):
        result = fire_is.correct(
            draws, target, gradient=gradient, vectorize=True, rng=0
        )
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(-np.log(factorial(k)), abs=0.05)

"""Readings at points that are already even."""

import numpy as np
import pytest
from scipy.stats import qmc

import fire_is
from fire_is._integrate.even_designs import is_even_design

LINE = np.linspace(0, 1, 1024)


@pytest.mark.parametrize(
    ("x", "is_even"),
    [
        (qmc.Sobol(8, rng=0).random(1024), True),
        (qmc.Halton(5, rng=0).random(1000), True),
        (qmc.LatinHypercube(5, rng=0).random(1000), False),
        (np.random.default_rng(0).random((1000, 1)), False),
        (np.column_stack([LINE, LINE]), False),
    ],
)
def test_only_an_even_design_is_taken_for_one(x, is_even):
    assert is_even_design(x) == is_even


def test_the_plain_mean_is_kept_where_it_beats_the_fit():
    x = qmc.Sobol(6, rng=0).random(512)
    readings = np.abs(x - 0.3).sum(axis=1)
    found = fire_is.integrate(readings, 2 * x, [(0, 2)] * 6, rng=0)
    assert found.value == pytest.approx(64 * readings.mean(), rel=1e-12)
    assert abs(found.value - 64 * 6 * 0.29) < 3 * found.stderr


def test_the_fit_is_kept_where_it_beats_the_plain_mean():
    x = qmc.Sobol(2, rng=0).random(256)
    readings, exact = np.exp(x.sum(axis=1)), (np.e - 1) ** 2
    found = fire_is.integrate(readings, x, [(0, 1)] * 2, rng=0)
    assert abs(found.value - exact) < 1e-5

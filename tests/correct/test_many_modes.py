"""Targets with more heavy modes than one set of starts finds."""

import numpy as np
import pytest
from scipy.special import logsumexp

import fire_is

BOX = [(0, 1)] * 2


def egg_box(waves):
    """Return Feroz and Hobson's egg box, and its log evidence by the midpoint rule."""

    def log_target(x):
        return (2 + np.cos(waves * np.pi * x).prod(axis=-1)) ** 5

    axis = (np.arange(1000) + 0.5) / 1000
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    return log_target, logsumexp(log_target(grid)) - 2 * np.log(len(axis))


@pytest.mark.parametrize("has_draws", [False, True])
def test_all_eighteen_modes_of_the_egg_box_are_found(has_draws):
    log_target, exact = egg_box(5)
    options = {"bounds": BOX, "vectorize": True, "rng": 0}
    if has_draws:
        of_one_mode = np.random.default_rng(0).normal(0.4, 0.003, (2000, 2))
        result = fire_is.correct(of_one_mode, log_target, **options)
    else:
        result = fire_is.sample(log_target, **options)
    assert result.log_evidence.reliable
    assert result.log_evidence.value == pytest.approx(exact, abs=0.005)


def test_more_modes_than_can_have_flows_are_flagged():
    of_one_mode = np.random.default_rng(0).normal(4 / 9, 0.002, (2000, 2))
    with pytest.warns(fire_is.UnreliableResultWarning, match="a mode that"):
        fire_is.correct(of_one_mode, egg_box(9)[0], bounds=BOX, vectorize=True, rng=0)

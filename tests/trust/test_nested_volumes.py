"""Known ratios inherit the noise of a nested run's volumes."""

import numpy as np
import pytest
from scipy import stats

import fire_is

D = 16
LIVE = 100


def nested_run(seed):
    """Exact nested sampling of a standard normal under a uniform prior on a ball."""
    rng = np.random.default_rng(seed)
    steps = np.arange(26 * LIVE)
    radii = 9 * np.exp(-np.cumsum(rng.exponential(1 / LIVE, len(steps))) / D)
    points = radii[:, None] * stats.uniform_direction(D).rvs(len(steps), rng)
    return points, -(radii**2) / 2 - steps / LIVE


def scores(shuffle):
    """Of E|x|² and log Z, in each of 40 runs, for a target that is 5% narrower."""
    found = []
    for seed in range(40):
        points, log_weights = nested_run(seed)
        rows = np.arange(len(points))
        if shuffle:
            np.random.default_rng(seed).shuffle(rows)
        draws = fire_is.as_draws(points[rows], log_weights=log_weights[rows])
        squares = np.sum(draws.values**2, axis=1)
        result = fire_is.reweight(draws, log_factor=-0.05 * squares)
        estimates = result.expect(squares), result.log_evidence
        truths = D / 1.1, -D / 2 * np.log(1.1)
        pairs = zip(estimates, truths, strict=True)
        found.append([(e.value - truth) / e.stderr for e, truth in pairs])
    return np.sqrt(np.mean(np.square(found), axis=0))


def test_errors_count_the_volumes():
    assert scores(shuffle=False) == pytest.approx(0.95, abs=0.4)


def test_rows_out_of_order_hide_them():
    assert scores(shuffle=True).min() > 1.5

"""The fitted proposal flatters the draws that it was fitted to, by a known amount."""

import numpy as np
import pytest
from problems import wide_draws

from fire_is._engine.fitted_proposal import fit_to_rows
from fire_is._numerics.rows import collapse

SIZE = 1500
D = 24


def test_optimism_is_the_gap_to_new_points():
    draws = wide_draws(0, SIZE, D)
    rows = collapse(draws, None, np.zeros(SIZE, int), np.arange(SIZE))
    bounds = np.tile([-np.inf, np.inf], (D, 1))
    proposal = fit_to_rows(rows, bounds, np.random.default_rng(0))

    def gain_over_truth(x):
        truth = -0.5 * np.sum(((x - 0.3) / 1.3) ** 2, axis=1)
        return -np.mean(proposal.locate(x, truth).log_ratio)

    gap = gain_over_truth(draws) - gain_over_truth(wide_draws(1, 20_000, D))
    assert proposal.optimism == pytest.approx(gap, rel=0.3)

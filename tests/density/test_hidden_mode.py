"""A second mode shows in the values at the draws long before they rise toward it."""

import numpy as np
import pytest
from problems import normal, reweight_by, wide_draws

import fire_is

DRAWS = wide_draws(n=2000, d=8, mean=0, sd=1)
FAR = np.full(8, 5.5 / np.sqrt(8))


def two_modes(x):
    return np.logaddexp(np.log(0.6) + normal()(x), np.log(0.4) + normal(FAR)(x))


@pytest.mark.parametrize("route", ["values", "known"])
def test_the_tail_of_a_mode_gives_its_mass(route):
    known = {"log_proposal": normal()(DRAWS)} if route == "known" else {}
    with pytest.warns(fire_is.UnreliableResultWarning, match="where no draw went"):
        result = fire_is.reweight(DRAWS, two_modes(DRAWS), rng=0, **known)
    assert result.diagnostics.mass_beyond_reach == pytest.approx(0.4, abs=0.1)
    # The error bar may be vast, but the value lacks no more than the mode's mass.
    evidence = result.log_evidence
    assert abs(evidence.value) < min(3 * evidence.stderr, 0.7)


@pytest.mark.filterwarnings("error")
def test_a_skewed_tail_is_no_mode():
    def skewed(x):
        return normal()(x[:, 1:]) - 2 * x[:, 0] - 4 * np.exp(-x[:, 0] / 2)

    draws = DRAWS.copy()
    draws[:, 0] = -2 * np.log(np.random.default_rng(1).gamma(4, 1 / 4, len(draws)))
    result = reweight_by("values", draws, skewed)
    assert result.diagnostics.mass_beyond_reach < 0.01

"""From values alone, targets that no mixture follows in ten dimensions."""

import numpy as np
import pytest
from problems import errors_off
from scipy import stats

import fire_is

D = 10
ROTATION = stats.ortho_group.rvs(D, random_state=0)


def draws_and_values(law, seed):
    """Independent columns of this law, turned so that none lies along an axis."""
    columns = law.rvs((2500, D), random_state=seed)
    return columns @ ROTATION, law.logpdf(columns).sum(axis=1)


@pytest.mark.filterwarnings("error")
def test_skew_along_oblique_axes():
    law = stats.gumbel_r()
    result = fire_is.reweight(*draws_and_values(law, 0), rng=0)
    assert errors_off(result.log_evidence, 0, widest=0.01) < 3.5
    assert result.log_evidence.stderr < 0.03
    assert errors_off(result.mean(), np.full(D, law.mean()) @ ROTATION, widest=0.02) < 4


def test_flows_do_not_explain_away_a_missing_parameter():
    draws, values = draws_and_values(stats.gumbel_r(), 1)
    values = values + stats.norm.logpdf(stats.norm.rvs(size=2500, random_state=2))
    with pytest.warns(fire_is.UnreliableResultWarning, match="left out"):
        fire_is.reweight(draws, values, rng=0)

"""From values alone, targets that no mixture follows in ten dimensions."""

from dataclasses import replace

import numpy as np
import pytest
from problems import errors_off
from scipy import stats

import fire_is
from fire_is._engine.flow_surrogate import _refined
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.losses import Divergence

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
    assert errors_off(result.log_evidence, 0) < 3.5
    assert result.log_evidence.stderr < 0.03
    assert errors_off(result.mean(), np.full(D, law.mean()) @ ROTATION) < 4


def test_flows_do_not_explain_away_a_missing_parameter():
    draws, values = draws_and_values(stats.gumbel_r(), 1)
    values = values + stats.norm.logpdf(stats.norm.rvs(size=2500, random_state=2))
    with pytest.warns(fire_is.UnreliableResultWarning, match="left out"):
        fire_is.reweight(draws, values, rng=0)


def test_a_mode_that_holds_no_point_is_dropped():
    x = np.random.default_rng(0).normal(size=(200, 2))
    log_q = -0.5 * np.sum(x**2, axis=1)
    loss = Divergence(x, log_q, log_q, np.zeros(200), np.arange(200), power=0.1)
    flow = Flow.gaussian(x, np.full(200, 1 / 200), np.tile([-np.inf, np.inf], (2, 1)))
    modes = [Fit.starting_at(flow.centred_at(np.full(2, 1e5))), Fit.starting_at(flow)]
    modes[0] = replace(modes[0], log_mass=-1e90)
    with np.errstate(all="ignore"):
        (fit,) = _refined(modes, loss)
    assert fit.log_mass == pytest.approx(np.log(2 * np.pi), abs=0.01)

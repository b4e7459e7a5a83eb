"""Integrals and probabilities under a model, whose functions take its variables."""

import numpy as np
import pytest
from scipy import stats

import fire_is

pm = pytest.importorskip("pymc")
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        rate = pm.Gamma("rate", 3, 1)
        pm.Normal("noise", shape=2)
        pm.Deterministic("wait", 1 / rate)
        pm.Poisson("count", rate, observed=[4, 5])
    return model


POSTERIOR = stats.gamma(12, scale=1 / 3)


def assert_close(found, exact, rtol):
    assert found.reliable
    assert np.all(np.abs(found.value - exact) <= 4 * found.stderr)
    assert np.all(found.stderr <= rtol * np.abs(found.value))


def test_a_rare_event_by_name_without_draws(model):
    calls = []

    def margin(p):
        calls.append(np.size(p["rate"]))
        return p["rate"] - 14

    found = fire_is.probability(margin, log_target=model, max_evaluations=8000, rng=0)
    assert_close(found, POSTERIOR.sf(14), 0.02)
    assert sum(calls) <= 8000


def test_the_mean_of_a_deterministic_variable(model):
    found = fire_is.integrate("wait", log_target=model, average=True, rng=0)
    assert_close(found, 3 / 11, 1e-3)


def test_a_function_of_one_point_from_a_result(model):
    def h(p):
        return float(p["noise"] @ p["noise"]) * float(p["rate"])

    fit = fire_is.sample(model, rng=0)
    found = fire_is.integrate(h, fit, log_target=model, average=True, rtol=0.01, rng=0)
    assert_close(found, 2 * POSTERIOR.mean(), 0.01)

"""`lfo` of PyMC and NumPyro models, whose refits have gradients."""

import numpy as np
import pytest
from exact_forecasts import DESIGN, PRIOR_SD, Y, assert_exact, draws_of

import fire_is


@pytest.mark.slow
def test_a_pymc_series_keeps_its_labels_and_goes_into_compare():
    pm, az = pytest.importorskip("pymc"), pytest.importorskip("arviz")
    with pm.Model(coords={"year": 1990 + np.arange(len(Y))}) as model:
        beta = pm.Normal("beta", 0, PRIOR_SD, shape=2)
        pm.Normal("y", DESIGN @ beta, 1, observed=Y, dims="year")
    draws = fire_is.as_draws(draws_of(), names=["beta[0]", "beta[1]"])
    result = fire_is.lfo(draws, model, first=5, ahead=2, rng=0)
    assert_exact(result, 5, 2)
    assert result.labels[0] == 1995
    table = az.compare({"a": result.to_arviz(), "b": result.to_arviz()})
    assert table["elpd_diff"].abs().max() == 0


@pytest.mark.slow
def test_a_numpyro_table_has_a_step_for_each_row():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        beta = numpyro.sample("beta", dist.Normal(0, PRIOR_SD).expand([2]))
        numpyro.sample("y", dist.Normal((DESIGN @ beta)[:, None], 1), obs=Y[:, None])

    draws = fire_is.as_draws(draws_of(), names=["beta[0]", "beta[1]"])
    assert_exact(fire_is.lfo(draws, fire_is.from_numpyro(model), first=3, rng=0), 3, 1)

"""A Bambi model as the target, against Bambi's own draws and log likelihood."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fire_is
from fire_is._target.models import as_model

bmb = pytest.importorskip("bambi")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {
            "x": rng.normal(8, 2, 48),
            "kind": list("uvw") * 16,
            "g": np.repeat(list("abcdef"), 8),
        }
    )
    data["y"] = 0.5 * data["x"] + np.repeat(rng.normal(size=6), 8) + rng.normal(size=48)
    model = bmb.Model("y ~ x + kind + (1|g)", data)
    return model, model.fit(
        500, 400, chains=2, cores=1, random_seed=0, progressbar=False
    )


def test_its_variables_are_those_that_bambi_reports(fit):
    model, idata = fit
    adapter = as_model(model)
    values = {name: idata.posterior[name].values[0, :5] for name in adapter.free}
    u = adapter.unconstrain(values)
    theirs = model.compute_log_likelihood(idata, inplace=False).log_likelihood["y"]
    assert_allclose(adapter.terms(u, "y")[1], theirs.values[0, :5])
    assert_allclose(
        adapter.log_density(u),
        idata.sample_stats["lp" if "lp" in idata.sample_stats else "logp"].values[
            0, :5
        ],
    )
    for name, own in values.items():
        assert_allclose(adapter.constrain(u)[name], own)


def test_loo_agrees_with_arviz(fit):
    az = pytest.importorskip("arviz")
    model, idata = fit
    theirs = az.loo(model.compute_log_likelihood(idata, inplace=False))
    assert fire_is.loo(idata, model, rng=0).elpd.value == pytest.approx(
        theirs.elpd, abs=0.7
    )


def test_its_pymc_model_gets_a_notice(fit):
    with pytest.warns(UserWarning, match="Pass the Bambi model itself"):
        as_model(fit[0].backend.model)

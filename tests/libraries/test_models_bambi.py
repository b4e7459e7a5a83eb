"""A Bambi model as the target, against Bambi's own draws and log likelihood."""

import exact_forecasts
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import fire_is
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, pose
from fire_is._target.models.pymc import PyMCModel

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


@pytest.mark.slow
def test_lfo_of_groups_that_arrive_one_by_one():
    data = pd.DataFrame({"y": exact_forecasts.Y, "g": exact_forecasts.TIMES // 10})
    nearly_three = bmb.Prior("Uniform", lower=2.999, upper=3.001)
    priors = {"sigma": 1.0, "1|g": bmb.Prior("Normal", mu=0, sigma=nearly_three)}
    model = bmb.Model("y ~ 0 + (1|g)", data, priors=priors)
    start = fire_is.sample(model, rng=0)
    cv = fire_is.lfo(start, model, first=5, groups=data.index, rng=0)
    covariance = np.eye(30) + 9 * np.equal.outer(*[data["g"].to_numpy()] * 2)
    exact_forecasts.assert_exact(cv, 5, 1, covariance)


def test_its_pymc_model_gets_a_notice(fit):
    with pytest.warns(UserWarning, match="Pass the Bambi model itself"):
        as_model(fit[0].backend.model)


def test_a_new_prior_means_what_it_does_in_bambi(fit):
    model, _ = fit
    priors = {
        "Intercept": bmb.Prior("Normal", mu=4, sigma=0.5),
        "sigma": bmb.Prior("Exponential", lam=2),
    }
    theirs = as_model(bmb.Model(model.formula, model.data, priors=priors))
    case = as_model(model).with_case(
        Intercept=stats.norm(4, 0.5), sigma=stats.expon(scale=0.5)
    )
    u = np.random.default_rng(0).normal(size=(5, case.dimension))
    for ours, expected in zip(
        case.with_gradient(u), theirs.with_gradient(u), strict=True
    ):
        assert_allclose(ours, expected, rtol=1e-6)
    with pytest.raises(ValueError, match="Give the scale one"):
        case.with_case(**{"1|g": stats.norm()})
    with pytest.raises(ValueError, match="a Bambi model of each case"):
        case.with_case(x=np.zeros(48))


def test_the_results_are_in_bambis_terms(fit):
    model, idata = fit
    result = fire_is.correct(idata, model, rng=0)
    for name in ("Intercept", "kind", "1|g"):
        theirs = idata.posterior[name]
        gaps = result.expect(name).value - theirs.mean(("chain", "draw"))
        assert (abs(gaps) < 0.3 * theirs.std(("chain", "draw"))).all()
    assert {"kind[v]", "1|g[a]"} <= set(result.summary().index)


def test_a_categorical_response_with_group_slopes(fit):
    """Bambi's own step after sampling must give the variables that we report."""
    az = pytest.importorskip("arviz")
    model = bmb.Model("kind ~ x + (x|g)", fit[0].data, family="categorical")
    model.set_alias({"x": "slope"})
    model.build()
    adapter, inner = as_model(model), model.backend.model
    u = np.random.default_rng(0).normal(size=(4, adapter.dimension))
    sampled = PyMCModel(inner).constrain(u)
    names = [*adapter.free, *adapter.deterministic]
    idata = az.from_dict(
        {"posterior": {name: sampled[name][None] for name in names}},
        coords={dim: list(labels) for dim, labels in inner.coords.items()},
        dims={name: list(inner.named_vars_to_dims[name]) for name in names},
    )
    reported = model.backend._clean_results(idata, True, False)
    assert_allclose(
        pose(fire_is.as_draws(reported), model, None, Calling()).draws.values, u
    )
    for name, ours in adapter.constrain(u).items():
        if name in reported.posterior:
            assert_allclose(ours, reported.posterior[name].values[0])

"""`lfo` of PyMC and NumPyro models, whose refits have gradients."""

import numpy as np
import pytest
from exact_forecasts import DESIGN, PRIOR_SD, TIMES, Y, assert_exact, draws_of
from numpy.testing import assert_allclose
from scipy import stats

import fire_is
from fire_is._target.models import as_model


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


@pytest.mark.slow
@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_one_joint_normal_is_cut_into_steps(library):
    module = pytest.importorskip(library)
    noise = np.eye(len(Y)) + 4 * np.exp(-np.abs(TIMES - TIMES[:, None]) / 5)

    def function():
        beta = module.sample(
            "beta", module.distributions.Normal(0, np.full(2, PRIOR_SD))
        )
        joint = module.distributions.MultivariateNormal(DESIGN @ beta, noise)
        module.sample("y", joint, obs=Y)

    if library == "pymc":
        with module.Model() as model:
            beta = module.Normal("beta", 0, PRIOR_SD, shape=2)
            module.MvNormal("y", DESIGN @ beta, noise, observed=Y)
    else:
        model = fire_is.from_numpyro(function)
    draws = fire_is.as_draws(draws_of(), names=["beta[0]", "beta[1]"])
    result = fire_is.lfo(draws, model, first=15, rng=0)
    assert_exact(result, 15, 1, PRIOR_SD**2 * DESIGN @ DESIGN.T + noise)
    with pytest.raises(ValueError, match="Sort the data by time"):
        fire_is.lfo(draws, model, groups=-TIMES, rng=0)


def test_pymcs_processes_have_a_term_for_each_step():
    pm = pytest.importorskip("pymc")
    y, start = Y[:6], pm.Normal.dist(0, 3)
    with pm.Model(coords={"place": ["a", "b"], "time": range(6)}) as model:
        a = pm.Normal("a")
        panel = {"observed": [y, -y], "dims": ("place", "time")}
        pm.AR("ar", [1, a, 0.2], constant=True, init_dist=start, **panel)
        pm.GaussianRandomWalk("walk", a, init_dist=start, observed=y)
        pm.EulerMaruyama(
            "sde", 1, lambda x, a: (a, 1), [a], init_dist=start, observed=y
        )
        pm.GARCH11("garch", 1, a, 0, 3, observed=y)
    series, names = as_model(model).as_series(), ["ar", "walk", "sde", "garch"]
    with pytest.importorskip("pytensor").config.change_flags(mode="FAST_COMPILE"):
        terms = series.terms(np.array([[0.5]]), *names)[1][0]
        tables = series.observations(*names)
    both, first = np.c_[y, -y], stats.norm(0, 3).logpdf(y[:2])
    later = stats.norm.logpdf(both[2:], 1 + both[1:-1] / 2 + 0.2 * both[:-2])
    walk = np.r_[first[0], stats.norm.logpdf(np.diff(y), 0.5)]
    garch = stats.norm.logpdf(y, 0, np.r_[3, np.sqrt(1 + y[:-1] ** 2 / 2)])
    ar = np.r_[first.repeat(2), later.ravel()]
    assert_allclose(terms, np.r_[ar, walk, walk, garch], rtol=1e-6)
    assert (tables[0].shape, tables[0].dimension_of(0)) == ((6, 2), "time")

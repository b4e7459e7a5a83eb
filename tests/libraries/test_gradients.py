"""Hierarchies in PyMC and NumPyro, which bring gradients and may have grown."""

import numpy as np
import pytest
import xarray
from problems import errors_off
from scipy import integrate, stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error::fire_is.UnreliableResultWarning")

# The groups plainly differ, and the prior keeps their spread from zero. A funnel's neck
# would send some runs to flows, and these tests are of the chains.
Y = np.random.default_rng(0).normal(1, 2.2, 30)
LABELS = [f"group {index}" for index in range(30)]


def exact():
    """The mean of the spread, and the log evidence."""
    grid = np.linspace(1e-4, 5, 500)
    normals = (stats.multivariate_normal(cov=4 + (1 + s**2) * np.eye(30)) for s in grid)
    density = np.array([normal.pdf(Y) for normal in normals]) * stats.gamma.pdf(
        grid, 8, scale=1 / 6
    )
    return np.average(grid, weights=density), np.log(integrate.trapezoid(density, grid))


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"group": LABELS}) as model:
        mean, spread = pm.Normal("mean", 0, 2), pm.Gamma("spread", 8, 6)
        pm.Normal("y", pm.Normal("effect", mean, spread, dims="group"), observed=Y)
    return model


def in_numpyro():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(y):
        mean = numpyro.sample("mean", dist.Normal(0, 2))
        spread = numpyro.sample("spread", dist.Gamma(8.0, 6.0))
        with numpyro.plate("group", len(y)):
            effect = numpyro.sample("effect", dist.Normal(mean, spread))
            numpyro.sample("y", dist.Normal(effect), obs=y)

    return fire_is.from_numpyro(model, Y)


def old_draws(groups=30):
    rng = np.random.default_rng(1)
    return {
        "mean": rng.normal(0.5, 0.3, 1000),
        "spread": rng.gamma(20, 0.04, 1000),
        "effect": rng.normal(Y[:groups] / 2, 0.6, (1000, groups)),
    }


def assert_exact(result):
    spread, log_evidence = exact()
    assert result.diagnostics.route == "hamiltonian"
    assert errors_off(result.expect("spread"), spread, widest=0.02) < 4
    assert errors_off(result.log_evidence, log_evidence, widest=0.2) < 4
    assert result.to_arviz().posterior["effect"].shape[2:] == (30,)


@pytest.fixture(scope="module", params=[in_pymc, in_numpyro])
def model(request):
    return request.param()


def test_a_model_brings_its_gradient(model):
    assert_exact(fire_is.correct(old_draws(), model, rng=0))
    with pytest.raises(ValueError, match="brings its own gradient"):
        fire_is.correct(old_draws(), model, gradient=np.negative)


def test_a_new_random_effect_starts_from_its_prior(model):
    draws = {"mean": old_draws()["mean"]}
    with pytest.warns(UserWarning, match="lack 'spread'; 'effect'"):
        result = fire_is.correct(draws, model, rng=0)
    assert_exact(result)
    assert result.source.names == ("mean",)
    with pytest.raises(ValueError, match="lack the model's free variables"):
        fire_is.reweight(draws, model)


def test_more_groups(model):
    draws = old_draws(groups=28)
    if type(model).__module__.startswith("pymc"):
        arrays = {
            name: (("chain", "draw", "group")[: x.ndim + 1], x[None])
            for name, x in draws.items()
        }
        draws = xarray.Dataset(arrays, {"group": LABELS[:28]})
    with pytest.warns(UserWarning, match=r"lack .*28\].*29\]"):
        assert_exact(fire_is.correct(draws, model, rng=0))


def test_a_model_without_a_gradient_gets_flows():
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")

    def model():
        x = numpyro.sample("x", numpyro.distributions.Normal().expand([20]))
        like = jax.ShapeDtypeStruct((), x.dtype)
        term = jax.pure_callback(np.positive, like, x[0], vmap_method="expand_dims")
        numpyro.factor("outside", term)

    draws = {"x": np.random.default_rng(0).normal(size=(1000, 20))}
    result = fire_is.correct(draws, fire_is.from_numpyro(model), rng=0)
    assert result.diagnostics.route == "proposal"
    assert result.mean().value[0] == pytest.approx(1, abs=0.02)

"""NumPyro and PyMC, on two heads in ten throws with a flat prior: the posterior is
Beta(3, 9), and Z is 1 / 11.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fire_is
from fire_is._inputs.stored import stored_log_density
from fire_is._target import integrand_values

jax = pytest.importorskip("jax")
numpyro = pytest.importorskip("numpyro")
pm = pytest.importorskip("pymc")
az = pytest.importorskip("arviz")
distributions = numpyro.distributions


def log_joint(p):
    return stats.binom.logpmf(2, 10, p)


def coin(heads):
    p = numpyro.sample("p", distributions.Uniform(0, 1))
    shifts = numpyro.sample("shifts", distributions.Normal().expand([2, 3]).to_event())
    numpyro.deterministic("moved", p + shifts[0])
    numpyro.sample("heads", distributions.Binomial(10, p), obs=heads)


def run(kernel, *args, **options):
    mcmc = numpyro.infer.MCMC(
        kernel,
        num_warmup=100,
        num_samples=150,
        num_chains=2,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.PRNGKey(0), *args, **options)
    return mcmc


@pytest.fixture(scope="module")
def mcmc():
    return run(numpyro.infer.NUTS(coin), 2, extra_fields=("potential_energy", "energy"))


def test_numpyro_keeps_chains_and_whole_variables(mcmc):
    draws = fire_is.as_draws(mcmc, discard=50, thin=2)
    kept = {
        name: np.asarray(array)[:, 50::2]
        for name, array in mcmc.get_samples(group_by_chain=True).items()
    }
    assert draws.names[:3] == ("p", "shifts[0, 0]", "shifts[0, 1]")
    assert list(draws.derived) == ["moved[0]", "moved[1]", "moved[2]"]
    for name, array in kept.items():
        assert_array_equal(
            integrand_values(name, draws, vectorize=False),
            array[draws.chain, draws.step],
        )


def test_numpyros_density_is_that_of_the_constrained_values(mcmc):
    draws = fire_is.as_draws(mcmc, discard=50)
    stored = stored_log_density(draws, "log_target")
    expected = log_joint(draws.values[:, 0]) + stats.norm.logpdf(
        draws.values[:, 1:]
    ).sum(axis=1)
    assert_allclose(stored.values, expected, atol=1e-4)
    assert stored.reasons + stored.evidence_reasons == ()


@pytest.mark.parametrize("group_by_chain", [False, True])
def test_numpyros_dict_of_samples(mcmc, group_by_chain):
    draws = fire_is.as_draws(mcmc.get_samples(group_by_chain), params=["p", "shifts"])
    assert_array_equal(draws.values, fire_is.as_draws(mcmc).values)
    assert draws.chain.max() == group_by_chain
    assert_array_equal(
        integrand_values("moved", draws, vectorize=False), mcmc.get_samples()["moved"]
    )


def test_numpyro_through_arviz_is_doubted_and_keeps_its_sign(mcmc):
    stored = stored_log_density(fire_is.as_draws(az.from_numpyro(mcmc)), "log_target")
    assert_allclose(stored.values, -mcmc.get_extra_fields()["potential_energy"])
    assert "Jacobian" in stored.reasons[0]


def test_numpyro_with_a_potential_and_no_record_of_it():
    mcmc = run(
        numpyro.infer.NUTS(potential_fn=lambda x: (x**2).sum() / 2),
        init_params=np.ones((2, 3), np.float32),
    )
    draws = fire_is.as_draws(mcmc)
    assert_array_equal(draws.values, mcmc.get_samples())
    with pytest.raises(ValueError, match="potential_energy"):
        stored_log_density(draws, "log_target")


def test_numpyro_that_has_not_run():
    with pytest.raises(ValueError, match="run"):
        fire_is.as_draws(
            numpyro.infer.MCMC(numpyro.infer.NUTS(coin), num_warmup=1, num_samples=1)
        )


def sample(model, **options):
    quiet = {"progressbar": False, "compute_convergence_checks": False}
    return pm.sample(
        200, tune=100, chains=1, random_seed=0, model=model, **quiet, **options
    )


@pytest.mark.parametrize("sampler", ["pymc", "numpyro"])
def test_pymcs_lp_is_doubted_and_has_the_right_sign(sampler, tmp_path):
    with pm.Model() as model:
        pm.Binomial("heads", 10, pm.Uniform("p"), observed=2)
    was_double = jax.config.jax_enable_x64
    try:
        data = sample(model, nuts_sampler=sampler)
    finally:
        jax.config.update("jax_enable_x64", was_double)  # PyMC changes it for good
    data.to_netcdf(tmp_path / "fit.nc")
    for draws in (fire_is.as_draws(data), fire_is.read_draws(tmp_path / "fit.nc")):
        p = draws.values[:, 0]
        stored = stored_log_density(draws, "log_target")
        assert_allclose(stored.values, log_joint(p) + np.log(p * (1 - p)), atol=1e-4)
        assert "Jacobian" in stored.reasons[0]


def test_pymcs_jacobian_is_removed_where_the_transformed_variables_are_kept():
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        pm.Binomial("heads", 10, pm.Beta("p", 1, 1), observed=2)
        pm.HalfNormal("scale", dims="site")
        pm.TruncatedNormal("cut", 0, 1, lower=-1, upper=3)
        pm.Normal("free")
    data = sample(
        model, nuts_sampler="pymc", idata_kwargs={"include_transformed": True}
    )
    draws = fire_is.as_draws(data, params=["p", "cut", "free", "scale"])
    p, cut, free, *scales = draws.values.T
    expected = (
        log_joint(p) + stats.truncnorm.logpdf(cut, -1, 3) + stats.norm.logpdf(free)
    )
    stored = stored_log_density(draws, "log_target")
    assert_allclose(
        stored.values, expected + stats.halfnorm.logpdf(scales).sum(axis=0), atol=1e-6
    )
    assert stored.reasons + stored.evidence_reasons == ()
    # both forms at once have no density
    assert stored_log_density(fire_is.as_draws(data), "log_target").reasons

"""NumPyro models as targets, against closed forms and quadrature."""

import numpy as np
import pytest
from problems import errors_off
from schools import COUNTS, DIRICHLET_LOG_Z, EFFECTS, ERRORS, assert_schools

import fire_is

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
dist = numpyro.distributions
pytestmark = pytest.mark.filterwarnings("error::fire_is.UnreliableResultWarning")

VERBS = [fire_is.reweight, fire_is.correct]


def schools(errors, y=None, subsample=None):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    with numpyro.plate("school", 8, subsample_size=subsample):
        theta = numpyro.deterministic(
            "theta", mu + tau * numpyro.sample("z", dist.Normal())
        )
        numpyro.sample("y", dist.Normal(theta, errors[: len(theta)]), obs=y)


@pytest.fixture(scope="module")
def mcmc():
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(schools),
        num_warmup=500,
        num_samples=3000,
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), ERRORS, y=EFFECTS)
    return mcmc


@pytest.mark.parametrize("verb", VERBS)
def test_eight_schools(mcmc, verb):
    assert_schools(verb(mcmc, fire_is.from_numpyro(schools, ERRORS, y=EFFECTS), rng=0))


@pytest.mark.parametrize("verb", VERBS)
def test_a_simplex(verb):
    def model(counts):
        p = numpyro.sample("p", dist.Dirichlet(np.ones(4)))
        numpyro.sample("counts", dist.Multinomial(int(counts.sum()), p), obs=counts)

    draws = {
        "p": np.random.default_rng(0)
        .dirichlet(0.7 * COUNTS + 1, 3000)
        .astype(np.float32)
    }
    result = verb(draws, fire_is.from_numpyro(model, COUNTS), rng=0)
    assert errors_off(result.log_evidence, DIRICHLET_LOG_Z, widest=0.005) < 4
    assert (
        errors_off(result.expect("p"), (COUNTS + 1) / (COUNTS + 1).sum(), widest=0.005)
        < 4
    )


def test_ordered_correlated_and_nested_supports():
    def model():
        pair = numpyro.sample(
            "pair", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,))
        )
        numpyro.factor("prior", dist.Normal().log_prob(pair).sum())
        numpyro.sample("matrix", dist.LKJ(3, 3.0))
        numpyro.sample(
            "part", dist.Uniform(0, numpyro.sample("whole", dist.Gamma(5.0)))
        )

    rng = np.random.default_rng(0)
    whole = rng.gamma(5, size=4000)
    draws = {
        "pair": np.sort(rng.normal(0, 1.2, (4000, 2))),
        "matrix": dist.LKJ(3, 2.0).sample(jax.random.key(0), (4000,)),
        "whole": whole,
        "part": whole * rng.random(4000),
    }
    result = fire_is.reweight(draws, fire_is.from_numpyro(model), rng=0)
    # the ordered half of the plane
    assert errors_off(result.log_evidence, np.log(0.5), widest=0.005) < 4
    assert (
        errors_off(
            result.expect("pair"), np.array([-1, 1]) / np.sqrt(np.pi), widest=0.005
        )
        < 4
    )
    assert (
        errors_off(result.expect(lambda p: p["matrix"][2, 0] ** 2), 1 / 8, widest=0.005)
        < 4
    )
    assert errors_off(result.expect("part"), 2.5, widest=0.02) < 4


def test_double_precision_without_a_change_to_the_settings():
    """In single precision, numbers near 1e6 lie 0.06 apart."""

    def model(centre):
        numpyro.sample("x", dist.Normal(centre, 0.01))

    before = jax.numpy.ones(1).dtype
    draws = {"x": np.random.default_rng(0).normal(1e6, 0.013, 2000)}
    result = fire_is.reweight(
        draws, fire_is.from_numpyro(model, jax.numpy.array(1e6)), rng=0
    )
    assert result.log_evidence.value == pytest.approx(0, abs=0.002)
    assert jax.numpy.ones(1).dtype == before == np.float32


def test_global_data_serves_both_precisions_in_turn():
    data = EFFECTS / 10

    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("mu", dist.Normal())), obs=data)

    def in_single_precision():
        return jax.jit(
            lambda mu: numpyro.infer.util.log_density(model, (), {}, {"mu": mu})[0]
        )

    earlier, target = in_single_precision(), fire_is.from_numpyro(model)
    before = earlier(0.5)
    result = fire_is.reweight(
        {"mu": np.random.default_rng(0).normal(0.8, 0.5, 1000)}, target, rng=0
    )
    assert errors_off(result.mean(), data.sum() / 9, widest=0.005) < 4
    assert in_single_precision()(0.5) == before


def test_a_checkpoint_knows_its_model(tmp_path):
    def model(centre):
        numpyro.sample("x", dist.LogNormal(centre))

    draws, options = (
        {"x": np.random.default_rng(0).lognormal(size=500)},
        {"checkpoint": tmp_path / "run.log"},
    )
    first, again = (
        fire_is.correct(draws, fire_is.from_numpyro(model, 1.0), rng=0, **options)
        for _ in range(2)
    )
    assert repr(first) == repr(again)
    with pytest.raises(ValueError, match="another target"):
        fire_is.correct(draws, fire_is.from_numpyro(model, 1.1), **options)


def test_refusals_name_the_variable(mcmc):
    with pytest.raises(ValueError, match=r"discrete free variables \(switch\)"):
        fire_is.from_numpyro(lambda: numpyro.sample("switch", dist.Bernoulli(0.5)))
    with pytest.raises(ValueError, match=r"subsamples its data \(in school\)"):
        fire_is.from_numpyro(schools, ERRORS, y=EFFECTS[:4], subsample=4)
    with pytest.raises(ValueError, match="lack the model's free variable y"):
        fire_is.reweight(mcmc, fire_is.from_numpyro(schools, ERRORS))
    with pytest.raises(ValueError, match=r"pass fire_is\.from_numpyro"):
        fire_is.correct(mcmc, schools)
    with pytest.raises(TypeError, match="model's function"):
        fire_is.from_numpyro(mcmc)


def test_a_circular_reparameterisation_is_integrated_over_one_turn():
    def model():
        config = {"phi": numpyro.infer.reparam.CircularReparam()}
        with numpyro.handlers.reparam(config=config):
            numpyro.sample("phi", dist.VonMises(3.0, 2.0))

    draws = {"phi_unwrapped": np.random.default_rng(0).normal(2.9, 0.7, 2000)}
    result = fire_is.correct(draws, fire_is.from_numpyro(model), rng=0)
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)

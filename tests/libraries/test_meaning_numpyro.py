"""A NumPyro model means what its own sampler takes it to mean."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from problems import errors_off
from scipy import stats

import fire_is
from fire_is._target.models import as_model
from fire_is._target.models.base import split

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
control_flow = pytest.importorskip("numpyro.contrib.control_flow")
dist = numpyro.distributions
jnp = jax.numpy

PRIORS = [
    lambda scale: dist.Normal(1, scale),
    lambda scale: dist.HalfNormal(scale),
    lambda scale: dist.Uniform(-scale, 2 * scale),
    lambda scale: dist.Dirichlet(scale * jnp.ones(3)),
    lambda scale: dist.LKJCholesky(2, scale),
    lambda scale: dist.TransformedDistribution(
        dist.Normal(0, scale).expand([2]).to_event(1),
        dist.transforms.OrderedTransform(),
    ),
]


def generated(rng, first):
    """A model with three of the priors, and its data in nested containers."""
    size = int(rng.integers(2, 5))
    is_plated = rng.random(3) < 0.6
    power = rng.uniform(0.5, 2)
    columns = {name: rng.normal(size=size) for name in ("z", "m", "a")}
    data = {"y": rng.normal(size=size), "x": [columns], "kept": rng.random(size) < 0.7}

    def model(data, **offsets):
        scale = numpyro.sample("scale", dist.Gamma(3.0))
        plate = numpyro.plate("rows", size)
        mean = next(iter(offsets.values()))
        for number, column in enumerate(data["x"][0].values()):
            prior = PRIORS[first + number](scale)
            if is_plated[number]:
                with plate:
                    value = numpyro.sample(f"v{number}", prior)
            else:
                value = numpyro.sample(f"v{number}", prior)
            mean = mean + column * jnp.sin(value).sum()

        def step(last, _):
            return (numpyro.sample("walk", dist.LogNormal(jnp.log(last), 1.0)),) * 2

        mean += control_flow.scan(step, scale, None, length=size)[1]
        numpyro.deterministic("mean", mean)
        with plate, numpyro.handlers.mask(mask=data["kept"]):
            tempered = numpyro.handlers.scale(numpyro.sample, power)
            tempered("y", dist.StudentT(4, mean, scale), obs=data["y"])

    return model, (data,), {"second": 0.3, "first": -2.0}


@pytest.mark.parametrize("seed", range(4))
def test_generated_models_have_the_density_that_nuts_sees(seed):
    rng = np.random.default_rng(seed)
    model, args, kwargs = generated(rng, first=3 * (seed % 2))
    target = as_model(fire_is.from_numpyro(model, *args, **kwargs))
    shapes = target.unconstrained_shapes
    points = {name: rng.normal(size=(5, *shape)) for name, shape in shapes.items()}
    u = np.hstack([array.reshape(5, -1) for array in points.values()])

    def own(point):
        util = numpyro.infer.util
        return (
            -util.potential_energy(model, args, kwargs, point),
            util.constrain_fn(model, args, kwargs, point, return_deterministic=True),
        )

    log_density, values = jax.jit(jax.vmap(own))(points)
    assert_allclose(target.log_density(u), log_density, rtol=1e-4)
    ours = target.constrain(u)
    for name, array in values.items():
        assert_allclose(ours[name], array, rtol=1e-3, atol=1e-4)
    assert_allclose(target.unconstrain(ours), u, atol=1e-8)


def test_a_param_needs_its_value_unless_nothing_reads_it():
    def model():
        numpyro.param("spare", {"kernel": jnp.ones(2)})
        numpyro.sample("x", dist.Normal(0, numpyro.param("width", 1.0)))

    with pytest.raises(ValueError, match=r"\(width\).*substitute"):
        fire_is.from_numpyro(model)
    given = numpyro.handlers.substitute(model, {"width": 3.0})
    target = as_model(fire_is.from_numpyro(given))
    assert_allclose(target.log_density(np.ones((1, 1))), stats.norm.logpdf(1, 0, 3))


@pytest.mark.parametrize(
    "use",
    [
        lambda x, cut: numpyro.deterministic("excess", x - cut),
        lambda x, cut: numpyro.factor("step", jnp.where(x > cut, 0.0, -1.0)),
    ],
    ids=["deterministic", "threshold"],
)
def test_a_param_is_noticed_however_it_is_used(use):
    def model():
        use(numpyro.sample("x", dist.Normal()), numpyro.param("cut", 1.0))

    with pytest.raises(ValueError, match=r"\(cut\)"):
        fire_is.from_numpyro(model)


def test_a_model_that_is_invalid_near_zero():
    def model():
        numpyro.sample(
            "k", dist.Poisson(numpyro.sample("rate", dist.Normal(9)) - 3), obs=4
        )

    exact = stats.norm.logpdf(8, 9) + stats.poisson.logpmf(4, 5)
    assert_allclose(fire_is.from_numpyro(model).log_density(np.array([[8.0]])), exact)


def test_a_loop_that_insists_on_single_precision():
    one = jnp.ones(())

    def model():
        x = numpyro.sample("x", dist.Normal())
        cube = jax.lax.scan(lambda y, _: (x * y, None), one, None, length=3)[0]
        numpyro.factor("pull", -cube)

    value = fire_is.from_numpyro(model).log_density(np.array([[2.0]]))
    assert_allclose(value, stats.norm.logpdf(2) - 8, rtol=1e-6)


@pytest.mark.parametrize("verb", [fire_is.reweight, fire_is.correct])
def test_obs_mask_imputes_the_missing_values_alone(verb):
    y = np.array([2.0, 1.0, 0.5])

    def model():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 3):
            numpyro.sample("y", dist.LogNormal(mu), obs=y, obs_mask=y != 1)

    rng = np.random.default_rng(0)
    # A sampler's placeholders wander off, having no density.
    logs = rng.normal(0, [30, 1.5, 30], (1500, 3))
    draws = {"mu": rng.normal(0, 0.8, 1500), "y_unobserved": np.exp(logs)}
    result = verb(draws, fire_is.from_numpyro(model), rng=0)
    exact = stats.multivariate_normal(cov=np.eye(2) + 1).logpdf(np.log([2, 0.5]))
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(exact, abs=0.02)
    assert (
        errors_off(result.expect(lambda p: np.log(p["y"][1]) ** 2), 4 / 3, widest=0.005)
        < 4
    )


def test_the_centring_of_a_reparameterisation_needs_no_value():
    def model():
        with numpyro.handlers.reparam(
            config={"x": numpyro.infer.reparam.LocScaleReparam()}
        ):
            numpyro.sample("x", dist.Normal(2, 9))

    found = as_model(fire_is.from_numpyro(model)).log_density(np.zeros((1, 1)))
    assert_allclose(found, stats.norm.logpdf(0, 1, 3))


def test_masked_elements_are_parameters_only_if_they_have_an_effect():
    is_real = np.array([True, True, False])

    def model():
        flat = numpyro.sample("flat", dist.Normal().mask(False))
        with numpyro.plate("member", 3), numpyro.handlers.mask(mask=is_real):
            phase = numpyro.sample("phase", dist.VonMises(0.0, 2.0))
            numpyro.sample("y", dist.Normal(flat + 0 * phase), obs=np.zeros(3))
        numpyro.deterministic("parts", {"twice": 2 * flat})

    rng = np.random.default_rng(0)
    draws = {"flat": rng.normal(0, 0.7, 1000), "phase": rng.vonmises(0, 2, (1000, 3))}
    result = fire_is.reweight(draws, fire_is.from_numpyro(model), rng=0)
    assert result.log_evidence.value == pytest.approx(
        stats.norm.logpdf(0, 0, 2**0.5), abs=0.02
    )
    assert result.expect("parts.twice").value == pytest.approx(
        2 * result.expect("flat").value
    )


def mixture(y):
    shares = numpyro.sample("shares", dist.Dirichlet(np.ones(2)))
    width = numpyro.sample("width", dist.HalfNormal())
    numpyro.deterministic("variance", width**2)
    with numpyro.plate("rows", len(y)):
        z = numpyro.sample(
            "z", dist.Categorical(shares), infer={"enumerate": "parallel"}
        )
        centre = numpyro.deterministic("centre", 3.0 * z)
        numpyro.sample("y", dist.Normal(centre, width), obs=y)


def test_discrete_sites_are_summed_out_as_nuts_sums_them():
    pytest.importorskip("funsor")
    y = np.array([0.3, 2.5, 3.1, -0.4])
    target = fire_is.from_numpyro(mixture, y)
    adapter = as_model(target)
    assert list(adapter.deterministic) == ["variance"]
    u = np.random.default_rng(0).normal(size=(2, 2))
    start = numpyro.infer.util.initialize_model(
        jax.random.key(0), mixture, model_args=(y,)
    )
    for point, value in zip(u, adapter.with_gradient(u)[0], strict=True):
        theirs = -start.potential_fn(split(point, adapter.unconstrained_shapes))
        assert value == pytest.approx(float(theirs), abs=1e-4)
    draws = adapter.constrain(np.random.default_rng(1).normal(size=(50, 2)))
    with pytest.raises(ValueError, match="one joint density"):
        fire_is.loo(draws, target)

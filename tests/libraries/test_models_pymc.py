"""PyMC models as targets, against closed forms and quadrature."""

import numpy as np
import pytest
import xarray
from problems import errors_off
from schools import (
    COUNTS,
    DIRICHLET_LOG_Z,
    EFFECTS,
    ERRORS,
    assert_schools,
    schools_truth,
)
from scipy import integrate, special, stats

import fire_is

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")
pytestmark = pytest.mark.filterwarnings("error::fire_is.UnreliableResultWarning")

NAMES = list("ABCDEFGH")
VERBS = [fire_is.reweight, fire_is.correct]


def schools(scale=5):
    with pm.Model(coords={"school": NAMES}) as model:
        mu = pm.Normal("mu", 0, 5)
        tau = pm.HalfCauchy("tau", scale)
        theta = pm.Deterministic(
            "theta", mu + tau * pm.Normal("z", dims="school"), dims="school"
        )
        pm.Normal("y", theta, ERRORS, observed=EFFECTS)
    return model


def posterior(**variables):
    """One chain."""
    return xarray.Dataset(
        {
            name: (
                (
                    "chain",
                    "draw",
                    *(f"{name}_{axis}" for axis in range(array.ndim - 1)),
                ),
                array[None],
            )
            for name, array in variables.items()
        }
    )


@pytest.fixture(scope="module")
def nuts():
    return pm.sample(
        1000,
        tune=500,
        chains=2,
        cores=1,
        model=schools(),
        random_seed=0,
        progressbar=False,
    )


@pytest.mark.parametrize("verb", VERBS)
def test_eight_schools_from_nuts(nuts, verb):
    result = verb(nuts, schools(), rng=0)
    assert_schools(result)
    assert result.draws.names == result.source.names
    assert list(result.to_arviz().posterior["theta"]["school"]) == NAMES


def test_a_variational_fit_made_exact():
    fit = pm.fit(15_000, model=schools(), random_seed=0, progressbar=False)
    assert_schools(fire_is.correct(fit.sample(2000, random_seed=0), schools(), rng=0))


def test_a_changed_prior_and_its_bayes_factor_with_the_schools_in_another_order(nuts):
    shuffled = nuts.posterior.to_dataset().isel(school=[3, 1, 0, 2, 7, 6, 5, 4])
    narrow, wide = (
        fire_is.reweight(shuffled, schools(2), rng=0),
        fire_is.reweight(nuts, schools(), rng=0),
    )
    truth = schools_truth(2)
    assert errors_off(narrow.expect("theta[A]"), truth["theta"][0], widest=0.2) < 4
    assert (
        errors_off(
            fire_is.log_bayes_factor(narrow, wide),
            truth["log_z"] - schools_truth(5)["log_z"],
            widest=0.02,
        )
        < 4
    )


@pytest.mark.parametrize("verb", VERBS)
def test_a_simplex(verb):
    with pm.Model() as model:
        p = pm.Dirichlet("p", np.ones(4))
        pm.Deterministic("odds", p[0] / p[1])
        pm.Multinomial("counts", COUNTS.sum(), p, observed=COUNTS)
    result = verb(
        posterior(p=np.random.default_rng(0).dirichlet(0.7 * COUNTS + 1, 3000)),
        model,
        rng=0,
    )
    assert errors_off(result.log_evidence, DIRICHLET_LOG_Z, widest=0.005) < 4
    assert (
        errors_off(result.expect("p"), (COUNTS + 1) / (COUNTS + 1).sum(), widest=0.005)
        < 4
    )
    assert (
        errors_off(result.expect("odds"), (COUNTS[0] + 1) / COUNTS[1], widest=0.005) < 4
    )


def test_ordered_correlated_circular_and_nested_supports():
    with pm.Model() as model:
        pm.Normal(
            "pair",
            shape=2,
            transform=pm.distributions.transforms.ordered,
            initval=[-1, 1],
        )
        pm.LKJCorr("factor", n=2, eta=3)
        pm.VonMises("angle", 3, 1)
        pm.Uniform("part", 0, pm.Gamma("whole", 5, 1))
    rng = np.random.default_rng(0)
    whole, r = rng.gamma(5, size=4000), 2 * rng.beta(2.5, 2.5, 4000) - 1
    draws = posterior(
        pair=np.sort(rng.normal(0, 1.2, (4000, 2))),
        factor=np.moveaxis([[1 + 0 * r, 0 * r], [r, np.sqrt(1 - r**2)]], -1, 0),
        angle=rng.uniform(-np.pi, np.pi, 4000),
        whole=whole,
        part=whole * rng.random(4000),
    )
    result = fire_is.reweight(draws, model, rng=0)
    # the ordered half of the plane
    assert errors_off(result.log_evidence, np.log(0.5), widest=0.005) < 4
    assert (
        errors_off(
            result.expect("pair"), np.array([-1, 1]) / np.sqrt(np.pi), widest=0.005
        )
        < 4
    )
    assert (
        errors_off(result.expect(lambda p: p["factor"][1, 0] ** 2), 1 / 7, widest=0.005)
        < 4
    )
    assert (
        errors_off(
            result.expect(lambda p: np.cos(p["angle"] - 3)),
            special.i1(1) / special.i0(1),
            widest=0.005,
        )
        < 4
    )
    assert errors_off(result.expect("part"), 2.5, widest=0.02) < 4
    with pytest.raises(ValueError, match="constant or functions of the others"):
        result.log_ratio(result.draws.values[:1])


@pytest.mark.parametrize("verb", VERBS)
def test_new_data_and_a_prior_that_leaves_out_some_draws(verb):
    with pm.Model() as model:
        mu = pm.HalfNormal("mu", 2)
        pm.Normal("y", mu, 1, observed=pm.Data("data", [5.0]))
        pm.set_data({"data": [0.5]})
    old = np.random.default_rng(0).normal(0.5, 1.2, 3000)
    result = verb(posterior(mu=old, gone=old**2), model, rng=0)
    evidence = integrate.quad(
        lambda mu: stats.halfnorm.pdf(mu, scale=2) * stats.norm.pdf(0.5, mu), 0, 20
    )[0]
    assert errors_off(result.log_evidence, np.log(evidence), widest=0.005) < 4
    assert result.draws.names == ("mu",)
    assert not result.weights[result.draws.values[:, 0] < 0].any()


def test_an_invalid_parameter_is_zero_density_at_its_own_point_alone():
    with pm.Model() as model:
        pm.Normal("y", 0, pm.Normal("sd", 1, 1), observed=0.7)
    result = fire_is.reweight(
        posterior(sd=np.random.default_rng(0).normal(1, 1.2, 3000)), model, rng=0
    )
    evidence = integrate.quad(
        lambda sd: stats.norm.pdf(sd, 1) * stats.norm.pdf(0.7, 0, sd), 0, 20
    )[0]
    assert errors_off(result.log_evidence, np.log(evidence), widest=0.005) < 4


def test_linear_algebra_and_a_scan():
    covariance = np.array([[1.0, 0.6], [0.6, 2.0]])
    with pm.Model() as model:
        mu = pm.MvNormal("mu", np.zeros(2), covariance)
        doubled = pytensor.scan(
            lambda last: 2 * last, outputs_info=mu[0], n_steps=2, return_updates=False
        )
        pm.Normal("y", pm.Deterministic("doubled", doubled)[-1], 3, observed=1.0)
    result = fire_is.reweight(
        posterior(mu=np.random.default_rng(0).normal(0, 1.5, (2000, 2))), model, rng=0
    )
    assert errors_off(result.log_evidence, stats.norm.logpdf(1, 0, 5), widest=0.005) < 4
    assert (
        errors_off(result.expect("doubled"), np.array([8, 16]) / 25, widest=0.005) < 4
    )


def test_refusals_name_the_variable(nuts):
    with pm.Model() as mixed:
        pm.Normal("mu", pm.Bernoulli("switch", 0.5))
    with pm.Model() as batched:
        pm.Normal(
            "y",
            pm.Normal("mu"),
            observed=pm.Minibatch(EFFECTS, batch_size=2),
            total_size=8,
        )
    renamed = nuts.posterior.to_dataset().assign_coords(school=list("STUVWXYZ"))
    for draws, model, options, message in [
        (nuts, mixed, {}, r"discrete free variables \(switch\)"),
        (nuts, batched, {}, r"subsamples its data \(in y\)"),
        (
            nuts.posterior.to_dataset()[["mu", "theta"]],
            schools(),
            {},
            "lack the model's free variables tau, z",
        ),
        (
            nuts.posterior.to_dataset().isel(school=[0, 1]),
            schools(),
            {},
            r"'z' has shape \(8,\)",
        ),
        (renamed, schools(), {}, r"'z' has shape \(8,\) over A, B"),
        (
            nuts.posterior.to_dataset().assign(tau=-nuts.posterior["tau"]),
            schools(),
            {},
            "support, because of tau",
        ),
        (nuts, schools(), {"bounds": {"mu": (-99, 99)}}, "do not apply"),
        (nuts, schools(), {"log_proposal": "stored"}, "needs no log_proposal"),
    ]:
        with pytest.raises(ValueError, match=message):
            fire_is.reweight(draws, model, **options)


def test_the_only_variable_may_gain_an_element():
    with pm.Model(coords={"year": [2021, 2022, 2023]}) as model:
        pm.Normal("theta", [1.0, 2.0, 3.0], dims="year")
    x = np.random.default_rng(0).normal([1, 2], 1, (1000, 2))
    draws = {"theta[2021]": x[:, 0], "theta[2022]": x[:, 1]}
    with pytest.warns(UserWarning, match="starts from the model's prior"):
        result = fire_is.correct(draws, model, rng=0)
    assert result.mean().value == pytest.approx([1, 2, 3], abs=0.02)

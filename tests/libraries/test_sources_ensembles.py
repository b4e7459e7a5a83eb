"""zeus, lmfit and bilby."""

import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import fire_is
from fire_is._inputs.stored import stored_log_density
from fire_is._target import log_values

zeus = pytest.importorskip("zeus")
lmfit = pytest.importorskip("lmfit")
bilby = pytest.importorskip("bilby")

X = np.linspace(0, 1, 20)
Y = 2 * X + 1 + np.random.default_rng(0).normal(0, 0.3, 20)


@pytest.fixture(autouse=True)
def seeded_globally():
    """These samplers draw from the global generators."""
    states = np.random.get_state(), random.getstate()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    bilby.core.utils.random.seed(0)
    yield
    np.random.set_state(states[0])  # noqa: NPY002
    random.setstate(states[1])


def residuals(slope, offset):
    return (Y - np.multiply.outer(slope, X) - np.asarray(offset)[..., None]) / 0.3


@pytest.mark.parametrize("n_steps", [8, 30], ids=["as many steps as walkers", "more"])
def test_zeus_rows_are_those_of_its_flat_chain(n_steps):
    sampler = zeus.EnsembleSampler(
        8, 2, lambda x: (-x @ x / 2, x[0] + x[1]), verbose=False
    )
    with pytest.raises(ValueError, match="empty"):
        fire_is.as_draws(sampler)
    sampler.run_mcmc(
        np.random.default_rng(0).normal(size=(8, 2)), n_steps, progress=False
    )
    for options in ({}, {"discard": 3, "thin": 2}):
        draws = fire_is.as_draws(sampler, **options)
        assert_array_equal(draws.values, sampler.get_chain(flat=True, **options))
        assert_array_equal(
            draws.values, sampler.get_chain(**options)[draws.step, draws.chain]
        )
        assert_allclose(draws.log_prob, -(draws.values**2).sum(axis=1) / 2)
        assert_allclose(draws.derived["blobs"].ravel(), draws.values.sum(axis=1))
        for recorded in (
            sampler.get_log_prob(),
            sampler.get_log_prob(**options),
            sampler.get_log_prob(flat=True),
        ):
            assert_array_equal(log_values(recorded, draws, "log_q"), draws.log_prob)


def fit_line(objective, **options):
    parameters = lmfit.create_params(
        slope={"value": 2, "min": 0}, offset=1, total={"expr": "slope + offset"}
    )
    return lmfit.minimize(
        lambda p: objective(residuals(p["slope"].value, p["offset"].value)),
        parameters,
        **options,
    )


@pytest.mark.parametrize(
    ("objective", "behaviour", "drops_constants"),
    [
        (lambda r: r, "posterior", True),
        (lambda r: r @ r, "chi2", True),
        (lambda r: -r @ r / 2, "posterior", False),
    ],
    ids=["residuals", "chi2", "log density"],
)
def test_lmfit(objective, behaviour, drops_constants):
    result = fit_line(
        objective,
        method="emcee",
        steps=60,
        nwalkers=8,
        burn=10,
        seed=0,
        progress=False,
        float_behavior=behaviour,
    )
    draws = fire_is.as_draws(result)
    assert (draws.names, draws.chain.max()) == (("slope", "offset"), 7)
    assert_array_equal(draws.values, result.flatchain)
    assert_array_equal(draws.bounds, [[0, np.inf], [-np.inf, np.inf]])
    assert_allclose(draws.derived["total"], draws.values.sum(axis=1))
    stored = stored_log_density(draws, "log_target")
    assert_allclose(stored.values, -(residuals(*draws.values.T) ** 2).sum(axis=1) / 2)
    assert (stored.reasons, bool(stored.evidence_reasons)) == ((), drops_constants)


def test_an_lmfit_result_without_draws():
    with pytest.raises(ValueError, match='method="emcee"'):
        fire_is.as_draws(fit_line(lambda r: r))


class Line(bilby.core.likelihood.GaussianLikelihood):
    def noise_log_likelihood(self):
        return -100.0


PRIORS = {
    "slope": bilby.core.prior.Uniform(0, 4, latex_label=r"$\alpha$"),
    "offset": bilby.core.prior.Normal(0, 2, name="offset"),
    "fixed": 3.0,
}


def log_posterior(slope, offset):
    log_likelihood = (stats.norm.logpdf(residuals(slope, offset)) - np.log(0.3)).sum(
        axis=-1
    )
    return log_likelihood - np.log(4) + stats.norm.logpdf(offset, 0, 2)


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("use_ratio", [False, True])
def test_bilby_with_emcee_has_walkers_and_each_draws_own_density(tmp_path, use_ratio):
    likelihood = Line(
        X, Y, lambda x, slope, offset, fixed: slope * x + offset, sigma=0.3
    )
    options = {
        "nwalkers": 8,
        "iterations": 40,
        "nburn": 20,
        "verbose": False,
        "outdir": str(tmp_path),
        "save": False,
    }
    result = bilby.run_sampler(
        likelihood, dict(PRIORS), sampler="emcee", use_ratio=use_ratio, **options
    )
    draws = fire_is.as_draws(result)
    assert (draws.names, draws.labels) == (("slope", "offset"), {"slope": r"\alpha"})
    assert set(draws.derived) == {"fixed", "log_likelihood", "log_prior"}
    assert_array_equal(draws.bounds, [[0, 4], [-np.inf, np.inf]])
    assert_array_equal(draws.values, result.walkers[draws.chain, 20 + draws.step])
    assert_allclose(
        stored_log_density(draws, "log_target").values, log_posterior(*draws.values.T)
    )


def test_bilbys_posterior_from_nested_samples_has_no_burn_in():
    priors = bilby.core.prior.PriorDict(dict(PRIORS))
    frame = pd.DataFrame(priors.sample_subset(["slope", "offset"], 50))
    result = bilby.core.result.Result(
        search_parameter_keys=list(frame),
        priors=priors,
        samples=frame.to_numpy(),
        nested_samples=frame,
        log_likelihood_evaluations=np.zeros(50),
    )
    result.samples_to_posterior(priors=priors)
    with pytest.warns(UserWarning, match="discard"):
        draws = fire_is.as_draws(result, discard=10)
    assert_allclose(
        draws.log_prob, stats.norm.logpdf(frame["offset"], 0, 2) - np.log(4)
    )


def test_an_empty_bilby_result():
    with pytest.raises(ValueError, match="no posterior"):
        fire_is.as_draws(bilby.core.result.Result())


def test_lmfits_fixed_parameters_reach_a_function_by_name():
    start = lmfit.create_params(a=0.1, held={"value": 0.7, "vary": False})
    options = {"nwalkers": 6, "steps": 30, "seed": 0, "progress": False}
    fit = lmfit.minimize(lambda p: -(p["a"] ** 2), start, "emcee", **options)
    result = fire_is.reweight(fit, log_factor=lambda p: p["held"], by_name=True)
    assert result.log_evidence.value == pytest.approx(0.7)


def test_bilbys_conditional_and_symmetric_priors_have_their_true_ranges():
    prior = bilby.core.prior

    def above(reference_params, signed):
        return {"minimum": signed}

    priors = prior.ConditionalPriorDict(
        {
            "signed": prior.SymmetricLogUniform(0.1, 2),
            "larger": prior.ConditionalUniform(above, minimum=0, maximum=5),
        }
    )
    posterior = {"signed": [-1.0, 0.5, 1.5], "larger": [-0.5, 4.0, 2.0]}
    priors.ln_prob({"signed": 1.5, "larger": 2.0})
    result = bilby.core.result.Result(
        search_parameter_keys=list(priors),
        priors=priors,
        posterior=pd.DataFrame(posterior),
    )
    assert_array_equal(fire_is.as_draws(result).bounds, [[-2, 2], [-np.inf, 5]])

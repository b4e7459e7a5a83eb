"""dynesty and nautilus, on a likelihood of N(MEAN, 0.5²) in two dimensions."""

import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from problems import errors_off
from scipy import stats

import fire_is
from fire_is._inputs.stored import stored_log_density
from fire_is._target import log_values

dynesty = pytest.importorskip("dynesty")
nautilus = pytest.importorskip("nautilus")

MEAN = np.array([1.0, -0.5])
LOG_Z_FLAT = -np.log(100)


def log_likelihood(x):
    return -2 * np.sum((x - MEAN) ** 2, axis=-1) - np.log(np.pi / 2)


def flat(u):
    return 10 * u - 5


def normal(u):
    return stats.norm.ppf(u, 0, 2)


def run_dynesty(prior, likelihood=log_likelihood, **options):
    sampler = dynesty.NestedSampler(
        likelihood, prior, 2, nlive=200, rstate=np.random.default_rng(0), **options
    )
    sampler.run_nested(print_progress=False)
    return sampler


def run_nautilus(prior, likelihood, **options):
    sampler = nautilus.Sampler(
        prior, likelihood, n_live=300, n_networks=0, seed=0, **options
    )
    sampler.run(n_eff=1000)
    return sampler


@pytest.fixture(scope="module")
def results():
    return run_dynesty(
        flat, lambda x: (log_likelihood(x), np.array([x.sum(), 1.0])), blob=True
    ).results


def test_dynesty_keeps_its_weights_and_blobs(results):
    draws = fire_is.as_draws(results, names=["a", "b"])
    assert_array_equal(draws.values, results.samples)
    assert_allclose(draws.weights, results.importance_weights())
    assert_allclose(draws.derived["blobs"][:, 0], results.samples.sum(axis=1))
    assert json.loads(json.dumps(draws.provenance))["nested"]
    assert_array_equal(
        log_values(xr.DataArray(results.logl, dims="draw"), draws, "log_q"),
        results.logl,
    )


def test_a_flat_prior_is_recognised_so_the_stored_density_gives_the_evidence(results):
    draws = fire_is.as_draws(results)
    assert_allclose(draws.bounds, [[-5, 5], [-5, 5]])
    assert stored_log_density(draws, "log_target").reasons == ()
    result = fire_is.reweight(draws, "stored", rng=0)
    assert abs(result.log_evidence.value - LOG_Z_FLAT) < 0.01


def test_the_order_by_likelihood_is_not_taken_for_slow_mixing(results):
    result = fire_is.reweight(
        results,
        np.zeros(len(results.logl)),
        log_proposal=np.zeros(len(results.logl)),
        rng=0,
    )
    spread = result.expect(((results.samples - MEAN) ** 2).sum(axis=1))
    assert errors_off(spread, 0.5, widest=0.1) < 4
    assert spread.stderr < 1.5 * 0.5 / np.sqrt(result.diagnostics.ess)


def test_another_prior_leaves_only_a_likelihood_until_the_user_adds_it():
    draws = fire_is.as_draws(run_dynesty(normal))
    assert (draws.log_prob, draws.bounds) == (None, None)
    assert "no log prior" in stored_log_density(draws, "log_target").reasons[0]
    log_prior = stats.norm.logpdf(draws.values, 0, 2).sum(axis=1)
    told = fire_is.as_draws(draws, log_prob=draws.derived["log_likelihood"] + log_prior)
    assert stored_log_density(told, "log_target").reasons == ()


def test_nested_samples_have_no_burn_in(results):
    with pytest.warns(UserWarning, match="discard=0.3 is ignored"):
        assert len(fire_is.as_draws(results, discard=0.3).values) == len(results.logl)
    with pytest.warns(UserWarning, match="need no discard or thin"):
        assert len(fire_is.as_draws(fire_is.as_draws(results), thin=2).values) == -(
            -len(results.logl) // 2
        )


def test_nautilus_with_a_prior_object():
    prior = nautilus.Prior()
    prior.add_parameter("a", stats.norm(0, 2))
    prior.add_parameter("fixed", 3.0)
    prior.add_parameter("b", (-5, 5))
    sampler = run_nautilus(
        prior, lambda p: (log_likelihood(np.array([p["a"], p["b"]])), p["a"] * p["b"])
    )
    points, log_weights, _ = sampler.posterior()
    draws = fire_is.as_draws(sampler)
    assert (draws.names, set(draws.derived)) == (
        ("a", "b"),
        {"fixed", "blobs", "log_likelihood"},
    )
    assert_allclose(draws.values, points)
    assert_allclose(draws.weights, np.exp(log_weights))
    assert_allclose(draws.derived["blobs"], points.prod(axis=1))
    assert_array_equal(draws.bounds, [[-np.inf, np.inf], [-5, 5]])
    assert_allclose(
        draws.log_prob,
        log_likelihood(points) + stats.norm.logpdf(points[:, 0], 0, 2) - np.log(10),
    )


@pytest.mark.parametrize("as_dict", [False, True])
def test_nautilus_with_a_prior_function(as_dict):
    if as_dict:
        sampler = run_nautilus(
            lambda u: {"v": flat(u)},
            lambda p: log_likelihood(p["v"]),
            n_dim=2,
            pass_dict=True,
        )
    else:
        sampler = run_nautilus(flat, log_likelihood, n_dim=2, vectorized=True)
    draws = fire_is.as_draws(sampler)
    assert draws.names == (("v[0]", "v[1]") if as_dict else ("x0", "x1"))
    assert_allclose(draws.log_prob, log_likelihood(draws.values) + LOG_Z_FLAT)
    assert_allclose(draws.weights @ draws.values, MEAN, atol=0.06)


def test_a_sampler_that_has_not_run():
    with pytest.raises(ValueError, match="empty"):
        fire_is.as_draws(nautilus.Sampler(flat, log_likelihood, n_dim=2))


def test_a_reweighted_run_has_the_new_likelihood(results):
    new = log_likelihood(results.samples - 0.2)
    draws = fire_is.as_draws(dynesty.utils.reweight_run(results, new))
    held = draws.weights > 0
    assert_allclose(draws.log_prob[held], new[held] + LOG_Z_FLAT, atol=1e-5)
    for redo in (dynesty.utils.jitter_run, dynesty.utils.resample_run):
        run = redo(results, rstate=np.random.default_rng(0))
        assert_array_equal(fire_is.as_draws(run).derived["log_likelihood"], run.logl)

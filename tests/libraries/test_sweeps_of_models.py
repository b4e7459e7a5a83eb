"""`sweep` with other libraries: models, ArviZ and Dask."""

import multiprocessing
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is._target.models import as_model

Y = np.random.default_rng(0).normal(1, 1, 12)
DRAWS = {"mu": np.random.default_rng(1).normal(Y.mean(), 0.29, 1000)}


def is_close(estimate, truth, slack=2e-3):
    return bool(np.all(np.abs(estimate.value - truth) < 4.5 * estimate.stderr + slack))


def normal(x, centre):
    return -0.5 * np.sum((x - centre) ** 2, axis=-1)


@pytest.mark.slow
def test_numpyro_cases_change_priors_data_sizes_and_supports():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model(y, low=-9.0, high=9.0):
        mu = numpyro.sample("mu", dist.Uniform(low, high))
        numpyro.deterministic("residuals", y - mu)
        numpyro.sample("y", dist.Normal(mu, 1), obs=y)

    cases = [{"y": Y + 1}, {"y": Y - 1}, {"y": Y[:3]}, {"low": 4.0}]
    result = fire_is.sweep(DRAWS, fire_is.from_numpyro(model, Y), cases, rng=0)
    for case, own in zip(cases, result.values(), strict=True):
        y, low = case.get("y", Y), case.get("low", -9)
        mean, sd = y.mean(), len(y) ** -0.5
        truth = stats.truncnorm((low - mean) / sd, (9 - mean) / sd, mean, sd).mean()
        assert is_close(own.expect("mu"), truth)
        assert is_close(own.expect("residuals"), y - truth)
    assert result.pooled().draws.names == ("mu",)


def test_a_model_that_asks_what_its_argument_is_gets_no_tracer():
    numpyro = pytest.importorskip("numpyro")

    def model(width):
        scale = width if isinstance(width, float) else 1.0
        numpyro.sample("mu", numpyro.distributions.Normal(0, scale))

    adapter = as_model(fire_is.from_numpyro(model, 1.0)).for_many_cases()
    case = adapter.with_case(width=3.0)
    assert case.log_density(np.ones((1, 1))) == pytest.approx(
        stats.norm(0, 3).logpdf(1)
    )


def test_a_case_with_other_parameters_is_named():
    numpyro = pytest.importorskip("numpyro")

    def model(size):
        numpyro.sample("mu", numpyro.distributions.Normal().expand([size]))

    cases = {"one": {"size": 1}, "two": {"size": 2}}
    with pytest.raises(ValueError, match=r"case 'two'.*'mu' has shape \(2,\)"):
        fire_is.sweep(DRAWS, fire_is.from_numpyro(model, 1), cases)


@pytest.mark.slow
def test_pymc_cases_leave_the_model_alone_and_go_to_arviz():
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=pm.Data("seen", Y))
    cases = {"fewer": {"seen": Y[:3]}, "tight": {"mu": stats.norm(0, 0.1)}}
    result = fire_is.sweep(DRAWS, model, cases, rng=0)
    means = [Y[:3].sum() / 3.04, Y.sum() / 112]
    marginal = stats.multivariate_normal(np.zeros(12), np.eye(12) + 0.01)
    assert is_close(result["tight"].log_evidence, marginal.logpdf(Y), 0.01)
    np.testing.assert_array_equal(model["seen"].get_value(), Y)
    mu = result.to_arviz().posterior["mu"]
    assert mu.dims == ("chain", "draw", "case")
    assert list(mu["case"]) == list(cases)
    np.testing.assert_allclose(mu.mean(["chain", "draw"]), means, atol=0.02)


def model_of(library):
    """Return a model of the data `seen`. Its function is local, as in a notebook."""
    module = pytest.importorskip(library)
    if library == "pymc":
        with module.Model() as model:
            mu = module.Normal("mu", 0, 5)
            module.Normal("y", mu, 1, observed=module.Data("seen", Y))
        return model
    import numpyro.distributions as dist
    from numpyro import sample

    def function(seen):
        sample("y", dist.Normal(sample("mu", dist.Normal(0, 5))), obs=seen)

    return fire_is.from_numpyro(function, Y)


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_a_case_of_a_case_can_be_sent_to_a_worker(library):
    case = as_model(model_of(library)).for_many_cases().with_case(seen=Y + 1)
    sent = pickle.loads(pickle.dumps(case.with_case(mu=stats.cauchy())))
    expected = stats.cauchy.logpdf(0.3) + stats.norm.logpdf(Y + 1, 0.3).sum()
    assert sent.log_density(np.array([[0.3]])) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("library", ["pymc", "numpyro"])
@pytest.mark.parametrize(
    "make_pool", [multiprocessing.get_context("spawn").Pool, ThreadPoolExecutor]
)
def test_a_models_cases_go_to_the_pool(library, make_pool, monkeypatch):
    data = [Y + shift for shift in range(3)] + [Y[:5]]
    cases, sent = [{"seen": y} for y in data], []
    with make_pool(2) as pool:
        name = "submit" if hasattr(pool, "submit") else "apply_async"
        send = getattr(pool, name)
        monkeypatch.setattr(pool, name, lambda *a, **k: sent.append(1) or send(*a, **k))
        result = fire_is.sweep(DRAWS, model_of(library), cases, pool=pool, rng=0)
    assert 2 <= len(sent) <= len(cases)
    for y, own in zip(data, result.values(), strict=True):
        assert is_close(own.expect("mu"), y.sum() / (len(y) + 0.04))


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_a_narrower_prior_takes_the_points_of_the_models_own(library):
    sweep = fire_is.sweep(
        DRAWS, model_of(library), [{}, {"mu": stats.norm(0, 2)}], rng=0
    )
    precision = len(Y) + 1 / 4
    assert sweep[1].diagnostics.evaluations == 0
    assert is_close(sweep[1].expect("mu"), Y.sum() / precision)


def test_a_pool_that_forks_gets_no_numpyro_case():
    pool = SimpleNamespace(map=pytest.fail, _ctx=multiprocessing.get_context("fork"))
    cases = [{"seen": Y + shift} for shift in range(3)]
    with pytest.warns(UserWarning, match="JAX hangs"):
        result = fire_is.sweep(DRAWS, model_of("numpyro"), cases, pool=pool, rng=0)
    assert is_close(result[2].expect("mu"), (Y + 2).sum() / 12.04)


@pytest.mark.slow
def test_cases_run_side_by_side_on_a_dask_cluster():
    distributed = pytest.importorskip("distributed")
    draws = np.random.default_rng(0).normal(size=(1000, 2))
    cases, options = (
        [{"centre": 2.0 * k} for k in range(5)],
        {"vectorize": True, "rng": 0},
    )

    def target(x, centre):  # Dask sends a local function whole.
        return -0.5 * np.sum((x - centre) ** 2, axis=-1)

    with distributed.Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None
    ) as client:
        shared = fire_is.sweep(draws, target, cases, pool=client, **options)
    alone = fire_is.sweep(draws, normal, cases, **options)
    np.testing.assert_allclose(
        shared.summary()["mean"], alone.summary()["mean"], atol=1e-6
    )

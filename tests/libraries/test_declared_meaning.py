"""The aliases, priors and angles that other libraries declare are read."""

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is._inputs.recorded_priors import log_prior_at


def assert_prior(draws, name, distribution):
    x = np.quantile(draws.values[:, draws.names.index(name)], [0.2, 0.5, 0.8])
    found = log_prior_at(draws.provenance["priors"][name], x)
    assert np.diff(found) == pytest.approx(np.diff(distribution.logpdf(x)), abs=0.02)


def transform(u):
    return np.array([2 * np.pi * u[0], stats.norm.ppf(u[1], 1, 2)])


def log_likelihood(x):
    return 4 * np.cos(x[0]) - 0.5 * x[1] ** 2


@pytest.mark.parametrize("library", ["dynesty", "nautilus"])
def test_a_nested_samplers_angle_and_prior(library):
    module = pytest.importorskip(library)
    if library == "dynesty":
        rng = np.random.default_rng(0)
        sampler = module.NestedSampler(
            log_likelihood, transform, 2, nlive=100, periodic=[0], rstate=rng
        )
        sampler.run_nested(dlogz=1, print_progress=False)
    else:
        options = {"n_live": 200, "n_networks": 0, "periodic": np.array([0]), "seed": 0}
        sampler = module.Sampler(transform, log_likelihood, 2, **options)
        sampler.run(n_eff=200)
    draws = fire_is.as_draws(sampler)
    assert draws.provenance["periodic"] == {"x0": pytest.approx([0, 2 * np.pi])}
    assert list(draws.provenance["priors"]) == ["x1"]
    assert_prior(draws, "x1", stats.norm(1, 2))


def test_cobayas_aliases_priors_and_derived_angle(tmp_path):
    cobaya = pytest.importorskip("cobaya")
    normal = {"dist": "norm", "loc": 1, "scale": 2}
    turn = {"min": 0, "max": 1, "periodic": True}
    info = {
        "likelihood": {"one": "lambda a: -a**2 / 2"},
        "params": {
            "a": {"prior": normal, "renames": ["alpha"], "proposal": 1},
            "phase": {"derived": "lambda a: a % 1", **turn},
        },
        "sampler": {"mcmc": {"max_samples": 300, "seed": 0}},
        "output": str(tmp_path / "run"),
    }
    _, sampler = cobaya.run(info)
    draws = fire_is.read_draws(tmp_path / "run")
    assert draws.provenance["periodic"] == {"phase": [0, 1]}
    assert_prior(draws, "a", stats.norm(1, 2))
    for source in draws, sampler.products()["sample"]:
        result = fire_is.reweight(
            source, log_factor=lambda p: 0 * p["alpha"], by_name=True
        )
        assert result.to_getdist().getRenames() == {"a": ["alpha"]}


def test_bilbys_prior_counts_once(tmp_path):
    bilby, pd = pytest.importorskip("bilby"), pytest.importorskip("pandas")

    def result(count, seed):
        """A Poisson rate under a log-uniform prior has a gamma posterior."""
        return bilby.core.result.Result(
            outdir=str(tmp_path),
            search_parameter_keys=["rate"],
            fixed_parameter_keys=[],
            priors={"rate": bilby.core.prior.LogUniform(0.01, 100, "rate")},
            posterior=pd.DataFrame(
                {"rate": stats.gamma.rvs(count, size=4000, random_state=seed)}
            ),
        )

    joint = fire_is.combine([result(4, 0), result(7, 1)], rng=0)
    assert joint.mean().value == pytest.approx(11 / 2, abs=0.12)


def test_getdist_compares_the_exported_chains():
    pytest.importorskip("getdist")
    x = np.random.default_rng(0).normal(size=(4, 500, 2))
    samples = fire_is.reweight(x, log_factor=lambda x: 0.1 * x[0]).to_getdist()
    assert samples.getGelmanRubin() < 0.03
    assert fire_is.as_draws(samples).log_prob is None

"""`correct(log_factor=)` and `combine`, against products of Gaussians."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import fire_is


def chain(seed=0, count=4000, **means):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(mean, 1, count) for name, mean in means.items()}


def update(draws, centre=2.5, **options):
    def log_factor(x):
        return stats.norm.logpdf(x[:, 0], centre, 0.5)

    return fire_is.correct(
        draws, log_factor=log_factor, vectorize=True, rng=0, **options
    )


def scores(estimate, truth):
    return np.abs(estimate.value - truth) / estimate.stderr


def test_the_errors_are_mostly_the_fits_and_hold():
    results = [update(chain(seed, a=0, b=1)) for seed in range(8)]
    found = np.array([scores(result.mean(), [2, 1]) for result in results])
    assert 0.3 < np.sqrt(np.mean(found**2)) < 1.4
    mean, evidence = results[0].mean(), results[0].log_evidence
    assert mean.reliable
    assert (mean.error_parts["fit"] > 0.9 * mean.stderr).all()
    assert scores(evidence, stats.norm.logpdf(2.5, 0, 1.25**0.5)) < 4


def test_taken_as_exact_the_same_density_gives_errors_that_fail():
    density = fire_is.fit_density(chain(a=0, b=1), rng=0)
    result = fire_is.correct(
        density,
        lambda x: density.logpdf(x) + stats.norm.logpdf(x[:, 0], 2.5, 0.5),
        vectorize=True,
        rng=0,
    )
    assert scores(result.mean(), [2, 1]).max() > 5


def test_a_tail_without_draws_is_flagged():
    with pytest.warns(fire_is.UnreliableResultWarning, match="the chain is short of"):
        update(chain(a=0, b=1), centre=7)


def test_a_result_as_the_next_prior_keeps_its_errors():
    first = update(chain(count=500, a=0, b=1), centre=1)
    second = fire_is.correct(first, log_factor=lambda x: 0.0, rng=0)
    assert second.mean().stderr == pytest.approx(first.mean().stderr, rel=0.5)


def test_a_factor_may_bring_a_parameter_and_resume(tmp_path):
    calls = []

    def log_factor(p):
        calls.append(len(p["a"]))
        return stats.norm.logpdf(p["c"], p["a"], 0.5)

    options = {"new_params": {"c": (-9, 9)}, "by_name": True, "vectorize": True}
    options |= {"log_factor": log_factor, "checkpoint": tmp_path / "run"}
    result = fire_is.correct(chain(a=0), rng=0, **options)
    assert result.summary().loc["c", "sd"] == pytest.approx(1.25**0.5, abs=0.05)
    again = fire_is.correct(chain(a=0), **options)
    assert np.array_equal(again.weights, result.weights)
    assert sum(calls) < result.diagnostics.evaluations + 10


def test_chains_are_joined_by_name_and_the_prior_counts_once(tmp_path):
    # Each has precision 1, of which the prior gave a half.
    chains = [chain(0, u=5, a=1), chain(1, a=2, v=-3), chain(2, a=0)]
    prior = stats.norm(0, 2**0.5).logpdf
    result = fire_is.combine(chains, log_prior=lambda x: prior(x[0]), rng=0)
    assert result.draws.names == ("u", "a", "v")
    assert scores(result.mean(), [5, 1.5, -3]).max() < 4
    assert result.summary().loc["a", "sd"] == pytest.approx(0.5**0.5, abs=0.05)
    result.save(tmp_path / "result.nc")
    loaded = fire_is.load(tmp_path / "result.nc")
    assert loaded.tension == pytest.approx(2 / 2**0.5, abs=0.15)
    assert "tension" in repr(loaded)
    assert np.array_equal(loaded.mean().stderr, result.mean().stderr)
    assert np.isnan(fire_is.reweight(result, log_factor=lambda x: 0.0).tension)


def test_the_chain_that_is_short_of_draws_is_named():
    narrow = {"a": chain(1, a=50)["a"] / 10}
    with pytest.warns(fire_is.UnreliableResultWarning, match="chain 2 is short"):
        result = fire_is.combine([narrow, chain(a=0)], rng=0)
    assert result.tension == pytest.approx(5, abs=0.3)


def test_angles_and_bounds_that_cut_a_chain():
    rng = np.random.default_rng(0)
    chains = [
        {"phi": rng.vonmises(at, 20, 4000), "s": rng.normal(size=4000)}
        for at in (-0.1, 0.2)
    ]
    bounds = {"phi": (0, 2 * np.pi), "s": (0, None)}
    result = fire_is.combine(chains, bounds=bounds, periodic=["phi"], rng=0)
    assert result.summary()["mean"].tolist() == pytest.approx(
        [0.05, np.pi**-0.5], abs=0.03
    )
    assert result.tension < 1


def within(low, high):
    draws = fire_is.as_draws({"a": np.random.default_rng(0).uniform(low, high, 900)})
    return replace(draws, bounds=np.array([[low, high]], float))


@pytest.mark.parametrize(
    ("chains", "message"),
    [
        ([chain(a=0)], "two or more"),
        ([chain(a=0), chain(b=0)], "no parameter name in common"),
        ([within(0, 1), within(2, 3)], "bounds of 'a' do not meet"),
        ([chain(a=0), chain(count=20, a=0)], "In chain 2: Too few draws"),
        ([chain(a=0) | {"k": np.arange(4000) % 2}, chain(a=0)], "In chain 1.*discrete"),
    ],
)
def test_combine_refuses(chains, message):
    with pytest.raises(ValueError, match=message):
        fire_is.combine(chains)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of the two"),
        ({"log_target": abs, "log_factor": abs}, "one of the two"),
        ({"log_factor": np.zeros(4000)}, "use fire_is.reweight"),
    ],
)
def test_correct_refuses(options, message):
    with pytest.raises(TypeError, match=message):
        fire_is.correct(chain(a=0), **options)

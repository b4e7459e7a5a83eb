"""A list of runs becomes one set of chains, whatever their sources and sizes."""

import emcee
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fire_is
from fire_is import as_draws

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal([5, 0], size=(300, 2)), columns=["b", "a"])


@pytest.fixture(scope="module")
def sampler():
    made = emcee.EnsembleSampler(6, 2, lambda x: -0.5 * x @ x)
    made.random_state = np.random.RandomState(0).get_state()
    made.run_mcmc(np.random.default_rng(0).normal(size=(6, 2)), 40)
    return made


@pytest.mark.parametrize("shape", [(50, 4, 2), (30, 6, 2)])
def test_arrays_of_walkers_keep_their_chains(shape):
    first, second = RNG.normal(size=(50, 4, 2)), RNG.normal(size=shape)
    draws = as_draws([first, second], discard=10)
    assert draws.chain.max() + 1 == 4 + shape[1]
    assert_array_equal(draws.values[draws.chain == 5], second[10:, 1])
    turned = as_draws([first, second], chain_axis=0)
    assert_array_equal(turned.values[turned.chain == 51], second[1])


def test_a_sampler_joins_an_array(sampler):
    draws = as_draws([sampler, FRAME.to_numpy()], discard=10)
    assert np.bincount(draws.chain).tolist() == [30] * 6 + [290]


@pytest.mark.parametrize("order", [1, -1])
def test_names_go_to_the_runs_that_lack_them(sampler, order):
    with pytest.raises(ValueError, match="names="):
        as_draws([sampler, FRAME])
    draws = as_draws([sampler, FRAME][::order], names=["a", "b"])
    assert draws.names == ("a", "b")
    assert_array_equal(draws.values[::order][-300:][::order], FRAME[["a", "b"]])


def test_params_picks_what_the_runs_share():
    draws = as_draws([FRAME, FRAME.assign(c=RNG.normal(size=300))], params=["a", "b"])
    assert draws.values.shape == (600, 2)


def test_each_run_counts_by_its_effective_size():
    weights = RNG.exponential(size=300)
    size = weights.sum() ** 2 / (weights @ weights)
    runs = [as_draws(FRAME, weights=scale * weights) for scale in (1e-9, 1e3)]
    counted = as_draws(FRAME, weights=np.full(300, 2))
    draws = as_draws([*runs, counted, FRAME[:100]])
    assert_allclose(np.bincount(draws.chain, draws.weights), [size, size, 600, 100])


def test_a_result_joins_a_chain_of_the_same_target():
    def log_target(x):
        return -0.5 * ((x - [5, 0]) ** 2).sum(1)

    options = {"vectorize": True, "rng": 0}
    result = fire_is.correct(FRAME, log_target, precision=0.05, **options)
    mean = fire_is.reweight([result, FRAME], log_target, **options).mean()
    assert (np.abs(mean.value - [5, 0]) < 4.5 * mean.stderr).all()

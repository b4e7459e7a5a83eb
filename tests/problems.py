"""Densities and chains that several test files share."""

from pathlib import Path

import emcee
import numpy as np
import pytest

import fire_is

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"
LOG_ROOT_TWO_PI = np.log(np.sqrt(2 * np.pi))
ROUTES = ("probes", "values", "known")


def needs_public_data(name):
    return pytest.mark.skipif(
        not (PUBLIC_DATA / name).exists(),
        reason=f"the public data file {name} is absent",
    )


def normal(mean=0.0, sd=1.0):
    """A normalised, vectorised log density. SciPy's costs far more for each call."""

    def log_density(x):
        z = (np.asarray(x, float) - mean) / sd
        return (-(z**2) / 2 - LOG_ROOT_TWO_PI - np.log(sd)).sum(axis=-1)

    return log_density


def wide_draws(seed=0, n=1500, d=2, mean=0.3, sd=1.3):
    return np.random.default_rng(seed).normal(mean, sd, (n, d))


def run_emcee(log_density, start, steps, seed):
    sampler = emcee.EnsembleSampler(*start.shape, log_density, vectorize=True)
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps
    )
    return sampler


def reweight_by(route, draws, log_target, log_proposal=None, rng=0, **options):
    """`log_proposal` is withheld unless the route is "known"."""
    target = (
        log_target(fire_is.as_draws(draws).values) if route == "values" else log_target
    )
    proposal = log_proposal if route == "known" else None
    return fire_is.reweight(
        draws, target, log_proposal=proposal, vectorize=True, rng=rng, **options
    )


def errors_off(estimate, truth, *, widest):
    """Return the largest miss in standard errors, and fail if one is over `widest`.

    Without that bound, any estimate would pass whose error bar was wide enough.
    """
    assert np.all(estimate.stderr <= widest), f"{estimate.stderr} is over {widest}"
    return np.max(np.abs(estimate.value - truth) / estimate.stderr)

"""Proposals that were fitted to the pool's own points must not bias its weights."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.pool import Pool
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._numerics.boxes import open_box
from fire_is._numerics.weights import log_sum_exp
from fire_is._target.returns import Returns

D, SIZE, SEED = 100, 1500, 0


def extended(pool, mean, covariance, rng):
    """Add a batch from a Gaussian, for a unit normal whose log evidence is 0."""
    fit = gaussian_fit(rng.normal(size=(SIZE, D)), np.ones(SIZE) / SIZE, open_box(D))
    outer = fit.flow.outer
    # The flow standardises each column before its matrix whitens them.
    origin, unit = outer.forward(np.outer(np.ones(D), [0.0, 1.0]))[0].T
    matrix = np.linalg.inv(np.linalg.cholesky(covariance)) / (unit - origin)
    flow = replace(fit.flow, offset=origin + (unit - origin) * mean, matrix=matrix)
    batch = Proposal.of(FlowMixture.of([replace(fit, flow=flow)])).draw(SIZE, rng)
    log_q = -0.5 * np.sum(batch.x**2 + np.log(2 * np.pi), axis=1)
    return pool.extended(batch, Returns(log_q))


def test_the_evidence_is_right_after_a_fit_to_the_first_batch():
    rng = np.random.default_rng(SEED)
    first = extended(Pool.starting_with(None, D), np.zeros(D), np.eye(D), rng)
    seen = first.drawn.x
    pool = extended(first, seen.mean(axis=0), np.cov(seen.T), rng)
    assert log_sum_exp(pool.drawn.log_weights) < -0.08
    assert abs(log_sum_exp(pool.without_hindsight().log_weights)) < 0.04


def test_an_early_batch_that_missed_the_target_stays_pooled():
    rng = np.random.default_rng(SEED)
    first = extended(Pool.starting_with(None, D), np.zeros(D), np.eye(D) / 4, rng)
    pool = extended(first, np.zeros(D), np.eye(D), rng)
    assert pool.without_hindsight() is pool.drawn

"""A straight line with normal priors, whose posterior and evidence are exact."""

import numpy as np
from scipy import stats

T = np.linspace(-1, 2, 12)
Y = 1.5 * T - 0.5 + np.random.default_rng(3).normal(0, 0.4, len(T))
DRAWS = {
    "m": np.random.default_rng(4).normal(1.4, 0.2, 1000),
    "c": np.random.default_rng(5).normal(-0.4, 0.2, 1000),
}


def terms(x, noise=0.4):
    return -(((Y - x[0] * T - x[1]) / noise) ** 2 + np.log(2 * np.pi * noise**2)) / 2


def log_likelihood(x, noise=0.4):
    return terms(x, noise).sum()


def exact(noise=0.4, width=3.0, rows=slice(None)):
    """Return the mean and covariance of (m, c), and the log evidence."""
    design, y = np.column_stack([T, np.ones(len(T))])[rows], Y[rows]
    covariance = np.linalg.inv(design.T @ design / noise**2 + np.eye(2) / width**2)
    marginal = noise**2 * np.eye(len(y)) + width**2 * design @ design.T
    log_evidence = stats.multivariate_normal(cov=marginal).logpdf(y)
    return covariance @ design.T @ y / noise**2, covariance, log_evidence


def assert_close(estimate, truth, slack=0.0):
    """Assert that an estimate is reliable, and within four standard errors."""
    assert estimate.reliable
    gaps = np.abs(estimate.value - truth)
    assert np.all(gaps <= 4 * estimate.stderr + slack), f"{estimate} is not {truth}"

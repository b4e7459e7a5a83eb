"""A regression on time with exact forecasts. One effect starts late, at step 20."""

import numpy as np
from scipy import linalg, stats

TIMES = np.arange(30)
DESIGN = np.column_stack([np.ones(30), TIMES >= 20])
PRIOR_SD = 30.0
Y = DESIGN @ [1, 4] + np.random.default_rng(0).normal(size=30) + 7 * (TIMES == 10)


def draws_of():
    covariance = np.linalg.inv(DESIGN.T @ DESIGN + np.eye(2) / PRIOR_SD**2)
    mean = covariance @ DESIGN.T @ Y
    return np.random.default_rng(1).multivariate_normal(mean, covariance, 1000)


def assert_exact(result, first, ahead, covariance=None):
    """`covariance` is that of `Y` with the parameters integrated out."""
    if covariance is None:
        covariance = PRIOR_SD**2 * DESIGN @ DESIGN.T + np.eye(len(Y))
    root = np.linalg.cholesky(covariance)
    surprises = linalg.solve_triangular(root, Y, lower=True)
    steps = stats.norm.logpdf(surprises) - np.log(np.diag(root))
    exact = np.convolve(steps[first:], np.ones(ahead), "valid")
    assert result.elpd.reliable
    gaps = result.pointwise.value - exact
    assert np.all(np.abs(gaps) < 5 * result.pointwise.stderr + 0.005)
    assert abs(gaps.sum()) < 5 * result.elpd.stderr + 0.01 < 0.6 * ahead

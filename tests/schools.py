"""Two problems for models, with answers that owe nothing to a modelling library."""

import numpy as np
from problems import errors_off
from scipy import special, stats

# Rubin's eight schools.
EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

# Under a flat Dirichlet prior, every way to split the total is equally likely.
COUNTS = np.array([12, 7, 3, 18])
DIRICHLET_LOG_Z = -np.log(special.comb(COUNTS.sum() + 3, 3))


def schools_truth(scale):
    """With priors N(0, 5²) and half-Cauchy(scale).

    Given tau all is normal, and tau is summed over its quantiles.
    """
    tau = stats.halfcauchy.ppf((np.arange(20_000) + 0.5) / 20_000, scale=scale)[:, None]
    variances = ERRORS**2 + tau**2
    precision = 1 / 25 + (1 / variances).sum(axis=1, keepdims=True)
    mu = (EFFECTS / variances).sum(axis=1, keepdims=True) / precision
    at_mu = stats.norm.pdf(EFFECTS, mu, np.sqrt(variances)).prod(
        axis=1, keepdims=True
    ) * stats.norm.pdf(mu, 0, 5)
    likelihood = (at_mu * np.sqrt(2 * np.pi / precision)).ravel()
    means = {"mu": mu, "tau": tau, "theta": mu + tau**2 / variances * (EFFECTS - mu)}
    truth = {
        name: np.average(values, 0, likelihood).squeeze()
        for name, values in means.items()
    }
    return truth | {"log_z": np.log(likelihood.mean())}


def assert_schools(result):
    truth = schools_truth(5)
    assert [round(float(truth[name]), 3) for name in ("log_z", "mu", "tau")] == [
        -31.311,
        4.397,
        3.598,
    ]
    assert errors_off(result.log_evidence, truth["log_z"], widest=0.03) < 4
    for name in ("mu", "tau", "theta"):
        assert errors_off(result.expect(name), truth[name], widest=0.2) < 4

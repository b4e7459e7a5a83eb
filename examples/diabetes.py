"""Correct an emcee fit of scikit-learn's diabetes data to another prior, without sampling again.

The chain is run under a vague prior, and the target has one that shrinks the coefficients. Both priors are
conjugate, so the target's mean and evidence have closed forms to check against. fire_is is told neither those nor
the chain's own density.
"""

import emcee
import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import digamma
from sklearn.datasets import load_diabetes

import fire_is

FEATURES = ["bmi", "bp", "s3", "s5"]
SHAPE, SCALE = 2.0, 1.0  # of the noise variance's inverse-gamma prior
VAGUE, SHRINKING = 10.0, 0.15  # the coefficients' prior standard deviation, in units of the noise's

table = load_diabetes(as_frame=True).frame
table = (table - table.mean()) / table.std()
X, y = table[FEATURES].to_numpy(), table["target"].to_numpy()


def log_posterior(points, width):
    """Of rows (coefficients, log noise variance), with every normalising constant but the evidence."""
    coefficients, log_variance = points[:, :-1], points[:, -1]
    sd = np.exp(log_variance / 2)[:, None]
    likelihood = stats.norm.logpdf(y, coefficients @ X.T, sd).sum(axis=1)
    prior = stats.norm.logpdf(coefficients, 0, width * sd).sum(axis=1)
    return likelihood + prior + stats.invgamma.logpdf(np.exp(log_variance), SHAPE, scale=SCALE) + log_variance


def closed_form(width):
    """The posterior mean and the log evidence."""
    coefficients = np.linalg.solve(X.T @ X + np.eye(X.shape[1]) / width**2, X.T @ y)
    log_variance = np.log(SCALE + y @ (y - X @ coefficients) / 2) - digamma(SHAPE + len(y) / 2)
    marginal = stats.multivariate_t(shape=SCALE / SHAPE * (np.eye(len(y)) + width**2 * X @ X.T), df=2 * SHAPE)
    return np.append(coefficients, log_variance), marginal.logpdf(y)


def main():
    start = np.random.default_rng(0).normal(0, 0.1, (32, len(FEATURES) + 1))
    sampler = emcee.EnsembleSampler(*start.shape, log_posterior, args=[VAGUE], vectorize=True)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(0).get_state()), 1300)

    draws = fire_is.as_draws(sampler, discard=300, names=[*FEATURES, "log_variance"])
    result = fire_is.reweight(draws, lambda points: log_posterior(points, SHRINKING), vectorize=True, rng=0)

    mean, (exact_mean, exact_log_evidence) = result.mean(), closed_form(SHRINKING)
    columns = {"before": draws.values.mean(axis=0), "after": mean.value, "stderr": mean.stderr, "exact": exact_mean}
    print("Posterior means", pd.DataFrame(columns, index=draws.names).to_string(float_format="%.5f"), sep="\n")
    print(f"\nlog Z               {result.log_evidence} (exact: {exact_log_evidence:.5f})")
    print(result.diagnostics)
    return result


if __name__ == "__main__":
    main()

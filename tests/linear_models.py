"""Linear models with known variances, whose folds have closed forms."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

import fire_is


@dataclass
class Linear:
    design: np.ndarray
    y: np.ndarray
    prior_sd: np.ndarray
    noise: float

    def terms(self, x):
        return stats.norm.logpdf(self.y, x @ self.design.T, self.noise)

    def log_target(self, x):
        return self.terms(x).sum(-1) - np.sum((x / self.prior_sd) ** 2, axis=-1) / 2

    def draws(self, count=4000, seed=0):
        gram = self.design.T @ self.design / self.noise**2
        covariance = np.linalg.inv(gram + np.diag(self.prior_sd**-2.0))
        mean = covariance @ self.design.T @ self.y / self.noise**2
        return np.random.default_rng(seed).multivariate_normal(mean, covariance, count)

    def loo(self, draws=None, **options):
        draws = self.draws() if draws is None else draws
        usual = {"log_likelihood": self.terms, "vectorize": True, "rng": 0}
        return fire_is.loo(draws, self.log_target, **usual | options)

    def exact(self, groups=None):
        groups = np.arange(len(self.y)) if groups is None else groups
        scaled = self.design * self.prior_sd
        precision = np.linalg.inv(
            scaled @ scaled.T + self.noise**2 * np.eye(len(self.y))
        )
        answers = []
        for label in np.unique(groups):
            covariance = np.linalg.inv(precision[np.ix_(*[groups == label] * 2)])
            residuals = covariance @ (precision @ self.y)[groups == label]
            answers.append(stats.multivariate_normal(cov=covariance).logpdf(residuals))
        return np.array(answers)

    def assert_agrees(self, cv, groups=None):
        gaps = cv.pointwise.value - self.exact(groups)
        assert cv.elpd.reliable
        assert np.sqrt(np.mean(gaps**2)) < 0.05
        assert np.mean(np.abs(gaps) > 2 * cv.pointwise.stderr + 0.003) < 0.25
        assert abs(gaps.sum()) < 4 * cv.elpd.stderr + 0.01 < 2


def regression(d=4, n=50, outlier=60.0):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(n, d))
    design[0] *= 2
    y = design.sum(axis=1) + rng.normal(size=n) + outlier * (np.arange(n) == 0)
    return Linear(design, y, np.full(d, 5.0), 1.0)


def hierarchy(group, outlier=0.0):
    """A mean, and an effect for each group that its data pin down."""
    rng, count = np.random.default_rng(0), group.max() + 1
    y = rng.normal(1, 2, count)[group] + rng.normal(0, 0.2, len(group))
    design = np.column_stack([np.ones(len(group)), group[:, None] == np.arange(count)])
    return Linear(
        design, y + outlier * (group == 0), np.r_[5, np.full(count, 2.0)], 0.2
    )


def exact_with_unknown_noise(design, y, at):
    """A fold's log predictive density, with flat priors on the line and log noise."""
    rest, seen = np.delete(design, at, 0), np.delete(y, at)
    dof = len(seen) - design.shape[1]
    line, squares = np.linalg.lstsq(rest, seen)[:2]
    leverage = design[at] @ np.linalg.solve(rest.T @ rest, design[at])
    scale = np.sqrt(squares[0] / dof * (1 + leverage))
    return stats.t.logpdf(y[at], dof, design[at] @ line, scale)

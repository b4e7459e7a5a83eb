"""Targets with gradients and exact answers. All are normalised, and vectorised."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats

import fire_is


@dataclass
class Smooth:
    log_density: object
    gradient: object
    mean: np.ndarray
    sd: np.ndarray
    bounds: object = None

    def draws(self, count=1000, shift=1.0, seed=0):
        """Independent in each parameter, and so many standard deviations away."""
        noise = np.random.default_rng(seed).standard_normal((count, len(self.sd)))
        return self.mean + self.sd * (shift + 0.7 * noise)

    def correct(self, draws=None, **options):
        usual = {"gradient": self.gradient, "bounds": self.bounds, "rng": 0}
        draws = self.draws() if draws is None else draws
        return fire_is.correct(
            draws, self.log_density, vectorize=True, **usual | options
        )

    def scores(self, result):
        """The errors of the means, in their standard errors."""
        mean = result.mean()
        return (mean.value - self.mean) / mean.stderr

    def error(self, result):
        """Of the means and spreads, in standard deviations."""
        x, weights = result.draws.values, result.weights
        sd = np.sqrt(weights @ (x - weights @ x) ** 2)
        gaps = np.array([weights @ x - self.mean, sd - self.sd]) / self.sd
        return np.sqrt(np.mean(gaps**2))


def skewed(d, shape=10.0, memory=0.6, scales=1.0):
    """An autoregression whose innovations are the logs of gamma variables."""
    lags = np.subtract.outer(np.arange(d), np.arange(d))
    mixing = np.tril(memory ** np.abs(lags))

    def innovations(x):
        y = x / scales
        return y - memory * np.pad(y[..., :-1], [(0, 0)] * (y.ndim - 1) + [(1, 0)])

    def log_density(x):
        e = innovations(x)
        terms = shape * e - np.exp(e) - special.gammaln(shape) - np.log(scales)
        return terms.sum(axis=-1)

    def gradient(x):
        slopes = shape - np.exp(innovations(x))
        slopes[..., :-1] -= memory * slopes[..., 1:]
        return slopes / scales

    mean = scales * mixing.sum(axis=1) * special.digamma(shape)
    sd = scales * np.sqrt((mixing**2).sum(axis=1) * special.polygamma(1, shape))
    return Smooth(log_density, gradient, mean, sd)


def funnel(d, spread=1.0):
    """Neal's: the first parameter is the log scale of the others."""

    def log_density(x):
        z = x[:, 1:] * np.exp(-x[:, :1])
        squares = (x[:, 0] / spread) ** 2 + np.sum(z**2, axis=1)
        return (
            -squares / 2 - (d - 1) * x[:, 0] - np.log(spread * (2 * np.pi) ** (d / 2))
        )

    def gradient(x):
        z = x[:, 1:] * np.exp(-x[:, :1])
        first = np.sum(z**2 - 1, axis=1) - x[:, 0] / spread**2
        return np.column_stack([first, -z * np.exp(-x[:, :1])])

    sd = np.r_[spread, np.full(d - 1, np.exp(spread**2))]
    return Smooth(log_density, gradient, np.zeros(d), sd)


def bounded(d):
    """Gamma variables, their negatives and beta variables, in turn."""
    kind = np.arange(d) % 3
    sign, beta, gamma = np.where(kind == 1, -1, 1), stats.beta(2, 5), stats.gamma(1.5)

    def log_density(x):
        return np.where(kind == 2, beta.logpdf(x), gamma.logpdf(sign * x)).sum(axis=1)

    def gradient(x):
        return np.where(kind == 2, 1 / x - 4 / (1 - x), 0.5 / x - sign)

    mean = np.where(kind == 2, beta.mean(), sign * gamma.mean())
    sd = np.where(kind == 2, beta.std(), gamma.std())
    bounds = np.array([(0, np.inf), (-np.inf, 0), (0, 1)])[kind]
    return Smooth(log_density, gradient, mean, sd, bounds)


def two_modes(d, apart=12.0, share=0.3):
    """Unit normals. The lighter is `apart` from the origin in the first parameter."""
    centre = apart * np.eye(d)[0]

    def by_mode(x):
        squares = np.array([np.sum(x**2, axis=1), np.sum((x - centre) ** 2, axis=1)])
        return np.log([[1 - share], [share]]) - (squares + d * np.log(2 * np.pi)) / 2

    def gradient(x):
        return np.outer(special.softmax(by_mode(x), axis=0)[1], centre) - x

    sd = np.sqrt(1 + share * (1 - share) * centre**2)
    return Smooth(lambda x: np.logaddexp(*by_mode(x)), gradient, share * centre, sd)

"""A density close to a sample's own, which can be both evaluated and drawn from."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri
from scipy.stats import qmc
from sklearn.exceptions import ConvergenceWarning
from sklearn.mixture import GaussianMixture

from fire_is._numerics.arrays import Array
from fire_is._numerics.low_rank import subsample

_WIDE_SHARE = 0.1
_WIDE_SCALE = 1.6


@dataclass(frozen=True)
class Mixture:
    """A Gaussian mixture, with the lower Cholesky factor of each covariance."""

    weights: Array
    means: Array
    factors: Array

    def log_density(self, x: Array) -> Array:
        terms = [
            np.log(weight / np.diag(factor).prod()) - np.sum(((x - mean) @ np.linalg.inv(factor).T) ** 2, axis=1) / 2
            for weight, mean, factor in zip(self.weights, self.means, self.factors, strict=True)
        ]
        return logsumexp(terms, axis=0) - x.shape[1] / 2 * np.log(2 * np.pi)

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """At least `size` quasi-random points."""
        uniform = qmc.Sobol(self.means.shape[1] + 1, rng=rng).random_base2(int(np.ceil(np.log2(size))))
        component = np.searchsorted(np.cumsum(self.weights)[:-1], uniform[:, 0])
        points = ndtri(np.clip(uniform[:, 1:], 1e-12, 1 - 1e-12))
        for index, (mean, factor) in enumerate(zip(self.means, self.factors, strict=True)):
            points[component == index] = mean + points[component == index] @ factor.T
        return points

    def widened(self) -> "Mixture":
        """With a broad copy of each component, so that no row lies where the mixture has no points."""
        weights = np.concatenate([(1 - _WIDE_SHARE) * self.weights, _WIDE_SHARE * self.weights])
        return Mixture(weights, np.vstack([self.means] * 2), np.vstack([self.factors, _WIDE_SCALE * self.factors]))


def fit_mixture(x: Array, effective_size: float, rng: np.random.Generator) -> Mixture:
    """Double the number of components for as long as BIC improves."""
    mean, root = x.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(x.T, bias=True)))
    white = subsample(np.linalg.solve(root, (x - mean).T).T, 4000, rng)
    size, d = min(effective_size, len(white)), x.shape[1]
    per_component = (d + 1) * (d + 2) / 2
    best = Mixture(np.ones(1), np.zeros((1, d)), np.eye(d)[None])
    best_score = size * best.log_density(white).mean() - per_component * np.log(size) / 2
    # Uncorrelated columns save most of the parameters, and with them most of the noise.
    diagonal = Mixture(np.ones(1), np.zeros((1, d)), np.linalg.cholesky(_whitened_diagonal(x, root))[None])
    diagonal_score = size * diagonal.log_density(white).mean() - (2 * d + 1) * np.log(size) / 2
    if diagonal_score > best_score:
        best, best_score = diagonal, diagonal_score
    failures = 0
    for count in (2, 4, 8, 16):
        if 3 * count * per_component > size or failures == 2:
            break
        model = GaussianMixture(count, reg_covar=1e-4, max_iter=60, random_state=int(rng.integers(2**31)))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # a rough fit will do: it is corrected afterwards
            model.fit(white)
        score = size * model.score(white) - count * per_component * np.log(size) / 2
        failures += score <= best_score
        if score > best_score:
            best, best_score = Mixture(model.weights_, model.means_, np.linalg.cholesky(model.covariances_)), score
    if -size * np.log(np.ptp(x, axis=0) / np.diag(root)).sum() - d * np.log(size) > best_score:
        best = diagonal  # the rows fill a box evenly, and a mixture's ripples would only have to be undone
    return Mixture(best.weights, mean + best.means @ root.T, root @ best.factors)


def _whitened_diagonal(x: Array, root: Array) -> Array:
    factor = np.linalg.solve(root, np.diag(x.std(axis=0)))
    return factor @ factor.T

"""Type I for the logarithm of the ratio.

Weighting both sides of K_p f = K_q 1 by w = 1 / (n + m f) keeps the solution and stops the rows where f is large
from dominating. With log f in the RKHS and penalised by its norm, that equation is kernel logistic regression.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import eigh
from scipy.special import expit

from fire_is._fire.dependence import distinct_rows, effective_size
from fire_is._fire.evidence import Labelled, Posterior, fit_posterior
from fire_is._fire.features import Dictionary, Term, build_dictionary, direction_terms
from fire_is._fire.pursuit import residual_directions
from fire_is._fire.samples import Scaling
from fire_is._fire.solution import Solution
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.low_rank import subsample

_SIGNAL_TO_NOISE = 5.0


@dataclass(frozen=True)
class LogisticRatio:
    scaling: Scaling
    dictionary: Dictionary
    posterior: Posterior
    offset: float
    log_ceiling: float = np.inf

    def __call__(self, x: Array) -> Array:
        return np.exp(np.concatenate([self._cautious_log(x[rows]) for rows in row_blocks(len(x), 4096)]))

    def log(self, x: Array) -> Array:
        return self.dictionary.apply(self.scaling(x), self.posterior.mean)

    @property
    def scores(self) -> dict[str, Array]:
        return {
            "kernel": np.array([term.name for term in self.dictionary.terms]),
            "lam": 1 / self.posterior.term_variances,
            "degrees_of_freedom": self.posterior.term_freedom,
        }

    def _cautious_log(self, x: Array) -> Array:
        features = self.dictionary(self.scaling(x))
        log_ratio = features @ self.posterior.mean
        variance = np.einsum("ij,ij->i", features @ self.posterior.covariance, features)
        # A row from p is itself evidence against a large ratio there. This is the posterior mean given that row,
        # where that is the smaller.
        caution = np.maximum(expit(log_ratio + self.offset) - 0.5, 0) * np.minimum(variance, 4.0)
        return np.minimum(log_ratio - caution, self.log_ceiling)


def fit_logistic(x_p: Array, x_q: Array, rng: np.random.Generator) -> Solution:
    ratio = fit_log_ratio(x_p, x_q, (effective_size(x_p, rng), effective_size(x_q, rng)), rng)
    # Beyond the data a polynomial can grow without limit, and n rows cannot vouch for a ratio above n.
    highest = max(ratio.log(subsample(x, 5000, rng)).max() for x in (x_p, x_q))
    return Solution(replace(ratio, log_ceiling=min(highest, np.log(len(x_p)))), ratio.scores)


def fit_log_ratio(
    x_p: Array,
    x_q: Array,
    sizes: tuple[float, float],
    rng: np.random.Generator,
    hints: tuple[Term, ...] = (),
    scaling: Scaling | None = None,
) -> LogisticRatio:
    """`sizes` holds the effective sample sizes. `hints` are further terms, on rows as `scaling` leaves them."""
    share = min(len(x_p), len(x_q), 10_000)
    balanced = np.vstack([subsample(x, max(share, 500), rng) for x in (x_p, x_q)])
    scaling = scaling or Scaling.standardizing(balanced)
    z_p, z_q = scaling(x_p), scaling(x_q)
    z = scaling(balanced)
    data = _labelled((z_p, z_q), sizes)
    terms = [*build_dictionary(z, rng).terms, *hints]
    if z.shape[1] > 1:
        terms += direction_terms("contrasts", z, _telling_directions(z_p, z_q, sizes), rng)
    dictionary = Dictionary(terms)
    posterior = fit_posterior(dictionary, data, rng)
    if z.shape[1] > 2:
        rows = subsample(np.arange(len(data.x)), 20_000, rng)
        chance = expit(dictionary.apply(data.x[rows], posterior.mean) + data.offset)
        missed = residual_directions(data.x[rows], data.labels[rows] - chance, data.weights[rows], rng)
        if missed.size:
            dictionary = Dictionary(terms + direction_terms("residual directions", z, missed, rng))
            posterior = fit_posterior(dictionary, data, rng)
    return LogisticRatio(scaling, dictionary, posterior, data.offset)


def _labelled(samples: tuple[Array, Array], sizes: tuple[float, float]) -> Labelled:
    """Distinct rows, weighted so that each sample counts for its effective size."""
    sides = []
    for label, (z, size) in enumerate(zip(samples, sizes, strict=True)):
        first, _, counts = distinct_rows(z)
        order = np.argsort(first)
        sides.append((z[first[order]], np.full(len(first), float(label)), counts[order] * size / len(z)))
    return Labelled(*(np.concatenate(column) for column in zip(*sides, strict=True)))


def _telling_directions(z_p: Array, z_q: Array, sizes: tuple[float, float]) -> Array:
    """Up to three directions in which the samples' means or variances differ by far more than chance."""
    d = z_p.shape[1]
    noise = 1 / sizes[0] + 1 / sizes[1]
    cov_p, cov_q = (np.atleast_2d(np.cov(z.T)) + 1e-6 * np.eye(d) for z in (z_p, z_q))
    pooled = (cov_p + cov_q) / 2
    shift = z_q.mean(axis=0) - z_p.mean(axis=0)
    discriminant = np.linalg.solve(pooled, shift)
    contrasts, axes = eigh(cov_q - cov_p, pooled)
    if d * noise > 0.1:  # directions fitted to so few rows would carry their noise into the model
        return np.empty((d, 0))
    directions = [discriminant] if shift @ discriminant > _SIGNAL_TO_NOISE * (d + 2) * noise else []
    for index in np.argsort(-np.abs(contrasts))[:2]:
        if contrasts[index] ** 2 > 2 * _SIGNAL_TO_NOISE * (d + 2) * noise:
            directions.append(axes[:, index])
    return np.reshape(directions, (-1, d)).T

"""Penalised logistic regression whose penalties maximise the marginal likelihood."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import expit

from fire_is._fire.features import Dictionary
from fire_is._numerics.arrays import Array, row_blocks

_MAX_STEPS = 25
_MAX_ROWS = 40_000
_BLOCK_ROWS = 4096
_VARIANCE_RANGE = (1e-9, 1e3)
_CONSTANT_VARIANCE = 1e4
_LEANING = 6.0  # degrees of freedom that each member borrows from its term
_TOLL = 2.5  # degrees of freedom that a term must earn before it is let in


@dataclass(frozen=True)
class Labelled:
    """Rows, with label 1 for the numerator's sample, and the weight of each in the likelihood."""

    x: Array
    labels: Array
    weights: Array

    @property
    def offset(self) -> float:
        """The log odds where the ratio is 1."""
        return float(np.log(self.weights @ self.labels / (self.weights @ (1 - self.labels))))


@dataclass(frozen=True)
class Posterior:
    """A Gaussian approximation for the coefficients, and each term's prior variance and degrees of freedom."""

    mean: Array
    covariance: Array
    term_variances: Array
    term_freedom: Array


class Penalties:
    """A prior variance for each member of each term."""

    def __init__(self, dictionary: Dictionary) -> None:
        counts = [term.members.max() + 1 for term in dictionary.terms]
        starts = np.cumsum([0, *counts[:-1]])
        self.member = np.concatenate([t.members + start for t, start in zip(dictionary.terms, starts, strict=True)])
        self.term = np.repeat(np.arange(len(counts)), counts)
        self.variances = 0.1 / np.bincount(self.term)[self.term]
        self.freedom: Array = np.zeros(len(counts))

    @property
    def precision(self) -> Array:
        return 1 / np.concatenate([[_CONSTANT_VARIANCE], self.variances[self.member]])

    def update(self, mean: Array, covariance: Array) -> None:
        """MacKay's fixed point: a variance is the sum of squares over the degrees of freedom spent on it."""
        freedom = np.bincount(self.member, np.maximum(1 - self.precision * np.diag(covariance), 1e-12)[1:])
        squares = np.bincount(self.member, mean[1:] ** 2)
        self.freedom = np.bincount(self.term, freedom)
        pooled = np.bincount(self.term, squares) / (self.freedom + _TOLL * np.tanh(self.freedom))
        toll = _TOLL * np.tanh(self.freedom[self.term]) * freedom / self.freedom[self.term]
        self.variances = np.clip(
            (squares + _LEANING * pooled[self.term]) / (freedom + toll + _LEANING), *_VARIANCE_RANGE
        )


def fit_posterior(dictionary: Dictionary, data: Labelled, rng: np.random.Generator) -> Posterior:
    """Alternate Newton steps with updates of the penalties, on a subsample if need be; finish on all the rows."""
    part = _thinned(data, rng)
    features = dictionary(part.x, np.float32)
    penalties = Penalties(dictionary)
    mean = np.zeros(features.shape[1])
    logits = np.full(len(features), part.offset)
    for step in range(_MAX_STEPS):
        slope, curvature = _derivatives(features, logits, part.labels, part.weights)
        # The penalties settle on the local quadratic model, where an update costs no pass over the rows.
        for _ in range(4 if step else 0):
            covariance = _inverse(curvature, penalties.precision)
            penalties.update(covariance @ (slope + curvature @ mean), covariance)
        covariance = _inverse(curvature, penalties.precision)
        gradient = slope - penalties.precision * mean
        move = covariance @ gradient
        change = features @ move.astype(np.float32)
        length = _step_length(part, logits, change, mean, move, penalties.precision)
        mean, logits = mean + length * move, logits + length * change
        if step >= 3 and gradient @ move < 0.3:
            break
    if part is not data:
        mean, covariance = _refine(dictionary, data, mean, penalties.precision)
    term_variances = np.bincount(penalties.term, penalties.variances) / np.bincount(penalties.term)
    return Posterior(mean, covariance, term_variances, penalties.freedom)


def _thinned(data: Labelled, rng: np.random.Generator) -> Labelled:
    """At most `_MAX_ROWS` rows, taken from the larger sample first, and worth no more than their number."""
    if len(data.x) <= _MAX_ROWS:
        return data
    sides = [np.flatnonzero(data.labels == label) for label in (0, 1)]
    quota = _MAX_ROWS - min(_MAX_ROWS // 2, *map(len, sides))
    kept = [rng.choice(side, min(quota, len(side)), replace=False) for side in sides]
    weights = [
        data.weights[rows] * min(len(side) / len(rows), 1 / data.weights[side].mean())
        for side, rows in zip(sides, kept, strict=True)
    ]
    rows = np.concatenate(kept)
    return Labelled(data.x[rows], data.labels[rows], np.concatenate(weights))


def _refine(dictionary: Dictionary, data: Labelled, mean: Array, precision: Array) -> tuple[Array, Array]:
    offset = data.offset
    for _ in range(4):
        slope, curvature, logits = np.zeros(len(mean)), np.zeros((len(mean), len(mean))), np.empty(len(data.x))
        for rows in row_blocks(len(data.x), _BLOCK_ROWS):
            features = dictionary(data.x[rows], np.float32)
            logits[rows] = features @ mean.astype(np.float32) + offset
            block = _derivatives(features, logits[rows], data.labels[rows], data.weights[rows])
            slope, curvature = slope + block[0], curvature + block[1]
        covariance = _inverse(curvature, precision)
        gradient = slope - precision * mean
        move = covariance @ gradient
        change = dictionary.apply(data.x, move)
        mean = mean + _step_length(data, logits, change, mean, move, precision) * move
        if gradient @ move < 1e-3 * data.weights.sum():  # so small a step leaves a negligible one to follow
            break
    return mean, covariance


def _derivatives(features: Array, logits: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    chance = expit(logits)
    root = np.sqrt(weights * np.maximum(chance * (1 - chance), 1e-12)).astype(np.float32)
    residuals = (weights * (labels - chance)).astype(np.float32)
    slope, curvature = np.zeros(features.shape[1]), np.zeros((features.shape[1],) * 2)
    for rows in row_blocks(len(features), _BLOCK_ROWS):
        scaled = features[rows] * root[rows, None]
        slope += residuals[rows] @ features[rows]
        curvature += scaled.T @ scaled
    # Single precision can leave the sum slightly indefinite.
    return slope, curvature + np.diag(3e-6 * np.diag(curvature))


def _inverse(curvature: Array, precision: Array) -> Array:
    matrix = curvature + np.diag(precision)
    try:
        return cho_solve(cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False)
    except np.linalg.LinAlgError:
        return _inverse(curvature + np.diag(1e-4 * np.diag(matrix)), precision)


def _step_length(data: Labelled, logits: Array, change: Array, mean: Array, move: Array, precision: Array) -> float:
    def objective(length: float) -> float:
        moved = logits + length * change
        misfit = data.weights @ (np.logaddexp(0, moved) - data.labels * moved)
        return float(misfit + precision @ (mean + length * move) ** 2 / 2)

    start = objective(0.0)
    return next((length for length in 0.5 ** np.arange(12) if objective(length) <= start), 0.0)

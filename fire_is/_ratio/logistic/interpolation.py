"""Extension to new points of a function known, without noise, at a sample's rows."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fire_is._numerics.arrays import Array
from fire_is._numerics.ridge import Penalties, evidence_ridge
from fire_is._numerics.weights import random_rows
from fire_is._ratio.logistic.features import (
    Dictionary,
    build_dictionary,
    direction_terms,
    higher_powers,
)
from fire_is._ratio.logistic.pursuit import residual_directions

_MAX_ROWS = 6000  # This gives over ten to a feature.
_LOG_DEPTH = 5.0  # Values this far under the largest, in logs, begin to count for less.
_PAIRS = 500  # So many pairs of neighbours fix a correlation to about 0.07.
_SCATTER = 4  # Noise seldom goes beyond so many median residuals.
_CORRELATION_RANGE = (0.05, 0.99)  # This keeps the reach positive and finite.
_MARGIN = 0.1  # The trend may leave the values' range by this share of it.
# This caps the upward margin, as on a log scale a large ratio does the harm.
_HIGHEST_MARGIN = 1.0
# These are the variances of the constant, and of each term at the start.
_PRIOR = ([1.0], 0.1)


@dataclass(frozen=True)
class Smoother:
    """A ridge regression, held near the range of what it was fitted to."""

    dictionary: Dictionary
    coefficients: Array
    limits: tuple[float, float]

    def __call__(self, x: Array) -> Array:
        return np.clip(self.dictionary.apply(x, self.coefficients), *self.limits)


@dataclass(frozen=True)
class Interpolant:
    """A trend, plus the nearest row's residual fading away: exact at the rows."""

    tree: KDTree
    values: Array
    trend: Smoother
    logarithmic: bool
    reach: float  # This is the distance over which a residual fades.
    scatter: float  # This is the most of a residual that fades.

    def __call__(self, x: Array) -> Array:
        distances, nearest = self.tree.query(x)
        result = self.values[nearest]
        new = distances > 0
        if self.logarithmic:
            new &= result != 0
        if not new.any():
            return result
        near = result[new]
        known = np.log(np.abs(near)) if self.logarithmic else near
        residual = known - self.trend(self.tree.data[nearest[new]])
        # A residual far above the usual scatter means that the trend is wrong there, so
        # that part does not fade.
        usual = np.clip(residual, -self.scatter, self.scatter)
        faded = -np.expm1(-distances[new] / self.reach) * usual
        level = self.trend(x[new]) + residual - faded
        if self.logarithmic:
            level = np.sign(near) * np.exp(np.minimum(level, self.trend.limits[1]))
        result[new] = level
        return result


def interpolate(x: Array, values: Array, rng: np.random.Generator) -> Interpolant:
    """Extend values at (n, d) distinct, standardised rows to any point.

    Values of one sign are followed on a log scale, and zeros stay zero.
    """
    logarithmic = bool(values.min() >= 0 or values.max() <= 0)
    if logarithmic:
        trend = smooth_logarithm(x, np.abs(values), rng)
    else:
        trend = _smooth(x, values, np.ones(len(x)), rng)
    tree = KDTree(x)
    rows = random_rows(np.arange(len(x)), _PAIRS, rng)
    distances, pairs = tree.query(x[rows], k=2)
    pairs = pairs[np.all(values[pairs] != 0, axis=1)]
    correlation = 0.5
    scatter = 0.0
    if len(pairs):
        known = np.log(np.abs(values[pairs])) if logarithmic else values[pairs]
        own, neighbours = (known - trend(x[pairs.ravel()]).reshape(-1, 2)).T
        scatter = _SCATTER * float(np.median(np.abs(own)))
        agreement = np.mean(np.sign(own) == np.sign(neighbours))
        # From signs alone, which outliers cannot sway.
        correlation = np.clip(-np.cos(np.pi * agreement), *_CORRELATION_RANGE)
    reach = float(np.median(distances[:, 1]) / -np.log(correlation))
    return Interpolant(tree, values, trend, logarithmic, reach, scatter)


def smooth_logarithm(x: Array, values: Array, rng: np.random.Generator) -> Smoother:
    positive = values > 0
    logs = np.log(values[positive])
    weights = 1 / (1 + ((logs.max() - logs) / _LOG_DEPTH) ** 2)
    return _smooth(x[positive], logs, weights, rng)


def _smooth(x: Array, y: Array, weights: Array, rng: np.random.Generator) -> Smoother:
    margin = _MARGIN * np.ptp(y)
    limits = (y.min() - margin, y.max() + min(margin, _HIGHEST_MARGIN))
    rows = random_rows(np.arange(len(x)), _MAX_ROWS, rng)
    x, y, weights = x[rows], y[rows], weights[rows]
    terms = [*build_dictionary(x, rng).terms, higher_powers(x.shape[1])]
    dictionary = Dictionary(terms)
    coefficients, errors = _ridge(dictionary, x, y, weights)
    if x.shape[1] > 2:
        missed = residual_directions(x, errors * weights, np.ones(len(x)), rng)
        if missed.size:
            more = direction_terms("residual directions", x, missed, rng)
            dictionary = Dictionary(terms + more)
            coefficients = _ridge(dictionary, x, y, weights)[0]
    return Smoother(dictionary, coefficients, limits)


def _ridge(
    dictionary: Dictionary, x: Array, y: Array, weights: Array
) -> tuple[Array, Array]:
    """Fit a ridge regression, and return its coefficients and weighted residuals."""
    level = np.average(y, weights=weights**2)
    features = dictionary(x) * weights[:, None]
    response = (y - level) * weights
    scale = response.std() or 1.0
    penalties = Penalties(dictionary.members, *_PRIOR)
    coefficients = scale * evidence_ridge(features, response / scale, penalties)
    residuals = response - features @ coefficients
    coefficients[0] += level
    return coefficients, residuals

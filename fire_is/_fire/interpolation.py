"""Extension to new points of a function known, without noise, at the rows of a sample."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from fire_is._fire.exact import descending_eigh
from fire_is._fire.features import Dictionary, build_dictionary
from fire_is._numerics.arrays import Array
from fire_is._numerics.low_rank import subsample

_MAX_ROWS = 6000
_LOG_DEPTH = 5.0  # values this far under the largest, in logs, begin to count for less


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
    """The value at the nearest row, moved along a smooth trend; so it is exact at the rows themselves."""

    tree: KDTree
    values: Array
    trend: Smoother
    logarithmic: bool

    def __call__(self, x: Array) -> Array:
        distances, nearest = self.tree.query(x)
        result, new = self.values[nearest], distances > 0
        if new.any():
            change = self.trend(x[new]) - self.trend(self.tree.data[nearest[new]])
            result[new] = result[new] * np.exp(np.minimum(change, 5.0)) if self.logarithmic else result[new] + change
        return result


def interpolate(x: Array, values: Array, rng: np.random.Generator) -> Interpolant:
    """`x` holds distinct, standardised rows. Values of one sign are followed on a log scale, and zeros stay zero."""
    logarithmic = bool(values.min() >= 0 or values.max() <= 0)
    trend = smooth_logarithm(x, np.abs(values), rng) if logarithmic else _smooth(x, values, np.ones(len(x)), rng)
    return Interpolant(KDTree(x), values, trend, logarithmic)


def smooth_logarithm(x: Array, values: Array, rng: np.random.Generator) -> Smoother:
    positive = values > 0
    logs = np.log(values[positive])
    return _smooth(x[positive], logs, 1 / (1 + ((logs.max() - logs) / _LOG_DEPTH) ** 2), rng)


def _smooth(x: Array, y: Array, weights: Array, rng: np.random.Generator) -> Smoother:
    """The penalty is chosen by exact leave-one-out error."""
    margin = 0.1 * np.ptp(y)
    limits = (y.min() - margin, y.max() + margin)
    rows = subsample(np.arange(len(x)), _MAX_ROWS, rng)
    x, y, weights = x[rows], y[rows], weights[rows]
    dictionary = build_dictionary(x, np.empty((x.shape[1], 0)), rng)
    # Low-order terms are penalised less, so that the log of a Gaussian is followed closely.
    prior = np.concatenate(
        [[100.0], *(np.full(len(t.members), 30.0 if t.polynomial else 1.0) for t in dictionary.terms)]
    )
    level = np.average(y, weights=weights**2)
    design, response = dictionary(x) * prior * weights[:, None], (y - level) * weights
    spectrum, vectors = descending_eigh(design.T @ design)
    rotated = design @ vectors
    factors = 1 / (spectrum[:, None] + spectrum[0] * np.logspace(-2, -13, 12))
    solutions = factors * (response @ rotated)[:, None]
    errors = (response[:, None] - rotated @ solutions) / np.maximum(1 - rotated**2 @ factors, 1e-9)
    coefficients = prior * (vectors @ solutions[:, np.argmin(np.abs(errors).mean(axis=0))])
    coefficients[0] += level
    return Smoother(dictionary, coefficients, limits)

"""Coordinates in which weighted points have mean 0 and unit covariance."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import LARGEST, Array
from fire_is._numerics.weights import weighted_moments

ROUNDING = 1e-15  # A spread under this share of the mean is not real.


@dataclass(frozen=True, eq=False)
class Whitening:
    """A map that standardises each column, and may then decorrelate them."""

    mean: Array
    scale: Array
    rotation: Array | None = None  # Without it, the columns stay correlated.

    @classmethod
    def of(cls, x: Array, weights: Array, jitter: float = 1e-9) -> "Whitening":
        """Whiten weighted points. It stays finite even if one has all the weight."""
        mean, covariance = weighted_moments(x, weights)
        scale = np.sqrt(np.diag(covariance)) + ROUNDING * np.abs(mean) + 1 / LARGEST
        correlation = covariance / scale / scale[:, None] + jitter * np.eye(len(mean))
        return cls(mean, scale, np.linalg.inv(np.linalg.cholesky(correlation)).T)

    @classmethod
    def by_column(cls, x: Array, isotropic: bool = False) -> "Whitening":
        """Only standardise. One `isotropic` scale keeps a manifold's shape."""
        variance = np.where(np.ptp(x, axis=0) > 0, x.var(axis=0), 0.0)
        if isotropic:
            variance = np.full_like(variance, variance.mean())
        return cls(x.mean(axis=0), np.sqrt(np.where(variance > 0, variance, 1.0)))

    def standardised(self, x: Array) -> Array:
        return np.clip((x - self.mean) / self.scale, -LARGEST, LARGEST)

    def __call__(self, x: Array) -> Array:
        standard = self.standardised(x)
        return standard if self.rotation is None else standard @ self.rotation

    def inverse(self, z: Array) -> Array:
        standard = z if self.rotation is None else z @ np.linalg.inv(self.rotation)
        return self.mean + self.scale * standard

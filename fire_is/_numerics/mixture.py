"""Gaussian mixtures and their density."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import softmax

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import log_sum_exp

BLOCK_ROWS = 2048  # The work on so many rows stays in the processor's cache.


@dataclass(frozen=True, eq=False)
class Mixture:
    shares: Array  # (k,)
    means: Array  # (k, d)
    covariances: Array  # (k, d, d)

    @cached_property
    def factors(self) -> Array:
        return np.linalg.cholesky(self.covariances)

    @cached_property
    def inverse_factors(self) -> Array:
        return np.linalg.inv(self.factors)

    @cached_property
    def log_peaks(self) -> Array:
        """Return each component's log density at its own mean."""
        log_volumes = np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        return -log_volumes - 0.5 * self.means.shape[1] * np.log(2 * np.pi)

    def squared_distances(self, z: Array) -> Array:
        """Return the (k, n) Mahalanobis distances."""
        k, d = self.means.shape
        stacked = self.inverse_factors.reshape(k * d, d)
        offsets = np.einsum("kij,kj->ki", self.inverse_factors, self.means)
        distances = np.empty((k, len(z)))
        for rows in row_blocks(len(z), BLOCK_ROWS):
            white = (stacked @ z[rows].T - offsets.reshape(-1, 1)).reshape(k, d, -1)
            distances[:, rows] = np.einsum("kdn,kdn->kn", white, white)
        return distances

    def log_joint(self, z: Array) -> Array:
        """Return the (k, n) log of share times component density."""
        log_peaks = np.log(self.shares) + self.log_peaks
        return log_peaks[:, None] - 0.5 * self.squared_distances(z)

    def log_density(self, z: Array) -> Array:
        return log_sum_exp(self.log_joint(z))

    def memberships(self, z: Array) -> Array:
        """Return the (k, n) chances that each point came from each component."""
        return softmax(self.log_joint(z), axis=0)

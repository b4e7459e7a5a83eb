"""Gaussian mixtures: their density, a heavier-tailed copy, and its Sobol points."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import ndtri, softmax

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.sobol import sobol_cube
from fire_is._numerics.weights import log_sum_exp

# Wider copies of each component, and their shares. They bound q/g in the tails and look
# beyond the draws (Hesterberg, https://doi.org/10.1080/00401706.1995.10484303).
DEFENSIVE_SCALES = np.array([1.0, 1.4, 2.4, 6.0])
DEFENSIVE_SHARES = np.array([0.76, 0.16, 0.06, 0.02])
BLOCK_ROWS = 2048  # so that the work stays in the processor's cache
FEWEST_TO_FIX = 2  # points of a component; rounding a smaller count would distort it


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
        """Each component's log density at its own mean."""
        log_volumes = np.log(np.einsum("kii->ki", self.factors)).sum(axis=1)
        return -log_volumes - 0.5 * self.means.shape[1] * np.log(2 * np.pi)

    def squared_distances(self, z: Array) -> Array:
        """(k, n) Mahalanobis distances."""
        k, d = self.means.shape
        stacked = self.inverse_factors.reshape(k * d, d)
        offsets = np.einsum("kij,kj->ki", self.inverse_factors, self.means)
        distances = np.empty((k, len(z)))
        for rows in row_blocks(len(z), BLOCK_ROWS):
            white = (stacked @ z[rows].T - offsets.reshape(-1, 1)).reshape(k, d, -1)
            distances[:, rows] = np.einsum("kdn,kdn->kn", white, white)
        return distances

    def log_joint(self, z: Array) -> Array:
        """(k, n) log of share times component density."""
        log_peaks = np.log(self.shares) + self.log_peaks
        return log_peaks[:, None] - 0.5 * self.squared_distances(z)

    def log_density(self, z: Array) -> Array:
        return log_sum_exp(self.log_joint(z))

    def memberships(self, z: Array) -> Array:
        """(k, n) chances that each point came from each component."""
        return softmax(self.log_joint(z), axis=0)

    def defensive_log_joint(self, z: Array, shares: Array | None = None) -> Array:
        """As `log_joint`, spread over the defensive scales in (scale, k) `shares`."""
        if shares is None:
            shares = np.outer(DEFENSIVE_SHARES, self.shares)
        log_volumes = z.shape[1] * np.log(DEFENSIVE_SCALES)[:, None]
        with np.errstate(divide="ignore"):
            log_peaks = np.log(shares) + self.log_peaks - log_volumes
        falls = (0.5 / DEFENSIVE_SCALES**2)[:, None, None] * self.squared_distances(z)
        return log_sum_exp(log_peaks[:, :, None] - falls)

    def defensive_log_density(self, z: Array, shares: Array | None = None) -> Array:
        blocks = row_blocks(len(z), 2 * BLOCK_ROWS)
        joints = (self.defensive_log_joint(z[rows], shares) for rows in blocks)
        return np.concatenate([log_sum_exp(joint) for joint in joints])


def sobol_sets(
    mixture: Mixture,
    sets: int,
    size: int,
    rng: np.random.Generator,
    scale_shares: Array = DEFENSIVE_SHARES,
) -> tuple[Array, Array]:
    """(sets × size, d) points of the defensive mixture, and their (scale, k) shares.

    Each set is scrambled apart, and `size` is a power of two.
    """
    counts = np.outer(scale_shares, mixture.shares) * size
    # Whole counts spare each set the noise of how many points a component gets.
    fixed = counts > FEWEST_TO_FIX
    counts[fixed] = np.diff(np.round(np.cumsum(counts[fixed])), prepend=0)
    counts.flat[counts.argmax()] += size - counts.sum()
    edges = np.cumsum(counts.ravel())
    d = mixture.means.shape[1]
    parts = []
    for _ in range(sets):
        z = ndtri(sobol_cube(d, size, rng))
        stops = np.minimum(np.floor(edges + rng.random()), size).astype(int)
        for index, (start, stop) in enumerate(pairwise([0, *stops])):
            scale, k = divmod(index, len(mixture.shares))
            if stop > start:
                factor = DEFENSIVE_SCALES[scale] * mixture.factors[k].T
                z[start:stop] = mixture.means[k] + z[start:stop] @ factor
        parts.append(z)
    return np.vstack(parts), counts / size

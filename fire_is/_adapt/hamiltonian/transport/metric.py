"""The mass matrix, as a linear map to coordinates z where the target is near normal.

The inverse mass matrix is the geometric mean of the points' covariance and the inverse
covariance of their gradients, as in nutpie (https://github.com/pymc-devs/nutpie). For a
normal target that is exact, wherever the points lie.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack, lu, qr

from fire_is._adapt.hamiltonian.transport.layers import Mapped
from fire_is._numerics.arrays import TINY, Array

POINTS_PER_AXIS = 3  # with fewer, the fit adds more noise than it removes
MOST_AXES = 500  # a fit costs their cube; the other directions are only scaled
ROUND_ENOUGH = 0.02  # an axis whose log variance is less is not worth its time
LEAST_SLOPE = 1e-3  # nats across the points; a flatter target says nothing of its scale
RESOLUTION = 1e-15  # of an eigenvalue, relative to the largest
LEAST_PIVOT = 1e-6  # of its diagonal entry; a smaller one has lost too many digits


@dataclass(frozen=True, eq=False)
class Metric:
    """A diagonal plus low-rank map: u = centre + scale × (z, stretched along axes)."""

    centre: Array  # (d,)
    scale: Array  # (d,)
    axes: Array  # (d, k) orthonormal
    stretch: Array  # (k,)

    @classmethod
    def fitted(cls, u: Array, gradient: Array) -> "Metric":
        """Fit to (n, d) points of about unit spread, and their gradients."""
        n, d = u.shape
        scale = np.sqrt(
            (u.std(axis=0) + RESOLUTION) / (gradient.std(axis=0) + LEAST_SLOPE)
        )
        points = (u - u.mean(axis=0)) / scale
        slopes = (gradient - gradient.mean(axis=0)) * scale
        space = _least_normal_space(points + slopes)
        points, slopes = points @ space, slopes @ space
        variances, turn = _geometric_mean(points, slopes)
        stretch = np.sqrt(variances)
        # What no linear map removes gives noise to the fit. In a random matrix of such
        # noise, this is about the largest eigenvalue.
        misses = np.var(points @ turn / stretch + slopes @ turn * stretch, axis=0)
        noise = 2 * np.sqrt(np.median(misses) * d / n)
        kept = np.abs(np.log(variances)) > max(noise, ROUND_ENOUGH)
        metric = cls(u.mean(axis=0), scale, space @ turn[:, kept], stretch[kept])
        return metric.recentred(u, gradient)

    def recentred(self, u: Array, gradient: Array) -> "Metric":
        """Return it with its centre where a Newton step from (n, d) points leads.

        That is the target's centre even if the points are still on their way there.
        """
        step = self.covariance_times(gradient.mean(axis=0)[None])[0]
        return replace(self, centre=u.mean(axis=0) + step)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(self.scale).sum() + np.log(self.stretch).sum())

    @property
    def variances(self) -> Array:
        """The (d,) variances of u, if z has unit covariance."""
        return self.scale**2 * (1 + self.axes**2 @ (self.stretch**2 - 1))

    @property
    def matrix(self) -> Array:
        """The (d, d) matrix by which rows z are multiplied."""
        return self.scale * self._stretched(np.eye(len(self.scale)), 1)

    def forward(self, points: Array) -> Mapped:
        return self._mapped(self.centre + self.scale * self._stretched(points, 1))

    def inverse(self, points: Array) -> Mapped:
        return self._mapped(self._stretched((points - self.centre) / self.scale, -1))

    def _mapped(self, points: Array) -> Mapped:
        return Mapped(
            points, self._log_volume, lambda rows: self._stretched(rows * self.scale, 1)
        )

    def covariance_times(self, rows: Array) -> Array:
        """Multiply each of (n, d) rows by the inverse mass matrix."""
        return self.scale * self._stretched(rows * self.scale, 2)

    def normal_gradient(self, u: Array) -> Array:
        """Return the gradient of the log density of u, if z is a unit normal."""
        return -self._stretched((u - self.centre) / self.scale, -2) / self.scale

    def fisher_divergence(self, u: Array, gradient: Array) -> float:
        """Return the points' Fisher divergence from that normal, per coordinate."""
        z, _, pull_back = self.inverse(u)
        return float(np.var(z + pull_back(gradient), axis=0).mean())

    def _stretched(self, rows: Array, power: int) -> Array:
        """Stretch (n, d) rows along the axes, by this power of their factors."""
        if not len(self.stretch):
            return rows
        return rows + (rows @ self.axes * (self.stretch**power - 1)) @ self.axes.T


def _least_normal_space(misses: Array) -> Array:
    """Return (d, k) orthonormal columns that span most of the (n, d) `misses`.

    It is a randomised range finder, https://arxiv.org/abs/0909.4061.
    """
    n, d = misses.shape
    count = min(n // POINTS_PER_AXIS, MOST_AXES)
    if count >= d:
        return np.eye(d)
    noise = np.random.default_rng(0).standard_normal((n, max(count, 1)))
    # Between the products, LU keeps the columns apart as well as QR would.
    start = lu(misses.T @ noise, permute_l=True, check_finite=False)[0]
    spanning = misses.T @ (misses @ start)
    return qr(spanning, mode="economic", check_finite=False)[0]


def _geometric_mean(points: Array, slopes: Array) -> tuple[Array, Array]:
    """Return the eigenpairs of the matrix S for which S Cov(slopes) S = Cov(points)."""
    # The same ridge on both leaves S at 1 along any axis that neither has explored.
    of_points, of_slopes = (_triangular_root(own) for own in (points, slopes))
    # Singular values, since the eigenvalues of the product would square its range.
    _, inner, turn = np.linalg.svd(of_points @ of_slopes.T)
    half = np.linalg.solve(of_slopes, turn.T * np.sqrt(inner))
    values, vectors = np.linalg.eigh(half @ half.T)
    return np.maximum(values, RESOLUTION * values.max() + TINY), vectors


def _triangular_root(rows: Array) -> Array:
    """Return the triangular R for which RᵀR is the rows' Gram matrix, with a ridge.

    Cholesky's method is several times quicker than QR, but loses twice the digits.
    """
    ridge = LEAST_SLOPE * np.eye(rows.shape[1])
    gram = rows.T @ rows + ridge**2
    root, failed = lapack.dpotrf(gram)
    if not failed and (np.diag(root) ** 2 > LEAST_PIVOT * np.diag(gram)).all():
        return root
    return np.asarray(np.linalg.qr(np.vstack([rows, ridge]), mode="r"))

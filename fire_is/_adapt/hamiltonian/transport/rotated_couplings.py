"""Further couplings, each along the axes whose widths a hyperparameter changes most.

A plain coupling rescales single parameters. In a spline, a latent process or crossed
effects, a spread changes the widths of combinations of them instead. If the precision
matrix is I + h B, for a hyperparameter h, then those combinations are the eigenvectors
of B. So the points are rotated to that basis, and a coupling is fitted there.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fire_is._adapt.hamiltonian.transport.coupling import Coupling, fit_coupling
from fire_is._adapt.hamiltonian.transport.layers import Mapped, pulled_back
from fire_is._adapt.hamiltonian.transport.metric import POINTS_PER_AXIS, Metric
from fire_is._numerics.arrays import Array

MOST_COUPLINGS = 3  # A fourth seldom gains, and each one slows every leapfrog step.
MOST_DIMENSIONS = 300  # The rotations are dense matrices.
MOST_HYPERPARAMETERS = 3  # of one coupling
# A further hyperparameter joins if it explains this share of what the best one does.
COMPANION_SHARE = 0.3
LEAST_GAIN = 0.8  # This is the share of the divergence that a coupling may leave.
RIDGE = 1e-6  # Stuck chains may leave a direction without any spread.
SLIGHT_DIVERGENCE = 0.04  # Below this, the steps are about as long as on a normal.


@dataclass(frozen=True, eq=False)
class Affine:
    """The map from (n, d) points x to `centre` + x @ `matrix`."""

    centre: Array
    matrix: Array

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.matrix)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.linalg.slogdet(self.matrix)[1])

    def forward(self, points: Array) -> Mapped:
        return self._mapped(self.centre + points @ self.matrix)

    def inverse(self, points: Array) -> Mapped:
        return self._mapped((points - self.centre) @ self._inverse)

    def _mapped(self, points: Array) -> Mapped:
        return Mapped(points, self._log_volume, lambda rows: rows @ self.matrix.T)


def suits_dense_fits(points: Array) -> bool:
    """Return whether (d, d) matrices can be fitted to these (n, d) points, and used."""
    n, d = points.shape
    return bool(1 < d <= min(MOST_DIMENSIONS, n // POINTS_PER_AXIS))


def fit_rotated_couplings(
    z: Array, gradient: Array, candidates: Array, is_held: Array, independent: float
) -> tuple[Affine | Coupling, ...]:
    """Add couplings for as long as they lower the held-out Fisher divergence.

    Parameters
    ----------
    z, gradient
        The (n, d) points and their gradients, after a mass matrix has whitened them.
    candidates
        The (n, m) standardised values there of the likely hyperparameters.
    is_held
        The (n,) points that judge each coupling, and that it is not fitted to.
    independent
        The number of independent points that all of them are worth.

    Returns
    -------
    The layers, which take a unit normal to z. There may be none.
    """
    layers: list[Affine | Coupling] = []
    d, least = z.shape[1], _divergence(z[is_held], gradient[is_held])
    whitening = Affine(np.zeros(d), np.eye(d))
    for _ in range(MOST_COUPLINGS if suits_dense_fits(z) else 0):
        if not SLIGHT_DIVERGENCE < least < np.inf:
            break
        h = _best_candidates(z, gradient, candidates, is_held)
        rotation = _rotation(z[~is_held], gradient[~is_held], h[~is_held])
        r, slopes = pulled_back([rotation], z, gradient)
        coupling = fit_coupling(
            r[~is_held], slopes[~is_held], np.arange(h.shape[1]), independent
        )
        u, slopes = pulled_back([coupling], r, slopes)
        metric = Metric.fitted(u[~is_held], slopes[~is_held])
        z, gradient = pulled_back([metric], u, slopes)
        if not (now := _divergence(z[is_held], gradient[is_held])) < LEAST_GAIN * least:
            break
        centre = whitening.forward(rotation.centre).points
        layers = [coupling, Affine(centre, rotation.matrix @ whitening.matrix), *layers]
        whitening, least = Affine(metric.centre, metric.matrix), now
    return (whitening, *layers) if layers else ()


def _divergence(z: Array, gradient: Array) -> float:
    return float(np.var(z + gradient, axis=0).mean())


def _precision_slope(z: Array, gradient: Array, h: Array) -> Array:
    """Return a multiple of B, if the precision of z is about I + h B.

    The gradient then misses a unit normal's by h B z. Regressing that miss leaves far
    less noise than comparing covariances would.
    """
    slope = ((z + gradient) * h[:, None]).T @ (z - gradient) / len(z)
    return np.asarray(slope + slope.T)


def _best_candidates(
    z: Array, gradient: Array, candidates: Array, is_held: Array
) -> Array:
    """Return the (n, k) candidates on which the precision depends most, in order.

    The product of two independent estimates of B gives its size without their noise.
    """
    halves = [
        [own[rows].astype(np.float32) for own in (z, gradient, candidates)]
        for rows in (is_held, ~is_held)
    ]
    sizes = np.array(
        [
            np.vdot(*(_precision_slope(x, pull, h[:, at]) for x, pull, h in halves))
            for at in range(candidates.shape[1])
        ]
    )
    best, *others = np.argsort(sizes)[::-1][: min(MOST_HYPERPARAMETERS, z.shape[1] - 1)]
    companions = [at for at in others if sizes[at] > COMPANION_SHARE * sizes[best]]
    return candidates[:, [best, *companions]]


def _rotation(z: Array, gradient: Array, h: Array) -> Affine:
    """Return the map to z from coordinates that suit a coupling.

    The first k are the best linear estimates of the (n, k) hyperparameters h. The
    others lie along the eigenvectors of B for the first of them.
    """
    k, centre = h.shape[1], z.mean(axis=0)
    z = z - centre
    lines = np.linalg.solve(z.T @ z + RIDGE * np.eye(len(centre)), z.T @ h)
    others = np.linalg.qr(lines, mode="complete")[0][:, k:]
    slope = others.T @ _precision_slope(z, gradient, z @ lines[:, 0]) @ others
    axes = others @ np.linalg.eigh(slope)[1]
    return Affine(centre, np.vstack([np.linalg.pinv(lines), axes.T]))

"""A mode as a Gaussian in opened coordinates: from its points, or about its peak."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import Array

PROBED_DROP = 0.02  # nats from the peak: near enough to be quadratic, yet above noise
WIDTH_PASSES, MOST_WIDTH_CHANGE = 3, 10.0  # so a width may be 1,000 times the guess
# Of the curvature along any axis, over that along the probed ones. Less cannot be told
# from the terms beyond the quadratic.
LEAST_CURVATURE = 0.003
MOST_CURVED_DIMENSIONS = 30  # the cross terms cost d² evaluations


@dataclass(frozen=True, eq=False)
class GaussianMode:
    centre: Array  # (k,)
    axes: Array  # (k, k) whose columns are one standard deviation long
    log_peak: float  # the log density at the centre
    has_converged: bool = True  # False if the climb was cut short

    @classmethod
    def of_points(
        cls, x: Array, objective: Objective, log_mass: float
    ) -> "GaussianMode":
        """With the moments of (n, d) points. Few points give only the variances."""
        y = objective.unconstrain(x)
        own = objective.unconstraining.around(
            x, objective.unconstraining.bounds, objective.unconstraining.angles
        )
        middle = objective.unconstrain(
            own.constrain(np.median(own.unconstrain(x), axis=0)[None])
        )[0]
        offsets = objective.offsets(y, middle)
        covariance = np.atleast_2d(np.cov(offsets.T))
        variances = np.diag(np.diag(covariance))
        is_enough = len(x) > 3 * len(middle)
        axes = np.linalg.cholesky(
            is_enough * covariance
            + (1e-12 if is_enough else 1) * variances
            + 1e-300 * np.eye(len(middle))
        )
        flat = cls(middle + offsets.mean(axis=0), axes, 0.0)
        return cls(flat.centre, axes, log_mass - flat.log_mass)

    @cached_property
    def log_mass(self) -> float:
        """By Laplace's approximation."""
        log_volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * self.axes)[1]
        return float(self.log_peak + log_volume)

    @cached_property
    def _whitener(self) -> Array:
        return np.linalg.inv(self.axes)

    def scores(self, y: Array, objective: Objective) -> Array:
        """(n, k) standard deviations from the centre."""
        return objective.offsets(y, self.centre) @ self._whitener.T

    def points(
        self, count: int, objective: Objective, rng: np.random.Generator
    ) -> Array:
        """(count, d) of the Gaussian, with the bounds closed again."""
        z = rng.standard_normal((count, len(self.centre)))
        return objective.constrain(self.centre + z @ self.axes.T)


def with_shape_measured(peak: GaussianMode, objective: Objective) -> GaussianMode:
    """From the curvature about the `peak`, as far as the evaluations allow."""
    k, reach = len(peak.centre), np.sqrt(2 * PROBED_DROP)
    if (
        objective.evaluations_left < 2 * k * (WIDTH_PASSES + 1) + k * k
        or k > MOST_CURVED_DIMENSIONS
    ):
        return peak

    def curvatures(steps: Array) -> Array:
        """Along each row of `steps`. Beside a wall, one side must serve."""
        heights = objective.log_density(
            peak.centre + reach * np.vstack([steps, -steps])
        )
        drops = (peak.log_peak - heights).reshape(2, -1) / PROBED_DROP
        return np.where(
            np.isfinite(drops).all(axis=0),
            drops.mean(axis=0),
            np.abs(drops.min(axis=0)),
        )

    axes = peak.axes
    for _ in range(WIDTH_PASSES):
        growth = np.abs(curvatures(axes.T)) ** -0.5
        axes = axes * growth.clip(1 / MOST_WIDTH_CHANGE, MOST_WIDTH_CHANGE)
        axes = _within_turns(axes, objective)
    own, (first, second) = (
        np.fmin(curvatures(axes.T), 1 / LEAST_CURVATURE),
        np.triu_indices(k, 1),
    )
    hessian = np.diag(np.maximum(own, 1))
    crossed = (
        curvatures(axes.T[first] + axes.T[second]) - own[first] - own[second]
    ) / 2
    hessian[first, second] = hessian[second, first] = np.where(
        np.abs(crossed) < 1.1, crossed, 0
    )
    values, vectors = np.linalg.eigh(hessian)
    axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))
    return GaussianMode(
        peak.centre, _within_turns(axes, objective), peak.log_peak, peak.has_converged
    )


def _within_turns(axes: Array, objective: Objective) -> Array:
    """Along an angle that makes no difference, a hill is only as wide as the circle."""
    is_angle = np.isin(objective.columns, objective.unconstraining.angles)
    widest = np.ptp(
        objective.unconstraining.bounds[objective.columns[is_angle]], axis=1
    ) / np.sqrt(12)
    return axes / np.max(np.abs(axes[is_angle]) / widest[:, None], axis=0, initial=1)

"""Measuring the target's mass that a sampler has missed, within a given Gaussian.

A Laplace approximation can overstate a mass many times, so it only says where to put
points, and the points measure. They estimate the integral of a bounded test function,
which the sampler's own points estimate too. The difference is the unseen mass.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import log_sum_exp

# A sampler reaches the places where the target is up to this many times its own fit.
LOG_REACH = np.log(10)
# Less unseen mass than this share moves no mean by more than a default answer's error.
LEAST_UNSEEN_SHARE = 0.004
MOST_UNSEEN_SHARE = 0.015  # An answer that leaves out more in all is flagged.
# Far mass counts for more in a variance. At so many standard deviations, it is doubled.
DOUBLING_DISTANCE = 15.0
MOST_LEVERAGE = 10.0  # That ends at this factor, since a tail may have no variance.
FORECAST_POINTS = 128  # They are not evaluated, and say whether to evaluate any.
MEASURING_POINTS = 16  # The terms are bounded, so these give a mass to about a third.
# The sampler's estimate is the median over so many groups of its points, which one
# heavy point or one stuck chain cannot move.
GROUPS = 5
SEEN_ENOUGH = 0.4  # Mass counts as seen if the sampler has this share of it.
SAME_DIRECTION = 0.7  # A start with this cosine to a ridge would only find it again.
DEEPEST_POINT = 8.0  # A point so many nats below a typical one is a stray.


@dataclass(frozen=True, eq=False)
class SampledPoints:
    """A sampler's (n, k) points y, with the log density and the weight of each.

    Points with different values of `batch` are independent.
    """

    y: Array
    log_target: Array
    weights: Array
    batch: Array


class CoveredMass:
    """What a sampler has covered, and the `patches` of mass that it was found to miss.

    Parameters
    ----------
    objective
        The target, with the evaluations that the search may spend.
    bulk
        A Gaussian for the sampler's main mode, which sets the scales.
    log_fit
        The sampler's fit to the log density at (n, k) points y, on the target's scale.
    log_mass
        The log of the mass that the sampler knows of.
    sampled
        The sampler's points.
    """

    def __init__(
        self,
        objective: Objective,
        bulk: GaussianMode,
        log_fit: Callable[[Array], Array],
        log_mass: float,
        sampled: SampledPoints,
        rng: np.random.Generator,
    ) -> None:
        self.objective, self.bulk, self.sampled = objective, bulk, sampled
        self.log_mass, self.patches = log_mass, list[GaussianMode]()
        self.ridges = np.zeros((0, len(bulk.centre)))  # points on those followed so far
        self.is_cut_short = False  # whether one was left while it still held mass
        self._log_fit, self._rng, self._measured = log_fit, rng, list[GaussianMode]()

    def log_density(self, y: Array) -> Array:
        """Return the log of the fit plus the mass measured since, at (n, k) y."""
        of_patches = [patch.log_density(y, self.objective) for patch in self._measured]
        of_fit = np.nan_to_num(self._log_fit(y), nan=-np.inf, neginf=-np.inf)
        return log_sum_exp(np.array([of_fit, *of_patches]))

    def explains(self, y: Array, value: float) -> bool:
        """Return whether the sampler would reach a point that has this log density."""
        return bool(value < self.log_density(y[None])[0] + LOG_REACH)

    def is_high(self, values: Array) -> Array:
        """Mark the log densities that are not far below those of the bulk's points."""
        return values > self.bulk.log_peak - len(self.bulk.centre) / 2 - DEEPEST_POINT

    def is_on_ridge(self, y: Array) -> Array:
        """Mark those of (n, k) points that lie toward a ridge already followed."""
        cosines = self.directions(y) @ self.directions(self.ridges).T
        return np.asarray((cosines > SAME_DIRECTION).any(axis=1))

    def radii(self, y: Array) -> Array:
        """Return the distances of (n, k) points from the bulk, in its own sds."""
        z = self.bulk.standardised(y, self.objective)
        return np.asarray(np.linalg.norm(z, axis=1))

    def directions(self, y: Array) -> Array:
        """Return unit vectors toward (n, k) points, in the bulk's standard axes."""
        return self.bulk.standardised(y, self.objective) / self.radii(y)[:, None]

    def in_units_of(self, axes: Array, radius: float) -> float:
        """Return how many of the longest of these `axes` span a radius."""
        return radius / float(np.linalg.norm(self.bulk.whitener @ axes, axis=0).max())

    def importance(self, patch: GaussianMode) -> float:
        """Return a Gaussian's mass, in units of the least that would matter there."""
        widest = 1 / self.in_units_of(patch.axes, 1.0)
        squared = self.radii(patch.centre[None])[0] ** 2 + widest**2
        leverage = min(1 + squared / DOUBLING_DISTANCE**2, MOST_LEVERAGE)
        share = np.exp(patch.log_mass - self.log_mass)
        return float(share * leverage / LEAST_UNSEEN_SHARE)

    def measure(self, patch: GaussianMode) -> None:
        """Evaluate points of a Gaussian, and keep it if they find unseen mass.

        That is mass beyond the reach of the fit, which the sampler's points lack. It
        becomes the Gaussian's own mass in `patches`.
        """
        patch = patch.within_periods(self.objective)
        importance = self.importance(patch)
        if not 1 < importance < np.inf:
            return
        y = patch.draw(FORECAST_POINTS, self._rng)
        log_patch, log_known = patch.log_density(y, self.objective), self.log_density(y)
        found, filled = beyond_reach(log_patch, log_known, log_patch).mean(), 1.0
        # The lesser of two measurements cannot rest on one lucky point.
        count = min(MEASURING_POINTS, self.objective.evaluations_left) // 2
        for rows in (slice(count), slice(count, 2 * count)):
            if not importance * found > 1 or count < 1:
                return
            log_lower = np.minimum(self.objective.log_density(y[rows]), log_patch[rows])
            terms = beyond_reach(log_lower, log_known[rows], log_patch[rows])
            found = min(found, terms.mean())
            filled = min(filled, np.exp(log_lower - log_patch[rows]).mean())
        if not importance * found > 1:
            return
        seen = self._seen_share(patch) * np.exp(self.log_mass - patch.log_mass)
        self._measured.append(patch.times(filled))
        if seen < SEEN_ENOUGH * found and importance * (found - seen) > 1:
            self.patches.append(patch.times(found - seen))

    def _seen_share(self, patch: GaussianMode) -> float:
        """Return the share of the mass that the sampler finds beyond its fit there."""
        own = self.sampled
        under_both = np.minimum(
            own.log_target, patch.log_density(own.y, self.objective)
        )
        terms = beyond_reach(under_both, self.log_density(own.y), own.log_target)
        groups = own.batch % GROUPS
        sums = np.bincount(groups, own.weights * terms)
        return float(np.median(sums / (np.bincount(groups, own.weights) + TINY)))


def beyond_reach(log_density: Array, log_known: Array, log_sampler: Array) -> Array:
    """Return the density beyond the reach of what is known, per sampler's density."""
    beyond = -np.expm1(np.fmin(log_known + LOG_REACH - log_density, 0))
    return np.asarray(np.nan_to_num(np.exp(log_density - log_sampler) * beyond))

"""The search for mass that a sampler's points never met.

Inward, it maximises the log density and looks at the curvature of the peak, which shows
a spike. Outward, it sends rays along the parameters and profiles the ridges that they
suggest, which shows a skirt, a heavy tail, an arm, a neck or a plateau.
"""

from dataclasses import replace

import numpy as np

from fire_is._adapt.search.coverage import LOG_REACH, Coverage
from fire_is._adapt.search.laplace import (
    GaussianMode,
    axes_of_precision,
    local_precision,
)
from fire_is._adapt.search.local_optimisation import BRIEFLY, maximise
from fire_is._adapt.search.profile import NEAREST_RADIUS, follow_ridge
from fire_is._numerics.arrays import Array

# Rays are evaluated at these radii, in standard deviations. The last is for rays along
# which the target is zero at the others, since it may begin again beyond a gap.
RAY_RADII = (4.0, 12.0, 48.0, 192.0)
RAY_SHARE = 0.4  # The rays take at most this share of the search's evaluations.
# A ray is unlike the fit if its drop in log density differs by this factor. So many
# nats are added to both drops, so that a small difference does not count.
UNLIKE, SMALL_DROP = 1.05, 2.0
MOST_RIDGES, MOST_CLIMBS = 3, 2  # Later starts seldom find what the first few did not.
SAME_DIRECTION = 0.7  # A ray with this cosine to a ridge would only find it again.
FARTHEST_ZERO = 8.0  # A spike that is more standard deviations away holds no mass.


@np.errstate(all="ignore")
def find_unseen_mass(coverage: Coverage) -> list[GaussianMode]:
    """Return Gaussians on the mass that the sampler has missed, the heaviest first."""
    bulk, objective = coverage.bulk, coverage.objective
    if objective.evaluations_left < 2 * objective.gradient_cost:
        return []
    log_centre = float(objective.log_density(bulk.centre[None])[0])
    rays, values = _evaluated_rays(coverage)
    peak = _climb(coverage, bulk.centre, log_centre, may_be_known=False)
    log_centre = max(log_centre, bulk.log_peak)

    def flatness() -> Array:
        """Return the drop that is expected at each ray's point, over the actual one."""
        expected = np.maximum(
            coverage.log_density(rays), bulk.log_density(rays, objective)
        )
        drops = (log_centre - np.array([expected, values])).clip(0) + SMALL_DROP
        return np.asarray(drops[0] / drops[1])

    for y, value in _unexplained_points(coverage):
        _climb(coverage, y, value)
    if len(rays) and flatness().max() > 2:
        best = flatness().argmax()
        _climb(coverage, rays[best], values[best])

    directions = _directions(rays, coverage)
    is_new = np.isfinite(values)

    def follow(start: Array) -> None:
        ridge = np.array([start, *follow_ridge(coverage, start, log_centre)])
        is_new[(directions @ _directions(ridge, coverage).T).max(axis=1) > SAME_DIRECTION] = False

    # An optimiser that leaves the bulk has run into a funnel's neck.
    if peak is not None and _radii(peak.centre[None], coverage)[0] > NEAREST_RADIUS:
        follow(bulk.centre + (peak.centre - bulk.centre) * NEAREST_RADIUS / _radii(peak.centre[None], coverage)[0])
    for _ in range(MOST_RIDGES):
        merits = np.where(is_new, flatness(), 0)
        if merits.max(initial=0) > UNLIKE:
            follow(rays[merits.argmax()])
    # A ray that falls too fast has left a ridge that bends or narrows.
    is_near = _radii(rays, coverage) < RAY_RADII[1] / 2
    merits = np.where(is_new & is_near, flatness(), np.inf)
    if merits.min(initial=np.inf) < 1 / UNLIKE**2:
        follow(rays[merits.argmin()])
    return sorted(coverage.patches, key=lambda patch: -patch.log_mass)


def _radii(y: Array, coverage: Coverage) -> Array:
    """Return the distances of (n, k) points from the bulk, in standard deviations."""
    z = coverage.bulk.standardised(y, coverage.objective)
    return np.asarray(np.linalg.norm(z, axis=1))


def _directions(y: Array, coverage: Coverage) -> Array:
    """Return unit vectors toward (n, k) points, in the bulk's standard coordinates."""
    z = coverage.bulk.standardised(y, coverage.objective)
    return np.asarray(z / np.linalg.norm(z, axis=1, keepdims=True))


def _regression_lines(bulk: GaussianMode) -> Array:
    """Return, in row j, how all coordinates move as coordinate j moves by one sd."""
    covariance = bulk.axes @ bulk.axes.T
    return np.asarray(covariance / np.sqrt(np.diag(covariance))[:, None])


def _evaluated_rays(coverage: Coverage) -> tuple[Array, Array]:
    """Evaluate both ways along each parameter, and the longest and thinnest axes."""
    bulk, objective = coverage.bulk, coverage.objective
    spreads = np.linalg.norm(bulk.axes, axis=1)
    principal = np.linalg.svd(bulk.axes / spreads[:, None])[2][[0, -1]] @ bulk.axes.T
    lines = np.vstack([_regression_lines(bulk), principal[: len(spreads) - 1]])
    lines = np.vstack([lines, -lines])
    left = int(RAY_SHARE * objective.evaluations_left)
    rays, values = [np.zeros((0, len(spreads)))], [np.zeros(0)]
    for radius in (RAY_RADII[1], RAY_RADII[0], *RAY_RADII[2:]):
        if radius == RAY_RADII[-1] and len(values[-1]) == len(lines):
            lines = lines[values[-1] == -np.inf]
        if not 0 < len(lines) <= left:
            break
        rays.append(bulk.centre + radius * lines)
        values.append(objective.log_density(rays[-1]))
        left -= len(lines)
    return np.vstack(rays), np.concatenate(values)


def _unexplained_points(coverage: Coverage) -> list[tuple[Array, float]]:
    """Return the points at which the target most exceeds the fit, with their values.

    They are chosen among the sampler's own, and those that put one parameter at zero,
    which is where a shrinkage prior has its spike.
    """
    bulk, objective, own = coverage.bulk, coverage.objective, coverage.sampled
    zero = objective.unconstrain(0 * objective.home[None])[0]
    distances = (zero - bulk.centre) / np.linalg.norm(bulk.axes, axis=1)
    near = np.flatnonzero(np.abs(distances) < FARTHEST_ZERO)
    near = near[: max(int(RAY_SHARE * objective.evaluations_left), 0)]
    zeros = bulk.centre + distances[near, None] * _regression_lines(bulk)[near]
    at_zeros = objective.log_density(zeros) if len(near) else np.zeros(0)
    chosen = []
    for y, values in ((zeros, at_zeros), (own.y, own.log_target)):
        excess = np.nan_to_num(values - coverage.log_density(y), nan=-np.inf)
        highest = np.argsort(-excess)[:MOST_CLIMBS]
        chosen += [(y[i], float(values[i])) for i in highest if excess[i] > LOG_REACH]
    return chosen


def _climb(
    coverage: Coverage, y: Array, value: float, may_be_known: bool = True
) -> GaussianMode | None:
    """Maximise from a point, and measure the mass of the peak if the fit lacks it."""
    bulk, objective = coverage.bulk, coverage.objective
    if value == -np.inf or (may_be_known and coverage.explains(y, value)):
        return None
    start = GaussianMode(y, bulk.axes, value)
    is_known = coverage.explains if may_be_known else None
    peak = maximise(start, objective, is_known, BRIEFLY)
    if peak is None or coverage.explains(peak.centre, peak.log_peak):
        return peak
    if (measured := local_precision(peak, objective)) is not None:
        axes, _, precision = measured
        widest = (_radii(peak.centre[None], coverage)[0] + NEAREST_RADIUS) * np.linalg.norm(bulk.whitener @ axes, 2)
        shaped = replace(peak, axes=axes @ axes_of_precision(precision, widest))
        coverage.measure(shaped.within_periods(objective))
    return peak

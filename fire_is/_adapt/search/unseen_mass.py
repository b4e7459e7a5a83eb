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

# Rays are evaluated at these radii, in standard deviations, as far as the evaluations
# go. The last is only for rays along which the target was zero at the one before, since
# it may begin again beyond a gap.
NEAR_RAY = 4.0
RAY_RADII = (12.0, NEAR_RAY, 48.0, 192.0)
RAY_SHARE = 0.4  # The rays take at most this share of the evaluations that are left.
# A ray is unlike the fit if its drop in log density differs by the first factor, and
# may lead to another mode at the second.
UNLIKE, FAR_FLATTER = 1.05, 2.0
SMALL_DROP = 2.0  # These nats are added to both drops, so that small ones are alike.
MOST_IDLE_RIDGES = 3  # After so many that hold nothing, further ones seldom do.
MOST_PATCHES = 12  # More would thin out their points. A later search finds the rest.
MOST_CLIMBS = 2  # Further points of one kind mostly lie on the same peaks.
SAME_DIRECTION = 0.7  # A ray with this cosine to a ridge would only find it again.
FARTHEST_ZERO = 8.0  # A spike that is more standard deviations away holds no mass.


@np.errstate(all="ignore")
def find_unseen_mass(coverage: Coverage) -> list[GaussianMode]:
    """Return Gaussians on the mass that the sampler has missed, the heaviest first."""
    bulk, objective = coverage.bulk, coverage.objective
    if objective.evaluations_left > objective.hessian_cost:
        peak = _climb(coverage, bulk.centre)
        for y, value in _unexplained_points(coverage):
            if not coverage.explains(y, value):
                _climb(coverage, y)
        _search_outward(coverage, peak)
    return sorted(coverage.patches, key=lambda patch: -patch.log_mass)


def _climb(coverage: Coverage, y: Array) -> GaussianMode:
    """Maximise from a point, and measure the mass of the peak if the fit lacks it."""
    bulk, objective = coverage.bulk, coverage.objective
    peak = maximise(GaussianMode(y, bulk.axes, -np.inf), objective, patience=BRIEFLY)
    assert peak is not None
    if not coverage.explains(peak.centre, peak.log_peak) and (
        measured := local_precision(peak, objective)
    ):
        axes, _, precision = measured
        radius = NEAREST_RADIUS + coverage.radii(peak.centre[None])[0]
        axes = axes @ axes_of_precision(precision, coverage.in_units_of(axes, radius))
        coverage.measure(replace(peak, axes=axes))
    return peak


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
    candidates = [(own.y, own.log_target)]
    if len(near):
        candidates.insert(0, (zeros, objective.log_density(zeros)))
    chosen = []
    for y, values in candidates:
        excess = np.nan_to_num(values - coverage.log_density(y), nan=-np.inf)
        highest = np.argsort(-excess)[:MOST_CLIMBS]
        chosen += [(y[i], float(values[i])) for i in highest if excess[i] > LOG_REACH]
    return chosen


def _search_outward(coverage: Coverage, peak: GaussianMode) -> None:
    """Follow the ridges that the rays suggest, and the one that leads to the `peak`."""
    bulk, objective = coverage.bulk, coverage.objective
    rays, values = _evaluated_rays(coverage)
    is_new = np.isfinite(values)
    if not is_new.any():
        return
    top = float(np.logaddexp(bulk.log_peak, coverage.log_density(bulk.centre[None])[0]))
    directions = coverage.directions(rays)

    def flatness() -> Array:
        """Return the drop that is expected at each new ray, over the actual one."""
        expected = np.maximum(
            coverage.log_density(rays), bulk.log_density(rays, objective)
        )
        drops = (top - np.array([expected, values])).clip(0) + SMALL_DROP
        return np.where(is_new, drops[0] / drops[1], 1.0)

    def follow(start: Array) -> bool:
        """Profile a ridge, and return whether it held unseen mass."""
        before = len(coverage.patches)
        ridge = coverage.directions(np.array([start, *follow_ridge(coverage, start)]))
        is_new[(directions @ ridge.T).max(axis=1) > SAME_DIRECTION] = False
        return len(coverage.patches) > before

    # An optimiser that leaves the bulk has run into a funnel's neck.
    if (radius := coverage.radii(peak.centre[None])[0]) > NEAREST_RADIUS:
        follow(bulk.centre + (peak.centre - bulk.centre) * NEAREST_RADIUS / radius)
    if (merits := flatness()).max() > FAR_FLATTER:
        _climb(coverage, rays[merits.argmax()])
    idle = 0
    while idle < MOST_IDLE_RIDGES and len(coverage.patches) < MOST_PATCHES:
        if not (merits := flatness()).max() > UNLIKE:
            break
        idle += not follow(rays[merits.argmax()])
    # A ray that falls too fast has left a ridge that bends or narrows.
    merits = np.where(coverage.radii(rays) < 2 * NEAR_RAY, flatness(), 1.0)
    if merits.min() < 1 / UNLIKE**2:
        follow(rays[merits.argmin()])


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
    # A ray is of use only if a stop on its ridge can be paid for.
    left = objective.evaluations_left
    left = int(min(RAY_SHARE * left, left - 2 * objective.hessian_cost))
    rays, values = [np.zeros((0, len(spreads)))], [np.zeros(0)]
    for radius in RAY_RADII:
        if radius == RAY_RADII[-1]:
            lines = lines[values[-1] == -np.inf]
        if not 0 < len(lines) <= left:
            break
        rays.append(bulk.centre + radius * lines)
        values.append(objective.log_density(rays[-1]))
        left -= len(lines)
    return np.vstack(rays), np.concatenate(values)

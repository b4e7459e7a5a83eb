"""A profile of the target's mass along a ridge, by its distance from the bulk.

At each of a geometric series of radii, the log density is maximised over a sphere about
the bulk, and its curvature there gives a Gaussian. That is a nested Laplace
approximation (Rue, Martino and Chopin, https://doi.org/10.1111/j.1467-9868.2008.00700.x)
with the radius in place of a coordinate, so a ridge may slant or bend.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import null_space

from fire_is._adapt.search.coverage import Coverage
from fire_is._adapt.search.laplace import (
    GaussianMode,
    axes_of_precision,
    local_precision,
)
from fire_is._adapt.search.local_optimisation import ROUGHLY, maximise
from fire_is._numerics.arrays import Array

# Radii are in the bulk's standard deviations. The sampler's own points cover less than
# the first, and beyond the last a target is improper or has been given a flow to follow.
NEAREST_RADIUS, FARTHEST_RADIUS = 3.5, 1000.0
RADIUS_GROWTH = 1.7  # The last curvature still serves as a guide after such a step.
LOCAL_WIDTH = 0.2  # A local Gaussian's sd along the ridge is this share of the radius.
# A ridge that the fit explains is followed until it is so many nats below the centre.
# In a funnel it rises instead.
DEEPEST_RIDGE = 10.0
FADED = 0.05  # A ridge is left when its mass falls under this share of what matters.


@dataclass(frozen=True, eq=False)
class Sphere:
    """The log density as a function of direction alone, at one radius from the bulk."""

    coverage: Coverage
    radius: float

    @property
    def evaluations_left(self) -> int:
        return self.coverage.objective.evaluations_left

    @property
    def gradient_cost(self) -> int:
        return self.coverage.objective.gradient_cost

    def projected(self, y: Array) -> Array:
        """Return the point of the sphere that lies in the direction of y."""
        bulk = self.coverage.bulk
        distance = np.linalg.norm(bulk.whitener @ (y - bulk.centre))
        return np.asarray(bulk.centre + (y - bulk.centre) * self.radius / distance)

    def normal(self, y: Array) -> Array:
        """Return the gradient of the distance from the bulk, at y."""
        z = self.coverage.bulk.whitener @ (y - self.coverage.bulk.centre)
        return np.asarray(z @ self.coverage.bulk.whitener / np.linalg.norm(z))

    def value_and_gradient(self, y: Array, axes: Array) -> tuple[float, Array]:
        """Return the log density in the direction of y, and its slopes on `axes`."""
        offset, normal = y - self.coverage.bulk.centre, self.normal(y)
        distance = normal @ offset
        tangents = axes - np.outer(offset, normal @ axes) / distance
        return self.coverage.objective.value_and_gradient(
            self.projected(y), tangents * self.radius / distance
        )


def follow_ridge(coverage: Coverage, start: Array, log_centre: float) -> list[Array]:
    """Measure the mass along the ridge nearest to `start`, outward and then inward.

    `log_centre` is the log density at the bulk's centre. Return the ridge's points.
    """
    bulk, objective = coverage.bulk, coverage.objective
    distance = float(np.linalg.norm(bulk.whitener @ (start - bulk.centre)))
    first = GaussianMode(start, bulk.axes, -np.inf)
    ridge, first_radius = list[GaussianMode](), max(distance, NEAREST_RADIUS)
    for growth in (RADIUS_GROWTH, 1 / RADIUS_GROWTH):
        last, last_importance = (ridge[0] if ridge else first), 0.0
        radius = first_radius * (growth if ridge else 1)
        while NEAREST_RADIUS <= radius < FARTHEST_RADIUS:
            sphere = Sphere(coverage, radius)
            top = _highest_point(sphere, last)
            z = bulk.standardised(top.centre[None], objective)
            # An angle may have come round to the bulk again.
            if top.log_peak == -np.inf or np.linalg.norm(z) < radius / 2:
                break
            is_explained = coverage.explains(top.centre, top.log_peak)
            patches = [] if is_explained else _gaussians_at(top, sphere)
            last = patches[-1] if patches else top
            ridge.append(last)
            importance = max(map(coverage.importance, patches), default=0.0)
            any(coverage.measure(patch) for patch in patches)
            is_high = growth > 1 and top.log_peak > log_centre - DEEPEST_RIDGE
            if not (importance > min(FADED, last_importance) or (is_explained and is_high)):
                break
            radius, last_importance = radius * growth, importance
        if not ridge:
            break
    return [stop.centre for stop in ridge]


def _highest_point(sphere: Sphere, last: GaussianMode) -> GaussianMode:
    """Maximise over the sphere, from where the `last` Gaussian points along its ridge."""
    normal, bulk = sphere.normal(last.centre), sphere.coverage.bulk
    slopes = normal @ last.axes
    gap = sphere.radius - normal @ (last.centre - bulk.centre)
    guess = sphere.projected(last.centre + last.axes @ slopes * gap / (slopes @ slopes))
    slopes = sphere.normal(guess) @ last.axes
    start = GaussianMode(guess, last.axes @ null_space(slopes[None]), -np.inf)
    top = maximise(start, sphere, patience=ROUGHLY)
    assert top is not None
    return GaussianMode(sphere.projected(top.centre), last.axes, top.log_peak)


def _gaussians_at(top: GaussianMode, sphere: Sphere) -> list[GaussianMode]:
    """Return Gaussians that touch the target at the highest point of a sphere.

    Across the ridge they have its curvature. The first is centred on the bulk, as a
    skirt or one scale of a heavy tail is, and exists only if the ridge is falling. The
    last stays at the point, as a stretch of an arm or of a neck does.
    """
    objective, centre = sphere.coverage.objective, sphere.coverage.bulk.centre
    if (measured := local_precision(top, objective)) is None:
        return []
    axes, gradient, precision = measured
    normal = sphere.normal(top.centre) @ axes
    across = null_space(normal[None])
    widest = sphere.radius * np.linalg.norm(sphere.coverage.bulk.whitener @ axes, 2)
    section = across @ axes_of_precision(across.T @ precision @ across, widest)
    # A unit step in the radius moves the highest point by this much.
    along = normal / (normal @ normal)
    along -= section @ (section.T @ (precision @ along))
    step = LOCAL_WIDTH * sphere.radius * along
    local = replace(top, axes=axes @ np.column_stack([section, step]))
    offset = top.centre - centre
    fall = -gradient @ np.linalg.solve(axes, offset)
    if not fall > 1 / 4:
        return [local.within_periods(objective)]
    wide = np.column_stack([axes @ section, offset / np.sqrt(fall)])
    centred = GaussianMode(centre, wide, top.log_peak + fall / 2)
    return [centred.within_periods(objective), local.within_periods(objective)]

"""A profile of the target's mass along a ridge, by its distance from the bulk.

At each of a geometric series of radii, the log density is maximised over a sphere about
the bulk, and its curvature there gives a Gaussian. That is a nested Laplace
approximation, as in INLA, with the radius in place of a coordinate. So a ridge may
slant or bend.
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._adapt.search.covered_mass import MEASURING_POINTS, CoveredMass
from fire_is._adapt.search.laplace import (
    GaussianMode,
    axes_of_precision,
    local_precision,
)
from fire_is._adapt.search.local_optimisation import ROUGHLY, maximise
from fire_is._numerics.arrays import Array

# Radii are in the bulk's standard deviations. The sampler's own points cover up to
# the first. A target with mass beyond the second is taken to be improper.
NEAREST_RADIUS, ENDLESS_RADIUS = 3.5, 1e4
RADIUS_GROWTH = 1.7  # The last curvature still serves as a guide after such a step.
# Beyond this radius only the power of a tail is in question, and so many steps are
# taken at once.
FAR_RADIUS, FAR_STRIDE = 60.0, 3
LOCAL_WIDTH = 0.2  # A local Gaussian's sd along the ridge is this share of the radius.
# A ridge that the fit explains is followed until it is so many nats below the centre.
# In a funnel it rises instead.
DEEPEST_RIDGE = 10.0
# If the evaluations end on a ridge that has fallen by less than the first number of
# nats, and exceeds the fit by the second, its last stop counts as unseen unmeasured.
STILL_HIGH, LEAVING_FIT = 2.0, 0.5
LEAST_FALL = 0.25  # With less, a centred Gaussian would be twice as wide as the radius.
FADED = 0.05  # A ridge is left when its mass falls under this share of what matters.


@dataclass(frozen=True, eq=False)
class Sphere:
    """The log density as a function of direction alone, at one radius from the bulk."""

    covered: CoveredMass
    radius: float

    @property
    def evaluations_left(self) -> int:
        """The evaluations left, less those that measuring the mass will take."""
        objective = self.covered.objective
        return objective.evaluations_left - objective.hessian_cost - MEASURING_POINTS

    @property
    def gradient_cost(self) -> int:
        return self.covered.objective.gradient_cost

    def projected(self, y: Array) -> Array:
        """Return the point of the sphere that lies in the direction of y."""
        bulk = self.covered.bulk
        distance = np.linalg.norm(bulk.whitener @ (y - bulk.centre))
        return np.asarray(bulk.centre + (y - bulk.centre) * self.radius / distance)

    def normal(self, y: Array) -> Array:
        """Return the gradient of the distance from the bulk, at y."""
        z = self.covered.bulk.whitener @ (y - self.covered.bulk.centre)
        return np.asarray(z @ self.covered.bulk.whitener / np.linalg.norm(z))

    def value_and_gradient(self, y: Array, axes: Array) -> tuple[float, Array]:
        """Return the log density in the direction of y, and its slopes on `axes`."""
        offset, normal = y - self.covered.bulk.centre, self.normal(y)
        distance = normal @ offset
        tangents = axes - np.outer(offset, normal @ axes) / distance
        return self.covered.objective.value_and_gradient(
            self.projected(y), tangents * self.radius / distance
        )


def follow_ridge(covered: CoveredMass, start: Array, value: float = -np.inf) -> None:
    """Measure the mass along the ridge nearest to `start`.

    If that point is known to lie on the ridge, `value` is its log density.
    """
    radius = max(covered.radii(start[None])[0], NEAREST_RADIUS)
    guess = GaussianMode(start, covered.bulk.axes, value)
    stops = _walk(covered, guess, radius, RADIUS_GROWTH)
    if stops:
        stops += _walk(covered, stops[0], radius / RADIUS_GROWTH, 1 / RADIUS_GROWTH)
    covered.ridges = np.vstack([covered.ridges, start, *(s.centre for s in stops)])


def _walk(
    covered: CoveredMass, last: GaussianMode, radius: float, growth: float
) -> list[GaussianMode]:
    """Stop at radii that change by the factor `growth`, until the mass fades."""
    stops, last_importance = list[GaussianMode](), 0.0
    while NEAREST_RADIUS <= radius < ENDLESS_RADIUS * RADIUS_GROWTH**FAR_STRIDE:
        sphere = Sphere(covered, radius)
        if sphere.evaluations_left < sphere.gradient_cost:
            if growth > 1 and _is_still_high(covered, last):
                covered.patches.append(last)
                covered.is_cut_short = True
            covered.is_cut_short |= last_importance > 1 and bool(covered.patches)
            break
        last = _highest_point(sphere, last)
        # An angle may have come round to the bulk again.
        if last.log_peak == -np.inf or covered.radii(last.centre[None]) < radius / 2:
            break
        drop, importance = covered.bulk.log_peak - last.log_peak, 0.0
        if covered.explains(last.centre, last.log_peak):
            goes_on = growth > 1 and drop < DEEPEST_RIDGE
        elif drop > DEEPEST_RIDGE + len(last.centre) * np.log(radius):
            # Not even the whole ball would hold mass at this level.
            goes_on = growth < 1
        else:
            for patch in _gaussians_at(last, sphere):
                last, importance = patch, max(importance, covered.importance(patch))
                covered.measure(patch)
            goes_on = importance > min(FADED, last_importance)
        stops.append(last)
        if not goes_on:
            break
        radius *= growth**FAR_STRIDE if radius > FAR_RADIUS else growth
        last_importance = importance
    return stops


def _is_still_high(covered: CoveredMass, stop: GaussianMode) -> bool:
    """Return whether a ridge is nearly as high as the bulk, and is leaving the fit."""
    (of_fit,) = covered.log_density(stop.centre[None])
    floor = max(covered.bulk.log_peak - STILL_HIGH, of_fit + LEAVING_FIT)
    return bool(stop.log_peak > floor)


def _highest_point(sphere: Sphere, last: GaussianMode) -> GaussianMode:
    """Maximise over the sphere, from where the `last` Gaussian points."""
    normal, bulk = sphere.normal(last.centre), sphere.covered.bulk
    slopes = normal @ last.axes
    gap = sphere.radius - normal @ (last.centre - bulk.centre)
    guess = sphere.projected(last.centre + last.axes @ slopes * gap / (slopes @ slopes))
    slopes = sphere.normal(guess) @ last.axes
    start = GaussianMode(guess, last.axes @ complement(slopes), -np.inf)
    top = maximise(start, sphere, patience=ROUGHLY)
    assert top is not None
    return GaussianMode(sphere.projected(top.centre), last.axes, top.log_peak)


def _gaussians_at(top: GaussianMode, sphere: Sphere) -> list[GaussianMode]:
    """Return Gaussians that touch the target at the highest point of a sphere.

    Across the ridge they have its curvature. The first is centred on the bulk, as a
    skirt or one scale of a heavy tail is, and exists only if the ridge is falling. The
    last stays at the point, as a stretch of an arm or of a neck does.
    """
    objective, centre = sphere.covered.objective, sphere.covered.bulk.centre
    if (measured := local_precision(top, objective)) is None:
        return []
    axes, gradient, precision = measured
    normal = sphere.normal(top.centre) @ axes
    across = complement(normal)
    widest = max(sphere.covered.in_units_of(axes, sphere.radius), RADIUS_GROWTH)
    section = across @ axes_of_precision(across.T @ precision @ across, widest)
    # A unit step in the radius moves the highest point by this much.
    along = normal / (normal @ normal)
    along -= section @ (section.T @ (precision @ along))
    step = LOCAL_WIDTH * sphere.radius * along
    local = replace(top, axes=axes @ np.column_stack([section, step]))
    offset = top.centre - centre
    fall = -gradient @ np.linalg.solve(axes, offset)
    if not fall > LEAST_FALL:
        return [local]
    wide = np.column_stack([axes @ section, offset / np.sqrt(fall)])
    centred = GaussianMode(centre, wide, top.log_peak + fall / 2)
    return [centred, local]


def complement(vector: Array) -> Array:
    """Return (k, k − 1) orthonormal columns that are perpendicular to a vector."""
    return np.asarray(np.linalg.qr(vector[:, None], mode="complete")[0][:, 1:])

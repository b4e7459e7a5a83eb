"""The search for a ridge that bends away from every straight ray.

Each parameter in turn is held a few standard deviations from the bulk, and the others
move uphill, as in a profile likelihood. A thin, curved valley shows as a profile that
stays far higher than a Gaussian's. The profiles race, so that only one is completed.
"""

from dataclasses import replace

import numpy as np

from fire_is._adapt.search.covered_mass import CoveredMass
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.local_optimisation import ROUGHLY, maximise
from fire_is._adapt.search.objective import Objective
from fire_is._adapt.search.profile import NEAREST_RADIUS, complement, follow_ridge

PROFILES_SHARE = 0.5  # The first steps take at most this share of what is left.
MOST_STEPPED = 16  # Beyond so many profiles, only those that start highest take a step.
LONGEST_STEP = 1.5  # The bulk's curvature holds for about so many standard deviations.
# A profile is completed if two steps leave it so many nats above a Gaussian's, and it
# is on a ridge if it ends higher by the second number.
PROMISING_GAIN, RIDGE_GAIN = 0.6, 2.5


def follow_bent_ridge(covered: CoveredMass) -> None:
    """Step uphill on each profile, again on the higher half, and pursue the highest."""
    bulk, objective = covered.bulk, covered.objective
    cost = max(objective.gradient_cost, 2)  # of one step, which has an axis fewer
    starts = _starts(covered, cost)
    if not starts:
        return
    steps = [_uphill(start, objective) for start in starts]
    steps.sort(key=lambda step: -step.log_peak)
    again = min(len(steps) // 2, objective.evaluations_left // cost)
    steps[:again] = [_uphill(step, objective) for step in steps[:again]]
    best = max(steps, key=lambda step: step.log_peak)
    of_gaussian = bulk.log_peak - NEAREST_RADIUS**2 / 2
    if best.log_peak > of_gaussian + PROMISING_GAIN:
        top = maximise(replace(best, log_peak=-np.inf), objective, patience=ROUGHLY)
        if top and top.log_peak > of_gaussian + RIDGE_GAIN:
            follow_ridge(covered, top.centre, top.log_peak)


def _starts(covered: CoveredMass, cost: int) -> list[GaussianMode]:
    """Return the bulk's own highest points on as many profiles as can pay this `cost`.

    The axes of each span the directions that leave its parameter as it is.
    """
    bulk, objective = covered.bulk, covered.objective
    normals = bulk.axes / np.linalg.norm(bulk.axes, axis=1, keepdims=True)
    normals = np.vstack([normals, -normals])
    y = bulk.centre + NEAREST_RADIUS * normals @ bulk.axes.T
    allowance = int(PROFILES_SHARE * objective.evaluations_left)
    is_choice = len(y) > min(allowance // cost, MOST_STEPPED)
    count = min((allowance - len(y) * is_choice) // cost, MOST_STEPPED)
    if len(bulk.centre) < 2 or count < 1:
        return []
    heights = objective.log_density(y) if is_choice else np.zeros(len(y))
    return [
        GaussianMode(y[i], bulk.axes @ complement(normals[i]), -np.inf)
        for i in np.argsort(-heights)[:count].tolist()
    ]


def _uphill(start: GaussianMode, objective: Objective) -> GaussianMode:
    """Move to the top of a parabola along the gradient, and forecast its height."""
    y, axes = start.centre, start.axes
    value, slopes = objective.value_and_gradient(y, axes)
    step = slopes / max(np.linalg.norm(slopes) / LONGEST_STEP, 1)
    (there,) = objective.log_density((y + axes @ step)[None])
    if not np.isfinite(there - value):
        return GaussianMode(y, axes, value)
    rise = slopes @ step
    bend = max(rise - (there - value), 0)
    length = rise / (2 * bend) if 4 * bend > rise else 2.0  # It ends at two steps.
    forecast = value + length * rise - length**2 * bend
    return GaussianMode(y + length * axes @ step, axes, float(forecast))

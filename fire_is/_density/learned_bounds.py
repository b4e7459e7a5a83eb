"""Where the target ends, inside the bounds that the user declared.

A target may be flat, or rising, right up to a wall. Its values then give a flow no
reason to stop. So a flow that presses on a wall is kept to the box around the points
inside. Walls that are oblique or curved are left to a `Support`.
"""

from dataclasses import replace

import numpy as np

from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.flow.flow import Flow
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.support import learn_support
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import tail_end
from fire_is._numerics.weights import log_sum_exp, normalised, truncated

# Of the flows' mass where the target is zero. With less, rejection is cheap, and keeps
# the fit of a correlated target exact.
PRESSING_MASS = 0.3
# Beyond the points inside, in units of their range. A wall that no point has met yet
# must not let the flow run off.
REACH = 1.0
ZEROS_FOR_WALL = 6  # in a row; by chance once in 64, where half the box is zero


def with_learned_support(
    density: FlowMixture,
    values: Values,
    rng: np.random.Generator,
    is_pressing: bool = False,
) -> FlowMixture:
    """With the box and the support that the `values` show."""
    d = values.dimension
    if (~values.is_zero).sum() <= fewest_for_gaussian(d):
        return density
    outside = normalised(_log_weights(density, values)) @ values.is_zero
    if density.defensive_gaussian or is_pressing or outside > PRESSING_MASS:
        box = _box(values, density.bounds)
        weights = truncated(values.log_weights, fewest_for_gaussian(d))
        defensive_gaussian = Flow.gaussian(
            values.x, weights, density.bounds, density.angles
        )
        density = FlowMixture(
            density.within(box).modes, defensive_gaussian=defensive_gaussian
        )
    log_weights = _log_weights(density, values)
    support = learn_support(values.x, values.is_zero, log_weights, density.support, rng)
    return replace(density, support=support)


def _log_weights(density: FlowMixture, values: Values) -> Array:
    """(n,) that make the points stand for the flows, whatever the support."""
    return log_sum_exp(density.log_by_mode(values)) - values.log_sampler


def _box(values: Values, bounds: Array) -> Array:
    """(d, 2) around the points where the target is not zero, within the `bounds`."""
    signed = np.hstack([-values.x, values.x])
    inside, outside = signed[~values.is_zero], signed[values.is_zero]
    last = inside.max(axis=0)
    is_beyond = outside > last
    is_box = is_beyond.any(axis=1).all()
    # A point that is beyond several sides does not say which of them has a wall.
    is_beyond &= is_beyond.sum(axis=1, keepdims=True) == 1
    first_zero = np.min(outside, axis=0, where=is_beyond, initial=np.inf)
    if not is_box:
        # The zero may be another wall's, so the flow must be free to try farther out.
        first_zero = np.maximum(first_zero, [tail_end(side) for side in inside.T])
        first_zero[is_beyond.sum(axis=0) < ZEROS_FOR_WALL] = np.inf
    reach = last + REACH * np.ptp(inside, axis=0)
    low, high = np.split(np.minimum(first_zero, reach), 2)
    return np.column_stack([-low, high]).clip(bounds[:, :1], bounds[:, 1:])

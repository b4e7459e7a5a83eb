"""Learning where the target ends, inside the bounds that the user declared.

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
from fire_is._numerics.circle import Angles
from fire_is._numerics.pareto import tail_end
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import (
    ONE_SD_LEVELS,
    kish_size,
    log_sum_exp,
    normalised,
    weighted_quantiles,
)

# The flows press on a wall once this share of their mass is where the target is zero.
# With less, rejection is cheap, and keeps the fit of a correlated target exact.
PRESSING_MASS = 0.3
# The box extends at most so many times the points' range beyond them, since a wall that
# no point has met yet must not let the flow run off.
REACH = 1.0
# So many zeros in a row show a wall. Where half of the box is zero, they come by chance
# once in 64.
ZEROS_FOR_WALL = 6

# Draws end at a wall if their last share of mass spans under `WALL_SPAN` standard
# deviations, and under `WALL_RATIO` times the span of the next share. A uniform has
# 0.035 and 0.25, and a normal has 1 and 2.
LAST_MASS, NEXT_MASS, WALL_SPAN, WALL_RATIO = 0.01, 0.04, 0.12, 0.45
FEWEST_FOR_WALL = 500  # With so many effective draws, five lie in the last share.


def with_learned_support(
    density: FlowMixture,
    values: Values,
    rng: np.random.Generator,
    is_pressing: bool = False,
) -> FlowMixture:
    """Update the density's box and support from where the `values` are zero.

    `is_pressing` imposes the box, however little of the flows' mass lies outside.
    """
    d = values.dimension
    if (~values.is_zero).sum() <= fewest_for_gaussian(d):
        return density
    outside = normalised(_log_weights(density, values)) @ values.is_zero
    if density.defensive_gaussian or is_pressing or outside > PRESSING_MASS:
        box = _box(values, density.bounds)
        weights = values.truncated_weights
        defensive_gaussian = Flow.gaussian(
            values.x, weights, density.bounds, density.angles
        )
        density = FlowMixture(
            density.within(box).modes, defensive_gaussian=defensive_gaussian
        )
    log_weights = _log_weights(density, values)
    support = learn_support(values.x, values.is_zero, log_weights, density.support, rng)
    return replace(density, support=support)


def bounds_of_draws(rows: Rows, bounds: Array, angles: Angles) -> Array:
    """Return the `bounds`, with one added wherever the draws end while still dense.

    That is the edge of a prior that nobody declared, which no smooth tail could follow.
    With no zeros to go by, it is put where the draws' spacing says that they end.
    """
    if kish_size(rows.mass) < FEWEST_FOR_WALL:
        return bounds
    signed, ends = np.hstack([-rows.x, rows.x]), np.r_[-bounds[:, 0], bounds[:, 1]]
    levels = np.array([*ONE_SD_LEVELS[::2], 1 - LAST_MASS - NEXT_MASS, 1 - LAST_MASS])
    low, high, inner, outer = weighted_quantiles(signed, rows.mass, levels)
    span = signed.max(axis=0) - outer
    widest = np.minimum(WALL_SPAN * (high - low) / 2, WALL_RATIO * (outer - inner))
    walls = np.array([tail_end(side) for side in signed.T])
    # A declared bound that is about as near is the wall itself.
    is_wall = (span > 0) & (span < widest) & (walls + span < ends)
    is_wall &= ~np.isin(np.arange(len(ends)) % len(bounds), angles)
    low, high = np.split(np.where(is_wall, walls, ends), 2)
    return np.column_stack([-low, high])


def _log_weights(density: FlowMixture, values: Values) -> Array:
    """Return log weights that make the points stand for the flows, without support."""
    return log_sum_exp(density.log_by_mode(values)) - values.log_sampler


def _box(values: Values, bounds: Array) -> Array:
    """Return a (d, 2) box around the non-zero points, within the `bounds`."""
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

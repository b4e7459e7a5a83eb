"""The range that came with the draws, which is the old prior's.

The new target may go on beyond it.
"""

import numpy as np

from fire_is._adapt.budget import Budget, least_budget
from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._target import Target
from fire_is._target.old_range import (
    NEGLIGIBLE_MASS,
    inherited_limits,
    look_past,
    pressed_limits,
)
from fire_is._target.problem import Problem

PROBES_FOR_WALL = 3  # one alone might be zero for another reason
SPARE_PER_PROBE = 4  # evaluations beyond the least budget: the rest are for moving


def bounds_to_keep(
    problem: Problem, rows: Rows, target: Target, budget: Budget
) -> Array:
    """Return the (d, 2) bounds within which to sample.

    A limit that came with the draws is kept only if a few evaluations beyond it show
    that the target ends there.
    """
    bounds = problem.own_bounds.copy()
    spare = budget.limit - least_budget(len(bounds))
    limits = pressed_limits(problem, rows.x, rows.mass)
    limits = limits[: spare // (SPARE_PER_PROBE * PROBES_FOR_WALL)]
    for limit in limits:
        past = look_past(
            limit, target, rows.x, rows.mass, problem.bounds, PROBES_FOR_WALL
        )
        if np.isinf(past[-1]).all():
            bounds[limit.column, limit.side] = limit.value
    return bounds


def warn_if_past_old_range(problem: Problem, x: Array, weights: Array) -> None:
    """Warn if the weighted (n, d) points have mass beyond the draws' old range."""
    for limit in inherited_limits(problem):
        beyond = weights[limit.distances(x) < 0].sum()
        if beyond > NEGLIGIBLE_MASS:
            warn(
                f"The draws came with the range {limit.describe(problem.draws.names)}, "
                f"but {beyond:.1%} of the target lies beyond it, and is included. To "
                "keep to the old range, pass bounds=draws.bounds."
            )

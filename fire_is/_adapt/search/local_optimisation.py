"""One climb to a peak, by SciPy's L-BFGS."""

from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import minimize

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import Array

MOST_SLOPES = 80  # of a climb; one that needs more is in a funnel, or has no end
LAST_GAIN, LAST_SLOPES = 0.02, 5  # nats; a climb that gains less in so many is over
FARTHEST_CLIMB = 1e6  # standard deviations, so that an improper target ends one
CLIFF = 10.0  # nats below the best so far; stands for a zero, which has no slope


class _EndOfClimb(Exception):
    pass


def climb(
    start: GaussianMode,
    objective: Objective,
    is_familiar: Callable[[Array, float], bool],
) -> GaussianMode | None:
    """The top, with the axes of the `start`.

    None once it comes to a point and a height that are familiar.
    """
    record: list[GaussianMode | None] = []  # the highest point after each slope

    def descent(z: Array) -> tuple[float, Array]:
        best = (record[-1] if record else None) or start
        is_over = (
            len(record) >= MOST_SLOPES
            or objective.evaluations_left < objective.gradient_cost
        )
        if is_over or not np.abs(z).max() < FARTHEST_CLIMB:
            record.append(
                GaussianMode(
                    best.centre, start.axes, best.log_peak, has_converged=False
                )
            )
            raise _EndOfClimb
        y = start.centre + start.axes @ z
        height, slopes = objective.slope(y, start.axes)
        if height >= best.log_peak and is_familiar(y, height):
            record.append(None)
            raise _EndOfClimb
        record.append(
            GaussianMode(y, start.axes, height) if height > best.log_peak else best
        )
        before = record[-LAST_SLOPES - 1] if len(record) > LAST_SLOPES else None
        if before and max(height, best.log_peak) - before.log_peak < LAST_GAIN:
            raise _EndOfClimb
        return start.log_peak - (
            height if height > -np.inf else best.log_peak - CLIFF
        ), -slopes

    with suppress(_EndOfClimb):
        options = {"gtol": LAST_GAIN / 10, "ftol": 0}
        minimize(
            descent,
            np.zeros(len(start.centre)),
            jac=True,
            method="L-BFGS-B",
            options=options,
        )
    return record[-1]

"""One local maximisation of the log density, by SciPy's L-BFGS."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import Array

MOST_GRADIENTS = 80  # An optimisation that needs more is in a funnel, or has no end.
# It has converged once it gains under so many nats in so many gradients.
LAST_GAIN, LAST_GRADIENTS = 0.02, 5
FARTHEST_MOVE = 1e6  # An improper target is given up after so many standard deviations.
# L-BFGS needs finite values, so a zero counts as so many nats below the best point.
ZERO_PENALTY = 10.0


class _Stop(Exception):
    """It ends SciPy's optimiser, even in the middle of a line search."""


def maximise(
    start: GaussianMode, objective: Objective, is_known: Callable[[Array, float], bool]
) -> GaussianMode | None:
    """Maximise the log density from the centre of `start`, whose axes set the scales.

    The result keeps those axes. It is None if the optimiser reaches a point and a log
    density for which `is_known` is true, since it would only find a known mode again.
    """
    best: GaussianMode | None = start
    history: list[float] = []

    def loss(z: Array) -> tuple[float, Array]:
        """Return the loss and its gradient, keep the best point, and stop if due."""
        nonlocal best
        assert best is not None
        if (
            len(history) >= MOST_GRADIENTS
            or objective.evaluations_left < objective.gradient_cost
            or not np.abs(z).max() < FARTHEST_MOVE
        ):
            best = replace(best, has_converged=False)
            raise _Stop
        y = start.centre + start.axes @ z
        value, gradient = objective.value_and_gradient(y, start.axes)
        if value >= best.log_peak and is_known(y, value):
            best = None
            raise _Stop
        if value > best.log_peak:
            best = GaussianMode(y, start.axes, value)
        history.append(best.log_peak)
        if len(history) > LAST_GRADIENTS and (
            history[-1] - history[-LAST_GRADIENTS - 1] < LAST_GAIN
        ):
            raise _Stop
        if value == -np.inf:
            value = best.log_peak - ZERO_PENALTY
        return start.log_peak - value, -gradient

    with suppress(_Stop):
        origin = np.zeros(len(start.centre))
        options = {"gtol": LAST_GAIN / 10, "ftol": 0}
        minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)
    return best

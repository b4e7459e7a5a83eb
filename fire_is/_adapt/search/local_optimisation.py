"""One local maximisation of the log density, by SciPy's L-BFGS."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._numerics.arrays import Array

FARTHEST_MOVE = 1e6  # An improper target is given up after so many standard deviations.
# L-BFGS needs finite values, so a zero counts as so many nats below the best point.
ZERO_PENALTY = 10.0


class Patience(NamedTuple):
    """It has converged once it gains under `gain` nats in so many `gradients`.

    It gives up after the `most` gradients.
    """

    gain: float
    gradients: int
    most: int


THOROUGHLY = Patience(0.02, 5, 80)  # One that needs more is in a funnel, or has no end.
BRIEFLY = Patience(0.02, 2, 20)  # This is enough from a start that is near its peak.
ROUGHLY = Patience(0.3, 2, 20)  # This ends within about a standard deviation of it.


class Differentiable(Protocol):
    """A log density that may be evaluated a limited number of times."""

    @property
    def evaluations_left(self) -> int: ...
    @property
    def gradient_cost(self) -> int: ...
    def value_and_gradient(self, y: Array, axes: Array) -> tuple[float, Array]: ...


class _Stop(Exception):
    """It ends SciPy's optimiser, even in the middle of a line search."""


def maximise(
    start: GaussianMode,
    objective: Differentiable,
    is_known: Callable[[Array, float], bool] | None = None,
    patience: Patience = THOROUGHLY,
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
            len(history) >= patience.most
            or objective.evaluations_left < objective.gradient_cost
            or not np.abs(z).max(initial=0) < FARTHEST_MOVE
        ):
            best = replace(best, has_converged=False)
            raise _Stop
        y = start.centre + start.axes @ z
        value, gradient = objective.value_and_gradient(y, start.axes)
        if value >= best.log_peak and is_known and is_known(y, value):
            best = None
            raise _Stop
        if value > best.log_peak:
            best = GaussianMode(y, start.axes, value)
        history.append(best.log_peak)
        if len(history) > patience.gradients and (
            history[-1] - history[-patience.gradients - 1] < patience.gain
        ):
            raise _Stop
        if best.log_peak == -np.inf:
            raise _Stop
        if value == -np.inf:
            value = best.log_peak - ZERO_PENALTY
        return history[0] - value, -gradient

    with suppress(_Stop):
        if not start.axes.size:
            loss(np.zeros(0))
            raise _Stop
        origin = np.zeros(start.axes.shape[1])
        options = {"gtol": patience.gain / 10, "ftol": 0}
        minimize(loss, origin, jac=True, method="L-BFGS-B", options=options)
    return best

"""The most probable point of each way in which an event can happen.

Reliability theory calls it a design point. It is sought in the normal scores of the
target's flow, where a step of 1 is a standard deviation, by sequential quadratic
programming. So the scale of the margin does not matter.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize

from fire_is._cubature.components import NormalScores
from fire_is._cubature.product import Product
from fire_is._numerics.arrays import Array

DIFFERENCE = 1e-3  # A smaller step would drown in the rounding of single precision.
MOST_ITERATIONS = 15  # A linear margin takes three, and a corner about ten.
GAIN = 0.02  # The search ends once it gains fewer nats.
NEAR_ENOUGH = 0.05  # A point so many standard deviations short of the event counts.
# The optimiser needs finite values, so a point of no density has this loss in nats.
ZERO_LOSS = 1e4
RAY_BISECTIONS = 6  # They place the edge of the event to 2% of the way.


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """A point `z` in the normal `scores` of a flow, and the target's density of z."""

    scores: NormalScores
    z: Array
    log_density: float

    def depth(self, z: Array) -> Array:
        """Return how far (n, d) scores are toward its tangent plane, which is at 1."""
        square = self.z @ self.z
        return z @ self.z / square if square > NEAR_ENOUGH else np.ones(len(z))


class _OutOfEvaluations(Exception):
    """It ends SciPy's optimiser, even in the middle of a line search."""


class _Search:
    """The loss and the margin as functions of the scores, and the best point yet."""

    def __init__(
        self, product: Product, scores: NormalScores, home: Array, last: int
    ) -> None:
        self.best: DesignPoint | None = None
        self.slope = 0.0  # This is the length of the margin's latest gradient.
        self._product, self._scores = product, scores
        self._home, self._last = home, last
        self._values: dict[bytes, Array] = {}
        self._gradients: dict[bytes, Array] = {}

    def values(self, z: Array) -> Array:
        """Return the loss and the margin at one point."""
        if (key := z.tobytes()) not in self._values:
            self._values[key] = self._evaluate(z[None])[0]
        loss, margin = self._values[key]
        is_inside = margin > -NEAR_ENOUGH * self.slope and np.isfinite(loss)
        if is_inside and (self.best is None or -loss > self.best.log_density):
            self.best = DesignPoint(self._scores, z.copy(), -loss)
        return self._values[key]

    def gradients(self, z: Array) -> Array:
        """Return the (2, d) gradients of the loss and the margin."""
        if (key := z.tobytes()) not in self._gradients:
            steps = self._evaluate(z + DIFFERENCE * np.eye(len(z))) - self.values(z)
            self._gradients[key] = np.where(np.isfinite(steps), steps, 0).T / DIFFERENCE
            self.slope = float(np.linalg.norm(self._gradients[key][1]))
        return self._gradients[key]

    def _evaluate(self, z: Array) -> Array:
        if self._product.spent + len(z) > self._last:
            raise _OutOfEvaluations
        x = self._scores.inverse(z)
        found = self._product(x, self._home)
        loss = self._scores.forward(x)[1] - found.log_target
        return np.column_stack([loss, found.values[:, 0]])


def find_design_point(
    product: Product, scores: NormalScores, seed: Array, home: Array, last: int
) -> DesignPoint | None:
    """Return the most probable point of the event that is reached from a `seed`.

    The seed is in the `scores`, and need not be in the event. The functions are known
    to work at the point `home`. The search stops when the product has spent `last`.
    Where the margin gives no lead, it only goes along the ray toward the centre.
    """
    search = _Search(product, scores, home, last)
    with suppress(_OutOfEvaluations):
        seed = _toward_centre(search, seed)
        search.gradients(seed)
        if 0 < (slope := search.slope) < np.inf:
            level = search.values(seed)[0]

            def loss(z: Array) -> float:
                above = search.values(z)[0] - level
                return float(above) if np.isfinite(above) else ZERO_LOSS

            constraint = {
                "type": "ineq",
                "fun": lambda z: np.nan_to_num(search.values(z)[1] / slope, nan=-1),
                "jac": lambda z: search.gradients(z)[1] / slope,
            }
            minimize(
                loss,
                seed,
                jac=lambda z: search.gradients(z)[0].copy(),
                method="SLSQP",
                constraints=constraint,
                options={"maxiter": MOST_ITERATIONS, "ftol": GAIN},
            )
    return search.best


def _toward_centre(search: _Search, seed: Array) -> Array:
    """Move a seed that is in the event along its ray, to just inside the edge."""
    if not search.values(seed)[1] > 0:
        return seed
    outside, inside = 0.0, 1.0
    for _ in range(RAY_BISECTIONS):
        middle = (outside + inside) / 2
        is_inside = search.values(middle * seed)[1] > 0
        outside, inside = (outside, middle) if is_inside else (middle, inside)
    return inside * seed

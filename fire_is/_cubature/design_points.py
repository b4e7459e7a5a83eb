"""The most probable point of one way in which an event can happen.

Reliability theory calls it a design point. It is sought in the normal scores of the
target's flow, where a step of 1 is a standard deviation. Each step goes to the most
probable point beyond the margin's tangent planes. With one plane that is Hasofer and
Lind's iteration. Earlier planes are kept while they still bound the margin, as in the
supporting hyperplane method, so it also finds the corner of several conditions.
The planes are taken inside the event, since outside it the margin may be another way's.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from fire_is._cubature.components import NormalScores, ScoreGaussian
from fire_is._cubature.product import Product
from fire_is._numerics.arrays import TINY, Array

# These distances are in standard deviations.
DIFFERENCE = 1e-3  # A smaller step would drown in the rounding of single precision.
INSET = 0.03  # Steps aim so far inside the event.
NEAR_ENOUGH = 0.2  # The search has converged once a step is shorter.
NEAREST_PLANE = 0.5  # Depths are measured in units of at least this distance.
JITTER = 0.02  # This share of the seed is added to a point to break ties.
MOST_STEPS = 24  # A plane takes two, and a corner one more for each condition.
BISECTIONS = 8  # They place the edge of the event to 0.4% of the way.
# A normal beyond b has its mean about 1 / (b + 1.25) farther out, and as much spread.
TAIL_OFFSET = 1.25
SAME_PLANE = 0.3  # Normals with a smaller relative singular value count as one.


@dataclass(frozen=True, eq=False)
class DesignPoint:
    """A point `z` in the normal `scores` of a flow, and the target's log density of z.

    `normals` holds the (m, d) inward unit normals of the planes that meet there, and
    `rates` how fast the log density falls along each.
    """

    scores: NormalScores
    z: Array
    log_density: float
    normals: Array
    rates: Array
    has_converged: bool = False

    def depths(self, z: Array) -> tuple[Array, Array]:
        """Return how deep (n, d) scores lie in this way, and steps that take them out.

        The depth is about 0 at the centre, and is 1 or more past all of its planes.
        """
        reach = max(float(np.linalg.norm(self.z)), NEAREST_PLANE)
        normals = self.normals if len(self.normals) else self.z[None] / reach
        beyond = (z - self.z) @ normals.T
        depths = 1 + beyond.min(axis=1) / reach
        return depths, -reach * depths[:, None] * normals[beyond.argmin(axis=1)]

    @property
    def gaussian(self) -> ScoreGaussian:
        """The Gaussian with about the moments of the target beyond the planes."""
        steepness = self.rates + TAIL_OFFSET
        precision = (self.normals.T * (steepness**2 - 1)) @ self.normals
        extra, axes = np.linalg.eigh(precision)
        shift = np.linalg.pinv(self.normals, SAME_PLANE) @ (1 / steepness)
        widths = (1 + extra[::-1].clip(0)) ** -0.5
        return ScoreGaussian(self.scores, widths, self.z + shift, axes[:, ::-1])

    @property
    def log_mass(self) -> float:
        """The log of about the target's mass beyond the planes."""
        across = (len(self.z) - len(self.rates)) / 2 * np.log(2 * np.pi)
        return float(self.log_density + across - np.log(self.rates + TAIL_OFFSET).sum())


def find_design_point(
    product: Product, scores: NormalScores, seed: Array, home: Array, last: int
) -> DesignPoint | None:
    """Return the most probable point of the event that is reached from a `seed`.

    The seed is in the `scores`, and need not be in the event. The functions are known
    to work at the point `home`. The search stops when the product has spent `last`.
    Where the margin gives no lead, it only goes along the ray toward the centre.
    """

    def evaluate(z: Array) -> Array:
        """Return the log density and the margin at (n, d) scores, in shape (n, 2)."""
        x = scores.inverse(z)
        found = product(x, home)
        log_density = found.log_target - scores.forward(x)[1]
        margin = np.where(found.log_target > -np.inf, found.values[:, 0], np.nan)
        return np.column_stack([log_density, margin])

    d, here = len(seed), evaluate(seed[None])[0]
    z, anchor, best = seed, None, None
    if here[1] > 0:
        anchor = seed, here
        z, here, _ = _toward(np.zeros(d), anchor, evaluate)
        radius = np.linalg.norm(z, axis=0, keepdims=True)
        best = DesignPoint(scores, z, here[0], z[None] / (radius + TINY), radius)
    # Plane i predicts the margin as slopes[i] @ z + levels[i].
    slopes, levels, is_on_edge = np.zeros((0, d)), np.zeros(0), True
    for _ in range(MOST_STEPS):
        if product.spent + step_cost(d) > last or not np.isfinite(here).all():
            break
        changes = evaluate(z + DIFFERENCE * np.eye(d)) - here
        uphill, slope = np.where(np.isfinite(changes), changes, 0).T / DIFFERENCE
        # Lighter tails than the flow's would throw the step past the centre.
        uphill *= min(1, max(np.linalg.norm(z), 1) / (np.linalg.norm(uphill) + TINY))
        slack = INSET * np.linalg.norm(slopes, axis=1)
        is_bound = slopes @ z + levels + slack > here[1]
        slopes, levels = slopes[is_bound], levels[is_bound]
        # Inside the event, the point may be on a corner, where differences mislead.
        if (is_on_edge or not len(slopes)) and 0 < np.linalg.norm(slope) < np.inf:
            slopes, levels = (
                np.vstack([slopes, slope]),
                np.r_[levels, here[1] - slope @ z],
            )
        if not len(slopes):
            break
        lengths = np.linalg.norm(slopes, axis=1)
        normals = slopes / lengths[:, None]
        rates = _multipliers(normals, INSET - levels / lengths - normals @ (z + uphill))
        step = uphill + rates @ normals
        has_converged = bool(np.linalg.norm(step) < NEAR_ENOUGH)
        loss = np.inf if best is None else best.log_density - here[0]
        if here[1] > 0 and (best is None or loss < INSET * np.linalg.norm(z)):
            active = rates > 0
            best = DesignPoint(
                scores, z, here[0], normals[active], rates[active], has_converged
            )
        if anchor is None:
            z, here = z + step, evaluate((z + step)[None])[0]
            if not here[1] > 0:  # Conditions that tie would hide each other's slopes.
                z = z + JITTER * seed
                here = evaluate(z[None])[0]
            anchor = (z, here) if here[1] > 0 else None
            is_on_edge = True
        elif has_converged:
            break
        else:
            z, here, is_on_edge = _toward(z + step, anchor, evaluate)
    return best


def step_cost(dimension: int) -> int:
    """Return the most evaluations that one step of the search takes."""
    return dimension + BISECTIONS + 1


def _toward(
    goal: Array, anchor: tuple[Array, Array], evaluate: Callable[[Array], Array]
) -> tuple[Array, Array, bool]:
    """Go toward a `goal` as far as the event reaches, from a point inside it.

    The `anchor` is that point, with what `evaluate` gives there. Return the same for
    the new point, and whether it is on the event's edge and short of the goal.
    """
    (inside, here), outside = anchor, goal
    if (there := evaluate(goal[None])[0])[1] > 0:
        return goal, there, False
    for _ in range(BISECTIONS):
        middle = (outside + inside) / 2
        if (there := evaluate(middle[None])[0])[1] > 0:
            inside, here = middle, there
        else:
            outside = middle
    return inside, here, True


def _multipliers(normals: Array, distances: Array) -> Array:
    """Return the weights of (m, d) normals whose sum is the shortest step past planes.

    Each plane lies at its distance along its normal. This is Lawson and Hanson's least
    distance programming. The weights are 0 if no point is past them all.
    """
    table = np.vstack([normals.T, distances])
    solution, residual = nnls(table, np.eye(len(table))[-1], maxiter=100 * len(table))
    return solution / residual**2 if residual > DIFFERENCE else np.zeros(len(normals))

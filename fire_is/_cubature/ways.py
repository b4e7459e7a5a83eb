"""The search for every separate way in which an event can happen.

Widened copies of the target's flows hit each way, whatever the scale of its margin. A
hit leads to a design point. Later seeds are moved out of the known ways, so that any
hit among them shows a new one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from fire_is._adapt.search.multistart import SAME_PEAK
from fire_is._cubature.components import NormalScores
from fire_is._cubature.design_points import (
    DesignPoint,
    find_design_point,
    step_cost,
)
from fire_is._cubature.product import Evaluated, Product
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube

MOST_WAYS = 128  # Each costs a density at every point.
# The search ends when so many new seeds show nothing, for each of the conditions that a
# known way has, up to this number. A corner is hit less often than a plane.
NEW_SEEDS, MOST_CONDITIONS = 256, 3
# They are widened by between these multiples of the likeliest way's distance.
SEED_WIDENINGS = (0.5, 1.3)
PATIENCE = 5  # It also ends once so many hits in a row have led to nothing of use.
LEADS = 3  # So many of the points with the highest margins are seeds, if none is a hit.
EXPLAINED_DEPTH = 0.9  # A seed so far toward a known tangent plane belongs to that way.
SAME_POINT = 0.6  # Points so many standard deviations apart on a typical axis are one.
RETREATS = 50  # A seed is moved out of so many known ways, and then given up.
# A way with less of a mass that is known is a sliver of a wide event, such as the
# outside of a sphere, which the widened copies serve better.
SLIVER = 0.003
NEGLIGIBLE_NATS = 10.0  # A way so far below the likeliest does not matter.


@dataclass(eq=False)
class WaySearch:
    """A search in progress, which may go on until the product has spent `last`.

    Attributes
    ----------
    log_mass
        The log of the event's mass if that is roughly known, and otherwise −inf.
    is_cut_short
        Whether it had to stop while it was still finding new ways.
    """

    product: Product
    flows: list[NormalScores]
    home: Array
    last: int
    log_mass: float

    def __post_init__(self) -> None:
        self.points: list[DesignPoint] = []
        self.is_cut_short = False

    def run(self, known: Evaluated, rng: np.random.Generator) -> None:
        """Follow the hits among the `known` points, and then those among new seeds."""
        margins = np.where(known.log_target > -np.inf, known.values[:, 0], np.nan)
        is_hit = margins > 0
        seeds = known[is_hit if is_hit.any() else np.argsort(-margins)[:LEADS]]
        while self._follow(seeds) and not self.is_cut_short:
            conditions = max(len(point.rates) for point in self.points)
            wanted = NEW_SEEDS * min(max(conditions, 1), MOST_CONDITIONS)
            if not (count := min(wanted, (self.last - self.product.spent) // 2)) > 0:
                self.is_cut_short = True
                return
            seeds = self.product(self._new_seeds(count, rng), self.home)
            seeds = seeds[seeds.values[:, 0] > 0]

    def _follow(self, seeds: Evaluated) -> bool:
        """Seek a design point from each unexplained seed. Return whether any is new."""
        x = seeds.x[np.argsort(-seeds.log_target)]
        mapped = [scores.forward(x) for scores in self.flows]
        nearest = np.argmax(
            [log - (z * z).sum(axis=1) / 2 for z, log in mapped], axis=0
        )
        is_open, failures, has_gained = np.ones(len(x), bool), 0, False
        cost = 3 * step_cost(len(self.home))
        while failures < PATIENCE:
            depths = [
                self._depths(scores, z)[0]
                for scores, (z, _) in zip(self.flows, mapped, strict=True)
            ]
            own = np.array(depths)[nearest, np.arange(len(x))]
            if not (is_open := is_open & (own < EXPLAINED_DEPTH)).any():
                break
            if len(self.points) == MOST_WAYS or self.last - self.product.spent < cost:
                self.is_cut_short = failures < 2
                return False
            # The seed that is least like the known ways is likeliest to show a new one.
            row = np.flatnonzero(is_open)[own[is_open].argmin()]
            is_open[row], (z, _) = False, mapped[nearest[row]]
            is_gain = self._add_from(self.flows[nearest[row]], z[row])
            failures, has_gained = 0 if is_gain else failures + 1, has_gained or is_gain
        return has_gained

    def _add_from(self, scores: NormalScores, seed: Array) -> bool:
        """Record the design point that a seed leads to. Return whether it is of use."""
        point = find_design_point(self.product, scores, seed, self.home, self.last)
        if point is None or any(_repeats(point, known) for known in self.points):
            return False
        highest = max((one.log_mass for one in self.points), default=-np.inf)
        if point.log_mass < highest - NEGLIGIBLE_NATS and not point.has_converged:
            return False
        self.points.append(point)
        return point.log_mass > self.log_mass + np.log(SLIVER)

    def _depths(self, scores: NormalScores, z: Array) -> tuple[Array, Array]:
        """Return the most that (n, d) scores lie in a known way, and the steps out."""
        most, steps = np.zeros(len(z)), np.zeros(z.shape)
        for point in self.points:
            if point.scores is scores:
                depths, own = point.depths(z)
                steps[depths > most] = own[depths > most]
                most = np.maximum(most, depths)
        return most, steps

    def _new_seeds(self, count: int, rng: np.random.Generator) -> Array:
        """Return widened points of each flow that no known way explains."""
        likeliest = max(self.points, key=lambda point: point.log_mass)
        reach = max(float(np.linalg.norm(likeliest.z)), 1 / SEED_WIDENINGS[0])
        scores = ndtri(sobol_cube(len(self.home), count, rng))
        scores *= reach * rng.uniform(*SEED_WIDENINGS, (count, 1))
        seeds, parts = [], np.array_split(scores, len(self.flows))
        for flow, z in zip(self.flows, parts, strict=True):
            rows = np.arange(len(z))
            for _ in range(RETREATS):
                depths, steps = self._depths(flow, z[rows])
                rows = rows[is_explained := depths > EXPLAINED_DEPTH]
                z[rows] += steps[is_explained]
                if not len(rows):
                    break
            seeds.append(flow.inverse(np.delete(z, rows, axis=0)))
        return np.vstack(seeds)


def _repeats(point: DesignPoint, known: DesignPoint) -> bool:
    """Return whether a design point adds nothing to a `known` one."""
    is_near = np.sum((point.z - known.z) ** 2) < SAME_POINT**2 * len(point.z)
    is_behind = point.z @ known.z > EXPLAINED_DEPTH * (known.z @ known.z)
    is_no_better = point.log_density < known.log_density + SAME_PEAK
    return bool(point.scores is known.scores and is_near and is_behind and is_no_better)

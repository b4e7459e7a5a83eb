"""A fitted density in the strip between a bound and the last few draws.

A flow sends a bound to infinity, so there its density runs to zero or without limit,
whatever the draws did. Across the strip it is continued from where they hold it.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._density.flow.flow import LOWEST_LOG_DENSITY
from fire_is._density.flow_mixture import FlowMixture
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.circle import about

# The strip holds so many independent draws, and its share of the mass is kept within
# the two after. With fewer, the flow's own tail would show at the strip's edge.
DRAWS_IN_STRIP = 32
STRIP_SHARES = (0.001, 0.01)
# Where the density is far from level, the strip is narrowed so that no more than about
# this much mass is gained or lost in it; but it keeps so many draws.
MOST_MASS_MOVED, FEWEST_IN_STRIP = 0.001, 10
SURVEYED_POINTS = 20_000  # So many points of the density place the strips.
# The log density on the bound is read off a parabola through points that span so many
# draws, or at most this share. A line through the last few is about twice as far off.
DRAWS_IN_PARABOLA, WIDEST_SPAN, ANCHORS = 2000, 0.5, 8
# The parabola may miss a narrow feature, so it counts only within so many nats of the
# line that the last draws follow. That is twice the noise of a strip's draws.
LINE_ERROR = 0.35
# That line is measured out to where so many times the strip's mass lies behind.
SLOPE_SPAN = 20
# The draws have died out before the bound if the mass near it grows as a higher power
# of the distance. A density that is finite there has 1, and one that is linear has 2.
# A normal that is cut 3.2 standard deviations out has 3.
HIGHEST_POWER_AT_WALL = 3.0
# The flow's own tail is then followed, but for this last share of the strip, in which
# it falls far faster than any posterior's.
LAST_OF_TAIL = 0.3
SEAM_WIDTH = 2e-4  # A flow cuts an angle's circle open, and this share of it is held.


@dataclass(frozen=True, eq=False)
class Strips:
    """For each side of a density's box, where the strip ends and how it is crossed.

    `edges` has the shape (d, 2) of the bounds. `anchors` is keyed by the column and the
    side of each wall, and holds the places from which the density on it is inferred:
    the far end of the line, and then those of the parabola. Across any other strip the
    density is level.
    """

    density: FlowMixture
    edges: Array
    anchors: dict[tuple[int, int], Array]

    @classmethod
    def of(cls, density: FlowMixture, x: Array, size: float) -> "Strips":
        """Place them from (n, d) points of a density that rests on `size` draws."""
        bounds = density.bounds
        edges, anchors = bounds.copy(), {}
        edges[list(density.angles)] = -np.inf, np.inf
        share, least = np.clip(
            np.array([DRAWS_IN_STRIP, FEWEST_IN_STRIP]) / size, *STRIP_SHARES
        )
        span = min(DRAWS_IN_PARABOLA / size, WIDEST_SPAN)
        levels = span * (np.arange(ANCHORS) + 0.5) / ANCHORS
        for column, side in np.argwhere(np.isfinite(edges)).tolist():
            bound, inward = bounds[column, side], 1 - 2 * side
            distances = np.abs(x[:, column] - bound)
            *_, power = _growth(distances, share)
            narrowing = max(share * abs(power - 1) / MOST_MASS_MOVED, 1.0)
            near, far, _ = _growth(distances, max(share / narrowing, least))
            if power < HIGHEST_POWER_AT_WALL:
                inner = np.array([far, *np.quantile(distances, levels)])
                anchors[column, side] = bound + inward * inner
            else:
                near = LAST_OF_TAIL * _growth(distances, STRIP_SHARES[0])[0]
            edges[column, side] = bound + inward * near
        return cls(density, edges, anchors)

    def log_density(self, x: Array) -> Array:
        """Return the log density at (n, d) points, with −inf outside the bounds."""
        low, high = self.density.bounds.T
        is_outside = np.delete((x < low) | (x > high), self.density.angles, axis=1)
        held = self._off_seams(x.clip(*self.edges.T))
        at_edge = self._of_flows(held)
        values = np.where(is_outside.any(axis=1), -np.inf, at_edge)
        for column, side in self.anchors:
            edge, bound = self.edges[column, side], self.density.bounds[column, side]
            crossed = (x[:, column] - edge) / (bound - edge)
            if len(rows := np.flatnonzero((crossed > 0) & np.isfinite(values))):
                rise = self._rise(held[rows], at_edge[rows], column, side)
                values[rows] += crossed[rows] * rise
        return values

    def _rise(self, held: Array, at_edge: Array, column: int, side: int) -> Array:
        """Return the (n,) rise of the log density from the edge to the wall."""
        places, bound = self.anchors[column, side], self.density.bounds[column, side]
        points = np.repeat(held[None], len(places), axis=0)
        points[..., column] = places[:, None]
        found = self._of_flows(np.concatenate(points))
        heights = found.reshape(len(places), -1) - at_edge
        edge = self.edges[column, side]
        by_line = np.nan_to_num(
            heights[0] * (bound - edge) / (places[0] - edge), posinf=0
        )
        powers = np.vander((places[1:] - bound) / (places[-1] - bound), 3)
        by_parabola = np.linalg.pinv(powers)[-1] @ heights[1:]
        gap = np.nan_to_num(by_parabola - by_line, posinf=0, neginf=0)
        return by_line + gap.clip(-LINE_ERROR, LINE_ERROR)

    def _of_flows(self, x: Array) -> Array:
        values = self.density.log_density(x)
        return np.where(values > LOWEST_LOG_DENSITY / 2, values, -np.inf)

    def _off_seams(self, x: Array) -> Array:
        """Move the angles that lie at a flow's branch cut just off it, in place."""
        for mode in self.density.modes:
            outer = mode.fit.flow.outer
            for column, cut in zip(outer.angles, outer.branch_cuts, strict=True):
                turn = outer.bounds[column]
                reach = SEAM_WIDTH / 2 * np.ptp(turn)
                offsets = about(x[:, column], cut, turn) - cut
                is_near = np.abs(offsets) < reach
                x[is_near, column] = cut + np.copysign(reach, offsets[is_near])
        return x


def _growth(distances: Array, share: float) -> tuple[float, float, float]:
    """Return the distances of a strip's edge and anchor, and the power between them."""
    near, far = np.quantile(distances, [share, SLOPE_SPAN * share])
    return near, far, float(np.log(SLOPE_SPAN) / (np.log(far / near) + TINY))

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

# The strip holds so many independent draws. With 4, the log density on the bound is
# about 1.6 times as far off.
DRAWS_IN_STRIP = 32
STRIP_SHARES = (0.001, 0.01)  # Its share of the mass is kept within these.
# Where the density is far from level, the strip is narrowed so that no more than about
# this much mass is gained or lost in it.
MOST_MASS_MOVED = 0.001
SURVEYED_POINTS = 20_000  # So many points of the density place the strips.
# The slope is measured out to where so many times the strip's mass lies behind.
SLOPE_SPAN = 20
# The draws have died out before the bound if the mass near it grows as a higher power
# of the distance. A density that is finite there has 1, and one that is linear has 2.
HIGHEST_POWER_AT_WALL = 2.5
# The flow's own tail is then followed, but for this last share of the strip.
LAST_OF_TAIL = 0.01
SEAM_WIDTH = 2e-4  # A flow cuts an angle's circle open, and this share of it is held.


@dataclass(frozen=True, eq=False)
class Strips:
    """For each side of a density's box, where the strip ends and how it is crossed.

    `edges` has the shape (d, 2) of the bounds. Beyond an edge the log density goes on
    in the straight line through the edge and its entry of `anchors`, or is level if
    that is NaN.
    """

    density: FlowMixture
    edges: Array
    anchors: Array

    @classmethod
    def of(cls, density: FlowMixture, x: Array, size: float) -> "Strips":
        """Place them from (n, d) points of a density that rests on `size` draws."""
        bounds = density.bounds
        edges, anchors = bounds.copy(), np.full(bounds.shape, np.nan)
        edges[list(density.angles)] = -np.inf, np.inf
        share = np.clip(DRAWS_IN_STRIP / size, *STRIP_SHARES)
        for column, side in np.argwhere(np.isfinite(edges)):
            bound, inward = bounds[column, side], 1 - 2 * side
            distances = np.abs(x[:, column] - bound)
            *_, power = _growth(distances, share)
            narrowing = max(share * abs(power - 1) / MOST_MASS_MOVED, 1.0)
            near, far, power = _growth(
                distances, max(share / narrowing, STRIP_SHARES[0])
            )
            if power < HIGHEST_POWER_AT_WALL:
                anchors[column, side] = bound + inward * far
            else:
                near *= LAST_OF_TAIL
            edges[column, side] = bound + inward * near
        return cls(density, edges, anchors)

    def log_density(self, x: Array) -> Array:
        """Return the log density at (n, d) points, with −inf outside the bounds."""
        low, high = self.density.bounds.T
        is_outside = np.delete((x < low) | (x > high), self.density.angles, axis=1)
        held = self._off_seams(x.clip(*self.edges.T))
        at_edge = self._of_flows(held)
        values = np.where(is_outside.any(axis=1), -np.inf, at_edge)
        for column, side in np.argwhere(np.isfinite(self.anchors)):
            edge, anchor = self.edges[column, side], self.anchors[column, side]
            steps = (edge - x[:, column]) / (anchor - edge)
            if len(rows := np.flatnonzero((steps > 0) & np.isfinite(values))):
                inner = held[rows]
                inner[:, column] = anchor
                rise = at_edge[rows] - self._of_flows(inner)
                values[rows] += steps[rows] * np.nan_to_num(rise, posinf=0.0)
        return values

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

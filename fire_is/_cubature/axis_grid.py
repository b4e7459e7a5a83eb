"""A density on a box that is a product of one free curve for each axis.

It has the form of the VEGAS map (Lepage, https://arxiv.org/abs/2009.05112), but is
fitted by a regression on the log integrand, and so has no sampling noise. For an
integrand that is such a product, it follows kinks and shoulders that a flow cannot.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel

from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior

# The regression has so many points for each knot, and these limits on the knots.
POINTS_PER_KNOT, FEWEST_KNOTS, MOST_KNOTS, MOST_KNOTS_IN_ALL = 4, 6, 64, 800
RIDGE = 1e-6  # This penalty only keeps the system solvable.
STEEPEST_PIECE = 30.0  # A curve that changes by more nats between knots is unresolved.


@dataclass(frozen=True, eq=False)
class AxisGrid:
    """The log density along each axis is linear between its (d, m) `knots`.

    The first and last knots are the bounds. `logs` holds its values at the knots, up to
    a constant.
    """

    knots: Array
    logs: Array

    @cached_property
    def _pieces(self) -> tuple[Array, Array, Array]:
        """Each piece's rise in nats and its mass, and each axis's log normaliser."""
        rises, top = np.diff(self.logs), self.logs.max(axis=1, keepdims=True)
        masses = np.exp(self.logs[:, :-1] - top) * np.diff(self.knots) * exprel(rises)
        totals = masses.sum(axis=1, keepdims=True)
        return rises, masses / totals, (top + np.log(totals))[:, 0]

    def place(self, cube: Array) -> Array:
        """Map (n, d) points of the unit cube to draws, with NaN on a bound."""
        x = np.empty(cube.shape)
        for at, (rises, masses, _) in enumerate(zip(*self._pieces, strict=True)):
            piece, share = _located(cube[:, at], np.r_[0, np.cumsum(masses)])
            rise = rises[piece]
            way = np.where(rise, np.log1p(share * np.expm1(rise)) / rise, share)
            x[:, at] = self.knots[at, piece] + way * np.diff(self.knots[at])[piece]
        x[~is_interior(x, self.knots[:, [0, -1]])] = np.nan
        return x

    def to_cube(self, x: Array) -> tuple[Array, Array]:
        """Return the (n, d) points of the cube that map to x, and the log density."""
        cube, log_density = np.empty(x.shape), np.zeros(len(x))
        for at, (rises, masses, log_total) in enumerate(
            zip(*self._pieces, strict=True)
        ):
            piece, way = _located(x[:, at], self.knots[at])
            share = way * exprel(way * rises[piece]) / exprel(rises)[piece]
            cube[:, at] = (np.cumsum(masses) - masses)[piece] + share * masses[piece]
            log_density += self.logs[at, piece] + way * rises[piece] - log_total
        return cube, log_density


def fit_axis_grid(
    x: Array, log_values: Array, bounds: Array
) -> tuple[AxisGrid, Array] | None:
    """Fit a grid to log values at (n, d) points, with as many between any two knots.

    Return it with each point's residual, as it would be if that point were left out. Or
    return None if the points are too few, or a value is not finite.
    """
    n, d = x.shape
    count = min(n // POINTS_PER_KNOT // d, MOST_KNOTS_IN_ALL // d, MOST_KNOTS)
    if count < FEWEST_KNOTS or not np.isfinite(log_values).all():
        return None
    knots = np.quantile(x, np.linspace(0, 1, count), axis=0).T
    knots[:, [0, -1]] = bounds
    hats, rows = np.zeros((n, d, count)), np.arange(n)
    for at in range(d):
        piece, way = _located(x[:, at], knots[at])
        hats[rows, at, piece], hats[rows, at, piece + 1] = 1 - way, way
    design, values = hats.reshape(n, -1), log_values - log_values.mean()
    solver = np.linalg.solve(design.T @ design + RIDGE * np.eye(d * count), design.T)
    logs = solver @ values
    residuals = (values - design @ logs) / (1 - np.einsum("nm,mn->n", design, solver))
    logs = logs.reshape(d, count)
    if not np.abs(np.diff(logs)).max() < STEEPEST_PIECE:
        return None
    return AxisGrid(knots, logs), residuals


def _located(values: Array, knots: Array) -> tuple[Array, Array]:
    """Return the piece that each value lies in, and the share of the way through it."""
    piece = (np.searchsorted(knots, values) - 1).clip(0, len(knots) - 2)
    return piece, (values - knots[piece]) / np.diff(knots)[piece]

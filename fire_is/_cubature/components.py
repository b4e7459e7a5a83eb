"""The densities that an integral's points are drawn from, each a map of the unit cube.

Every one integrates to exactly 1, and has orthogonal polynomials of its own. Both facts
give control variates.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import betainc, betaincinv, chdtrc, chdtri, ndtri

from fire_is._cubature.axis_grid import AxisGrid
from fire_is._density.flow.flow import Flow, log_student
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.boxes import is_interior

# No point goes beyond so many of a flow's scales. Its cube still fits in a float.
FARTHEST_SCALES = 1e100
# A Student-t with less kurtosis is taken for a normal, as its quantiles lose digits.
LEAST_KURTOSIS = 1e-3
# A point is dropped if rounding moves its image in the base by more than this.
ROUND_TRIP_SLACK = 1.0


@dataclass(frozen=True, eq=False)
class EvenDensity:
    """The uniform density on (d, 2) `bounds`, with tails like Cauchy's where open.

    An open axis has half of its points within about `scale` of its `centre`, or of its
    one bound.
    """

    bounds: Array
    centre: Array
    scale: Array

    def place(self, cube: Array) -> Array:
        """Map (n, d) points of the unit cube to draws, with NaN on a bound."""
        x = np.empty(cube.shape)
        for at, (low, high) in enumerate(self.bounds):
            u, scale = cube[:, at], self.scale[at]
            if np.isfinite(high - low):
                x[:, at] = low + (high - low) * u
            elif np.isfinite(low):
                x[:, at] = low + scale * u / (1 - u)
            elif np.isfinite(high):
                x[:, at] = high - scale * (1 - u) / u
            else:
                x[:, at] = self.centre[at] + scale * np.tan(np.pi * (u - 0.5))
        x[~is_interior(x, self.bounds)] = np.nan
        return x

    def to_cube(self, x: Array) -> tuple[Array, Array]:
        """Return the (n, d) points of the cube that map to x, and the log density."""
        cube, log_density = np.empty(x.shape), np.zeros(len(x))
        for at, (low, high) in enumerate(self.bounds):
            own, scale = x[:, at], self.scale[at]
            if np.isfinite(high - low):
                cube[:, at] = (own - low) / (high - low)
                log_density -= np.log(high - low)
            elif np.isfinite(low) or np.isfinite(high):
                far = np.abs(own - (low if np.isfinite(low) else high)) / scale
                cube[:, at] = (far if np.isfinite(low) else 1) / (1 + far)
                log_density -= 2 * np.log1p(far) + np.log(scale)
            else:
                far = (own - self.centre[at]) / scale
                cube[:, at] = 0.5 + np.arctan(far) / np.pi
                log_density -= 2 * np.log(np.hypot(1, far)) + np.log(np.pi * scale)
        return cube, log_density


@dataclass(frozen=True, eq=False)
class NormalScores:
    """A flow, as a map between points and scores that it makes standard normal.

    The radius of a flow's Student-t base is mapped to a normal's, quantile by quantile.
    """

    flow: Flow

    @classmethod
    def of(cls, flow: Flow) -> "NormalScores":
        """Return the map of a flow, or of its normal version if that is very close."""
        is_normal = flow.kurtosis < LEAST_KURTOSIS
        return cls(replace(flow, kurtosis=0.0) if is_normal else flow)

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the scores of (n, d) points, and the log Jacobian of the map.

        Where the flow has no density, the scores are 0 and the log Jacobian is −inf.
        """
        flow, d = self.flow, self.flow.dimension
        z, log_jacobian = flow.to_base(np.ascontiguousarray(x.T))
        if flow.kurtosis:
            squares, dof = np.einsum("dn,dn->n", z, z), 1 / flow.kurtosis
            normal = chdtri(d, betainc(dof / 2, d / 2, dof / (dof + squares)))
            z = z * np.sqrt(normal / (squares + TINY))
            log_jacobian = log_jacobian + log_student(squares, flow.kurtosis, d)
            log_jacobian -= log_student(normal, 0.0, d)
        is_valid = np.isfinite(log_jacobian + z.sum(axis=0))
        is_valid &= flow.outer.covers(x.T, FARTHEST_SCALES)
        return np.where(is_valid, z, 0).T, np.where(is_valid, log_jacobian, -np.inf)

    def inverse(self, scores: Array) -> Array:
        """Return the points with these (n, d) scores, and NaN where there is none."""
        flow, z = self.flow, scores.T
        if flow.kurtosis:
            d, dof, normal = flow.dimension, 1 / flow.kurtosis, (z * z).sum(axis=0)
            squares = dof / betaincinv(dof / 2, d / 2, chdtrc(d, normal)) - dof
            z = z * np.sqrt(squares / (normal + TINY))
        x = flow.from_base(z).T.copy()
        back, log_jacobian = self.forward(x)
        is_faithful = np.abs(back - scores).max(axis=1) < ROUND_TRIP_SLACK
        x[~(is_faithful & np.isfinite(log_jacobian))] = np.nan
        return x


@dataclass(frozen=True, eq=False)
class ScoreGaussian:
    """A Gaussian in the normal scores of a flow. By default it is the flow itself.

    Its standard deviations are `widths`, along the columns of the orthogonal `axes`, or
    along the coordinates if that is None. Sobol points are most even in the first.
    """

    scores: NormalScores
    widths: Array | float = 1.0
    mean: Array | float = 0.0
    axes: Array | None = None

    @cached_property
    def _log_volume(self) -> float:
        d = self.scores.flow.dimension
        return float(np.log(np.broadcast_to(self.widths, d)).sum())

    def place(self, cube: Array) -> Array:
        """Map (n, d) points of the unit cube to draws, with NaN where there is none."""
        steps = self.widths * ndtri(cube)
        turned = steps if self.axes is None else steps @ self.axes.T
        return self.scores.inverse(self.mean + turned)

    def whitened(self, scores: Array) -> Array:
        """Return (n, d) scores in the coordinates where this Gaussian is standard."""
        steps = scores - self.mean
        return (steps if self.axes is None else steps @ self.axes) / self.widths

    def log_density_of(self, scores: Array) -> Array:
        """Return the log density of (n, d) scores, without the flow's Jacobian."""
        white = self.whitened(scores)
        squares = np.einsum("nd,nd->n", white, white)
        return log_student(squares, 0.0, white.shape[1]) - self._log_volume


Component = EvenDensity | AxisGrid | ScoreGaussian


def components_of(proposal: Proposal) -> dict[Component, float]:
    """Return each flow and width of one of the sampler's proposals, with its share."""
    shares: dict[Component, float] = {}
    maps = {part.flow: NormalScores.of(part.flow) for part in proposal.parts}
    for part in proposal.parts:
        for scale, amount in zip(part.scales, part.amounts, strict=True):
            shares[ScoreGaussian(maps[part.flow], scale)] = amount / proposal.total
    return shares


def log_densities(components: Sequence[Component], x: Array) -> Array:
    """Return each component's log density at (n, d) points, as (components, n)."""
    table = np.empty((len(components), len(x)))
    mapped: dict[NormalScores, tuple[Array, Array]] = {}
    for row, component in zip(table, components, strict=True):
        if not isinstance(component, ScoreGaussian):
            row[:] = component.to_cube(x)[1]
            continue
        if component.scores not in mapped:
            mapped[component.scores] = component.scores.forward(x)
        scores, log_jacobian = mapped[component.scores]
        row[:] = component.log_density_of(scores) + log_jacobian
    return table

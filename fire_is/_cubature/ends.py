"""How the integrand behaves toward each end of each axis, beyond the points.

Two probes on a ray give the power at which it grows or falls. That says whether the
integral diverges, and how much of it lies beyond the reach of floating point.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._cubature.components import FARTHEST_SCALES
from fire_is._cubature.folding import log_magnitude
from fire_is._cubature.measurement import Measurement
from fire_is._cubature.product import Product
from fire_is._cubature.strata import StratifiedSample
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import weighted_quantiles

PROBES_PER_AXIS = 4
OUTER_SHARE = 0.01  # A ray starts from the point with this share of the mass beyond it.
STRIDE = np.log(1e4)  # Each probe is this much nearer its end, in log distance.
# The last probe stays this far from rounding, in log distance.
CLEAR_OF_ROUNDING = np.log(1e3)
SMALLEST_DISTANCE = 1e-300  # This is how near to 0 a point can go.
# The integral diverges if the mass for each unit of log distance falls more slowly.
SLOWEST_DECAY = 1e-3
# The mass at a probe must be within so many nats of that at the start of its ray, or it
# may be only a floor that the function keeps to.
FAINTEST_PROBE = 10.0


@dataclass(frozen=True)
class Ends:
    """The share of the integral of |h| that no point can reach, and the worst end."""

    unreached: float = 0.0
    diverges: bool = False
    where: str = ""


def probe_ends(
    product: Product,
    sample: StratifiedSample,
    found: Measurement,
    names: tuple[str, ...],
) -> Ends:
    """Probe both ends of every axis, from the points of a sample that gave `found`."""
    heavy = np.flatnonzero(found.sizes > 0)
    if not len(heavy):
        return Ends()
    evaluated, sizes = sample.evaluated[heavy], found.sizes[heavy]
    x, home = evaluated.x, evaluated.x[sizes.argmax()]
    rays = [
        _Ray.toward(float(product.bounds[axis, side]), 2 * side - 1, axis, x, sizes)
        for axis, side in np.ndindex(product.bounds.shape)
    ]
    probes = product(np.vstack([ray.probes(x) for ray in rays]), home)
    at_probes = log_magnitude(product, probes, found.log_unit).reshape(-1, 2)
    at_points = log_magnitude(product, evaluated, found.log_unit)
    shares = np.array(
        [
            ray.share_beyond_reach(at_points[ray.row], own, sizes)
            for ray, own in zip(rays, at_probes, strict=True)
        ]
    )
    worst = rays[shares.argmax()]
    where = f"{names[worst.axis]!r} goes to {worst.end:g}"
    return Ends(shares[np.isfinite(shares)].sum(), bool(np.isinf(shares).any()), where)


@dataclass(frozen=True, eq=False)
class _Ray:
    """A line along one axis toward its `end`, from the point at `row`.

    Depth grows toward the end. It is minus the log distance from a finite end, or the
    log distance from the `origin` for an open one. `depths` holds those of the points,
    and `deepest` is as far as any point could go.
    """

    axis: int
    end: float
    origin: float
    sign: int
    row: int
    depths: Array
    deepest: float

    @classmethod
    def toward(cls, end: float, sign: int, axis: int, x: Array, sizes: Array) -> "_Ray":
        """Start from the outer part of (n, d) points, whose masses are `sizes`."""
        column = x[:, axis]
        levels = np.array([0.5, 1 - OUTER_SHARE])
        middle, outer = sign * weighted_quantiles(sign * column, sizes, levels)
        row = int((column == outer).argmax())
        if np.isfinite(end):
            nearest = max(abs(np.spacing(end)), SMALLEST_DISTANCE)
            depths = -np.log(np.abs(end - column))
            return cls(axis, end, end, -sign, row, depths, -np.log(nearest))
        depths = np.log(np.maximum(sign * (column - middle), SMALLEST_DISTANCE))
        return cls(axis, end, middle, sign, row, depths, np.log(FARTHEST_SCALES))

    @property
    def _probe_depths(self) -> Array:
        last = min(self.depths[self.row] + 2 * STRIDE, self.deepest - CLEAR_OF_ROUNDING)
        return np.array([last - STRIDE, last])

    def _log_distance(self, depth: Array) -> Array:
        return -depth if np.isfinite(self.end) else depth

    def probes(self, x: Array) -> Array:
        """Return the (2, d) points to evaluate."""
        points = np.tile(x[self.row], (2, 1))
        distances = np.exp(self._log_distance(self._probe_depths))
        points[:, self.axis] = self.origin + self.sign * distances
        return points

    def share_beyond_reach(
        self, at_start: float, at_probes: Array, sizes: Array
    ) -> float:
        """Return the share of the mass past the deepest point, or inf if it diverges.

        The arguments are the log integrand at the ray's start and at its two probes.
        """
        near, far = at_probes + self._log_distance(self._probe_depths)
        start = at_start + self._log_distance(self.depths[self.row])
        if not np.isfinite(near + far):
            return 0.0
        if (decay := (near - far) / STRIDE) < SLOWEST_DECAY:
            return np.inf if near > start - FAINTEST_PROBE else 0.0
        depth = min(self.depths[self.row], self._probe_depths[0])
        left = np.exp(-decay * (self.deepest - depth))
        return float(sizes[self.depths >= depth].sum() * left / (1 - left))

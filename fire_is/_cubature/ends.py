"""How the integrand behaves toward each end of each axis, beyond the points.

Probes on a ray give the power at which it grows or falls. That says whether the
integral diverges. It also gives the mass that lies closer to a pole, or farther out in
a tail, than floating point lets a flow go.

Depth grows toward an end. It is minus the log distance from a finite end, or the log
distance toward an open one. A power's mass falls exponentially with depth.
"""

from dataclasses import dataclass, replace
from math import prod

import numpy as np

from fire_is._cubature.product import Evaluated, Product
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import weighted_quantiles

PROBES_PER_AXIS = 6
OUTER_SHARE = 0.01  # The points end where this share of the mass is beyond them.
# Points count up to a cut, so much deeper than the integrand's own scale. Those in a
# shell of this thickness before it also stand for all that lies beyond.
CUT_DEPTH, SHELL = np.log(1e13), np.log(1e6)
# No probe is nearer a finite end than so many floating-point numbers, or deeper than
# this, and the cut is a little short of that.
FEWEST_SPACINGS, DEEPEST, LAST_STEP = 256, np.log(1e290), np.log(100)
# These are rates at which the mass falls with depth. Below the first, the integral
# diverges. Above the second, what lies beyond the cut is lost in rounding.
SLOWEST_DECAY, FASTEST_DECAY = 1e-3, 0.9
# The mass at a probe must be within so many nats of that at the start of its ray to
# show divergence, or it may be only a floor that the function keeps to.
FAINTEST_PROBE = 20.0
MOST_RATE_CHANGE = 0.5  # A power's rate changes by less than this share, past the cut.


@dataclass(frozen=True, eq=False)
class End:
    """One end of an axis, and the `origin` from which its depth is measured.

    `sign` is that of the distances from the origin. `last` is the depth of the last
    probe. `decays` holds the rates within the shell and beyond the cut, for each
    integrand and then the target, in shape (2, k + 1).
    """

    axis: int
    bound: float
    origin: float
    sign: int
    cut: float
    last: float
    decays: Array | None = None

    def depths(self, x: Array) -> Array:
        """Return the depths of (n, d) points."""
        logs = np.log(np.maximum(self.sign * (x[:, self.axis] - self.origin), 0))
        return -logs if np.isfinite(self.bound) else logs

    def probes(self, start: Array) -> Array:
        """Return the shell's two sides and the last probe, on a ray from `start`."""
        depths = np.array([self.cut - SHELL, self.cut, self.last])
        distances = np.exp(-depths if np.isfinite(self.bound) else depths)
        points = np.tile(start, (len(depths), 1))
        points[:, self.axis] = self.origin + self.sign * distances
        return points

    def factors(self, x: Array, drift: bool = False) -> Array:
        """Return (n, k + 1) factors that move the mass beyond the cut into the shell.

        With `drift`, the rate is taken to go on changing as it did across the cut.
        """
        assert self.decays is not None
        rate, beyond = self.decays
        beyond = beyond * (beyond / rate) ** drift
        gain = 1 + rate / beyond / np.expm1(rate * SHELL)
        depths = self.depths(x)[:, None]
        factors = np.where(depths > self.cut - SHELL, gain, 1) * ~(depths > self.cut)
        return np.where(_is_power(self.decays), factors, 1.0)


@dataclass(frozen=True, eq=False)
class Ends:
    """The ends where the integrand follows a power, and words for any divergence."""

    powers: tuple[End, ...] = ()
    divergence: str = ""

    def factors(self, x: Array, drift: bool = False) -> Array | float:
        """Return the product of all the ends' factors at (n, d) points."""
        return prod((end.factors(x, drift) for end in self.powers), start=1.0)


def probe_ends(
    product: Product, evaluated: Evaluated, sizes: Array, names: tuple[str, ...]
) -> Ends:
    """Probe both ends of every axis, from points with these shares of the mass."""
    evaluated, sizes = evaluated[sizes > 0], sizes[sizes > 0]
    if not len(sizes):
        return Ends()
    x, ends, starts = evaluated.x, [], []
    for axis, side in np.ndindex(product.bounds.shape):
        bound = float(product.bounds[axis, side])
        end, row = _end_and_start(axis, bound, 2 * side - 1, x[:, axis], sizes)
        ends.append(end)
        starts.append(row)
    points = [end.probes(x[row]) for end, row in zip(ends, starts, strict=True)]
    probes = product(np.vstack(points), x[sizes.argmax()])
    powers, divergence = [], ""
    for index, (end, row) in enumerate(zip(ends, starts, strict=True)):
        ray = Evaluated.joined([evaluated[[row]], probes[3 * index : 3 * index + 3]])
        depths = end.depths(ray.x)[:, None]
        # This is the log of the mass for each unit of depth.
        masses = np.log(np.abs(np.c_[product.integrand(ray), np.ones(len(depths))]))
        masses += ray.log_target[:, None] + (depths if np.isinf(end.bound) else -depths)
        decays = -np.diff(masses[1:], axis=0) / np.diff(depths[1:], axis=0)
        if not np.isfinite(ray.values[-1]).all():  # The last probe has overflowed.
            decays[1] = decays[0]
        is_real = np.isfinite(decays[1]) & (masses[2] > masses[0] - FAINTEST_PROBE)
        if (is_real & (decays[1] < SLOWEST_DECAY))[:-1].any():
            divergence = f"as {names[end.axis]!r} goes to {end.bound:g}"
        elif _is_power(decays)[:-1].any():
            powers.append(replace(end, decays=decays))
    return Ends(tuple(powers), divergence)


def _is_power(decays: Array) -> Array:
    """Return which columns fall slowly, yet fast enough to have an integral."""
    is_slow = ((decays > SLOWEST_DECAY) & (decays < FASTEST_DECAY)).all(axis=0)
    return np.asarray(is_slow & (np.abs(decays[1] / decays[0] - 1) < MOST_RATE_CHANGE))


def _end_and_start(
    axis: int, bound: float, sign: int, column: Array, sizes: Array
) -> tuple[End, int]:
    """Return the end at a `bound`, and the row of the point that its ray starts from.

    `sign` is 1 for an upper bound and −1 for a lower one.
    """
    levels = np.array([OUTER_SHARE, 0.5, 1 - OUTER_SHARE])
    inner, middle, outer = sign * weighted_quantiles(sign * column, sizes, levels)
    if np.isfinite(bound):
        origin, sign = bound, -sign
        scale, reach = -np.log(np.abs(bound - np.array([inner, outer])))
        deepest = min(-np.log(FEWEST_SPACINGS * abs(np.spacing(bound))), DEEPEST)
    else:
        origin, deepest = inner, DEEPEST
        scale, reach = np.log(np.abs(np.array([middle, outer]) - inner) + TINY)
    cut = min(scale + CUT_DEPTH, deepest - LAST_STEP)
    last = min(max(cut, reach) + SHELL, deepest)
    return End(axis, bound, origin, sign, cut, last), int((column == middle).argmax())

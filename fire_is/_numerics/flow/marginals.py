"""The layer of a flow that maps each coordinate on its own. Arrays of points are (d, n)."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from fire_is._numerics.arrays import Array

LOCATION, LOG_SCALE, POWER, SKEW, TAILS, LEAN = range(6)
KNEE = 2.0  # standard deviations at which the tails take over from the core
SQUARED_EXPONENTS = (0.01, 4.0)  # from nearly logarithmic tails to squared ones
LEAST_POWER = 1e-6  # stands for the logarithm
FAR_BOUND = 8.0  # standard deviations beyond which a bound cuts off nothing
NARROWEST_CUT, DEEPEST_CUT = 1e-4, 300.0  # standard deviations; by then a cut normal is flat, or exponential
FARTHEST_EDGE = 1e4  # standard deviations; a power of a longer distance is linear, and loses digits
FARTHEST_POINT = 1e7  # standard deviations; heavy tails would otherwise send the user's function anywhere
NUDGE = 1e-6  # of a parameter, for finite differences


@dataclass(frozen=True, eq=False)
class Marginals:
    """A Box–Cox power, standardisation, a sinh–arcsinh bend, and a truncated normal's quantile map, in turn.

    The bend (Jones and Pewsey, https://doi.org/10.1093/biomet/asp053) has an exponent for each tail. The last step
    opens up the bounds, and is exact for a normal or exponential density piled against one.
    """

    parameters: Array  # (6, d), with the rows named above
    bounds: Array  # (d, 2)
    edge: Array  # (d,) the bound from which the power measures
    unit: Array  # (d,) the signed distance from it that counts as 1; 0 for no power

    @classmethod
    def identity(cls, d: int) -> "Marginals":
        return cls(np.zeros((6, d)), np.tile([-np.inf, np.inf], (d, 1)), np.zeros(d), np.zeros(d))

    @classmethod
    def standardising(cls, x: Array, weights: Array, bounds: Array) -> "Marginals":
        """A coordinate with one bound is likely a scale, and starts out logarithmic."""
        mean = x @ weights
        sd = np.sqrt((x - mean[:, None]) ** 2 @ weights)
        edge = bounds[np.arange(len(x)), np.abs(bounds - mean[:, None]).argmin(axis=1)]
        unit = np.where(np.abs(mean - edge) < FARTHEST_EDGE * sd, mean - edge, 0.0)
        parameters = np.zeros((6, len(x)))
        parameters[POWER] = np.where(np.isfinite(bounds).all(axis=1), 1.0, LEAST_POWER)
        powered = cls(parameters, bounds, edge, unit)._power(x)[0]
        parameters[LOCATION] = powered @ weights
        variances = (powered - parameters[LOCATION, :, None]) ** 2 @ weights
        parameters[LOG_SCALE] = 0.5 * np.log(variances + (1e-15 * parameters[LOCATION]) ** 2 + 1e-300)
        return cls(parameters, bounds, edge, unit)

    def moved(self, step: Array) -> "Marginals":
        """`step` is (6, d), with locations in units of the scale."""
        parameters = self._nudged(self.allowed(step)).parameters
        # Exact zeros let whole rows be skipped.
        parameters[SKEW:] *= np.abs(parameters[SKEW:]) > 1e-12
        return replace(self, parameters=parameters)

    def allowed(self, step: Array) -> Array:
        """The `step`, cut short where it would leave the parameters' ranges."""
        step, now = step.copy(), self.parameters
        step[POWER] = np.where(self.unit, step[POWER].clip(LEAST_POWER - now[POWER], 1 - now[POWER]), 0)
        tails, lean = now[TAILS:] + step[TAILS:]
        squares = 1 + tails + np.outer([1, -1], lean)
        upper, lower = squares.clip(*SQUARED_EXPONENTS) - squares
        step[TAILS] += (upper + lower) / 2
        step[LEAN] += (upper - lower) / 2
        return step

    def covers(self, x: Array, farthest: float = FARTHEST_POINT) -> Array:
        """(n,) whether each point lies inside the bounds, on the right side of each edge, and not absurdly far."""
        reach = np.where(self.unit, np.inf, farthest * np.exp(self.parameters[LOG_SCALE]))
        low = np.maximum(self.bounds[:, 0], np.where(self.unit > 0, self.edge, self.parameters[LOCATION] - reach))
        high = np.minimum(self.bounds[:, 1], np.where(self.unit < 0, self.edge, self.parameters[LOCATION] + reach))
        return np.asarray(((x > low[:, None]) & (x < high[:, None])).all(axis=0))

    @np.errstate(all="ignore")
    def is_precise(self) -> bool:
        """Whether the bounds cut out a part of the normal that floating point can resolve."""
        low, high = self._unopened(self.bounds)[0].T
        return bool(((high - low > NARROWEST_CUT) & (low < DEEPEST_CUT) & (high > -DEEPEST_CUT)).all())

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The image, and the log slope of each coordinate."""
        u, log_slopes = self._unopened(x)
        for row, sign, log_low, log_high in self._cuts():
            cut = sign * u[row]
            log_at = log_ndtr(cut)
            log_mass = _log_difference(log_high, log_low)
            log_below = _log_difference(log_at, log_low) - log_mass
            log_above = _log_difference(log_high, log_at) - log_mass
            opened = ndtri_exp(np.minimum(log_below, log_above)) * np.sign(log_above - log_below)
            # So far from the bound that the normal tail underflows, the map is the identity.
            opened = np.where((cut > 30) & (log_high == 0), cut, opened)
            log_slopes[row] += 0.5 * (opened - cut) * (opened + cut) - log_mass
            u[row] = sign * opened
        return u, log_slopes

    def inverse(self, u: Array) -> Array:
        """NaN for a point that no x maps to."""
        u = u.copy()
        for row, sign, log_low, log_high in self._cuts():
            opened = sign * u[row]
            cut = ndtri_exp(np.logaddexp(log_ndtr(opened) + log_high, log_ndtr(-opened) + log_low))
            u[row] = sign * np.where((opened > 30) & (log_high == 0), opened, cut)
        bent = self._bent_rows()
        exponents = self._exponents(bent, u[bent])
        angle = np.arcsinh(exponents * u[bent] / KNEE) / exponents
        u[bent] = KNEE * np.sinh(angle + self.parameters[SKEW, bent, None])
        x = u * np.exp(self.parameters[LOG_SCALE, :, None]) + self.parameters[LOCATION, :, None]
        for row in np.flatnonzero(self.unit).tolist():
            power, unit = self.parameters[POWER, row], self.unit[row]
            x[row] = self.edge[row] + unit * np.exp(np.log1p(power * np.sign(unit) * x[row]) / power)
        return x

    def gradients(self, x: Array, image: tuple[Array, Array], score: Array, kind: int, rows: Array) -> Array:
        """(len(rows), n) derivatives of the log density by the parameters of one `kind`.

        `image` is `forward(x)`, and `score` the gradient of the later layers' log density there.
        """
        part = Marginals(self.parameters[:, rows], self.bounds[rows], self.edge[rows], self.unit[rows])
        step = np.zeros_like(part.parameters)
        step[kind] = NUDGE
        u, log_slopes = part._nudged(step).forward(x[rows])
        return (score[rows] * (u - image[0][rows]) + log_slopes - image[1][rows]) / NUDGE

    def _nudged(self, step: Array) -> "Marginals":
        parameters = self.parameters + step
        parameters[LOCATION] = self.parameters[LOCATION] + step[LOCATION] * np.exp(self.parameters[LOG_SCALE])
        return replace(self, parameters=parameters)

    def _power(self, x: Array) -> tuple[Array, Array]:
        u, log_slopes = x.copy(), np.zeros_like(x)
        for row in np.flatnonzero(self.unit):
            power, unit = self.parameters[POWER, row], self.unit[row]
            log_distance = np.log(np.maximum((x[row] - self.edge[row]) / unit, 1e-300))
            u[row] = np.sign(unit) * np.expm1(power * log_distance) / power
            log_slopes[row] = (power - 1) * log_distance - np.log(abs(unit))
        return u, log_slopes

    def _unopened(self, x: Array) -> tuple[Array, Array]:
        u, log_slopes = self._power(x)
        u -= self.parameters[LOCATION, :, None]
        u *= np.exp(-self.parameters[LOG_SCALE, :, None])
        log_slopes -= self.parameters[LOG_SCALE, :, None]
        bent = self._bent_rows()
        if len(bent):
            core = u[bent] / KNEE
            angle = np.arcsinh(core) - self.parameters[SKEW, bent, None]
            exponents = self._exponents(bent, angle)
            image = np.sinh(exponents * angle)
            u[bent] = KNEE * image / exponents
            log_slopes[bent] += 0.5 * np.log((1 + image * image) / (1 + core * core))
        return u, log_slopes

    def _bent_rows(self) -> Array:
        return np.flatnonzero(self.parameters[SKEW:].any(axis=0))

    def _exponents(self, rows: Array, side: Array) -> Array:
        tails, lean = self.parameters[TAILS:, rows, None]
        return np.where(side > 0, np.sqrt(1 + tails + lean), np.sqrt(1 + tails - lean))

    def _cuts(self) -> list[tuple[int, int, float, float]]:
        """For each row that a bound cuts: a sign that puts the mass in the lower tail, and log Φ at both ends."""
        if np.isinf(self.bounds).all():
            return []
        ends = self._unopened(self.bounds)[0]
        cuts = []
        for row in np.flatnonzero((ends[:, 0] > -FAR_BOUND) | (ends[:, 1] < FAR_BOUND)):
            sign = -1 if ends[row, 0] > -ends[row, 1] else 1
            log_low, log_high = log_ndtr(np.sort(sign * ends[row]))
            cuts.append((int(row), sign, log_low, log_high))
        return cuts


def _log_difference(larger: Array | float, smaller: Array | float) -> Array:
    return larger + np.log(np.maximum(-np.expm1(smaller - larger), 1e-300))

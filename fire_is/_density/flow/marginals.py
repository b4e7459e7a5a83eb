"""The layer of a flow that maps each coordinate on its own. Points are (d, n)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._density.flow.truncation import Truncation
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.boxes import open_box
from fire_is._numerics.circle import Angles, best_branch_cut, into_turns, wrapped

# These are the kinds of parameter. The tails' squared exponents are 1 + TAILS ± LEAN.
KINDS = 6
LOCATION, LOG_SCALE, POWER, SKEW, TAILS, LEAN = range(KINDS)
SQUARED_EXPONENTS = (0.01, 4.0)  # Tails run from nearly logarithmic to squared.
LEAST_POWER = 1e-6  # This power stands for the logarithm.
NUDGE = 1e-6  # Finite differences change a parameter by this much.
ROUNDED_ZERO = 1e-12  # A term this small is made zero, so that its work is skipped.

# These distances are in standard deviations.
KNEE = 2.0  # Here the tails take over from the core.
NARROWEST_CUT = 1e-4  # A normal that is truncated to this width is flat.
DEEPEST_CUT = 300.0  # A normal that is truncated this far out is exponential.
FARTHEST_EDGE = 1e4  # A power of a longer distance is linear, and loses digits.
FARTHEST_POINT = 1e7  # Heavy tails would otherwise send the user's function anywhere.


@dataclass(frozen=True, eq=False)
class Marginals:
    """A Box–Cox power, then standardising, a sinh–arcsinh bend and a quantile map.

    The bend (Jones and Pewsey, https://doi.org/10.1093/biomet/asp053) has an exponent
    for each tail. The last step takes a truncated normal to a whole one. So it removes
    the bounds, and is exact for a normal or exponential density piled against one.
    An angle is first wrapped into the turn that starts at its branch cut, whose ends
    then serve as its bounds.

    `parameters` is (KINDS, d), and `bounds` is (d, 2). The power acts on the distance
    from each coordinate's `edge`, in its signed `unit`. A unit of 0 means no power.
    """

    parameters: Array
    bounds: Array
    edge: Array
    unit: Array
    angles: Angles = ()
    branch_cuts: tuple[float, ...] = ()

    @classmethod
    def identity(cls, d: int) -> "Marginals":
        """Return the layer that changes nothing."""
        bounds = open_box(d)
        return cls(np.zeros((KINDS, d)), bounds, np.zeros(d), np.zeros(d))

    @classmethod
    def standardising(
        cls, x: Array, weights: Array, bounds: Array, angles: Angles = ()
    ) -> "Marginals":
        """Return a layer that standardises weighted (d, n) points.

        A coordinate with one bound is likely a scale, and starts out logarithmic.
        """
        branch_cuts = tuple(
            best_branch_cut(x[row], weights, bounds[row]) for row in angles
        )
        cut = replace(
            cls.identity(len(x)), bounds=bounds, angles=angles, branch_cuts=branch_cuts
        )
        x = cut.unwrapped(x)
        mean = x @ weights
        sd = np.sqrt((x - mean[:, None]) ** 2 @ weights)
        nearer_side = np.abs(bounds - mean[:, None]).argmin(axis=1)
        edge = bounds[np.arange(len(x)), nearer_side]
        unit = np.where(np.abs(mean - edge) < FARTHEST_EDGE * sd, mean - edge, 0.0)
        unit[list(angles)] = 0
        parameters = np.zeros((KINDS, len(x)))
        parameters[POWER] = np.where(np.isfinite(bounds).all(axis=1), 1.0, LEAST_POWER)
        powered = cls(parameters, bounds, edge, unit)._power(x)[0]
        parameters[LOCATION] = powered @ weights
        variances = (powered - parameters[LOCATION, :, None]) ** 2 @ weights
        rounding = (1e-15 * parameters[LOCATION]) ** 2
        parameters[LOG_SCALE] = 0.5 * np.log(variances + rounding + TINY)
        return cls(parameters, bounds, edge, unit, angles, branch_cuts)

    @cached_property
    def ends(self) -> Array:
        """The (d, 2) bounds, or for an angle the turn from its branch cut."""
        ends = self.bounds.copy()
        for row, cut_at in zip(self.angles, self.branch_cuts, strict=True):
            ends[row] += cut_at - ends[row, 0]
        return ends

    def unwrapped(self, x: Array) -> Array:
        """Return the points with each angle between its `ends`."""
        if self.angles:
            x = x.copy()
        for row in self.angles:
            low, high = self.ends[row]
            x[row] = np.minimum(np.maximum(wrapped(x[row], low, high - low), low), high)
        return x

    def moved(self, step: Array) -> "Marginals":
        """Take a (KINDS, d) step, whose locations are in units of the scale."""
        parameters = self._nudged(self.allowed(step)).parameters
        parameters[SKEW:] *= np.abs(parameters[SKEW:]) > ROUNDED_ZERO
        return replace(self, parameters=parameters)

    def allowed(self, step: Array) -> Array:
        """Cut the `step` short where it would leave the parameters' ranges."""
        step = step.copy()
        now = self.parameters
        room = (LEAST_POWER - now[POWER], 1 - now[POWER])
        step[POWER] = np.where(self.unit, step[POWER].clip(*room), 0)
        tails, lean = now[TAILS:] + step[TAILS:]
        squares = 1 + tails + np.outer([1, -1], lean)
        upper, lower = squares.clip(*SQUARED_EXPONENTS) - squares
        step[TAILS] += (upper + lower) / 2
        step[LEAN] += (upper - lower) / 2
        return step

    def covers(self, x: Array, farthest: float = FARTHEST_POINT) -> Array:
        """Return whether each point lies in the map's domain.

        It must lie inside the bounds, on the right side of each edge, and within
        `farthest` standard deviations.
        """
        location = self.parameters[LOCATION]
        scale = np.exp(self.parameters[LOG_SCALE])
        reach = np.where(self.unit, np.inf, farthest * scale)
        low = np.where(self.unit > 0, self.edge, location - reach)
        high = np.where(self.unit < 0, self.edge, location + reach)
        low = np.maximum(self.ends[:, 0], low)
        high = np.minimum(self.ends[:, 1], high)
        x = self.unwrapped(x)
        return np.asarray(((x > low[:, None]) & (x < high[:, None])).all(axis=0))

    @np.errstate(all="ignore")
    def is_precise(self) -> bool:
        """Return whether floating point can resolve the normal between the bounds."""
        low, high = self._standard_ends.T
        is_near = (low < DEEPEST_CUT) & (high > -DEEPEST_CUT)
        return bool(((high - low > NARROWEST_CUT) & is_near).all())

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the image of `x`, and the log derivative of each coordinate."""
        u, log_slopes = self._untruncated(self.unwrapped(x))
        if truncation := self._truncation:
            rows, cut = truncation.rows, u[truncation.rows]
            u[rows] = opened = truncation.opened(cut)
            gains = 0.5 * (opened - cut) * (opened + cut)
            log_slopes[rows] += gains - truncation.log_mass
        return u, log_slopes

    def inverse(self, u: Array) -> Array:
        """Invert `forward`, with NaN for a point that no x maps to."""
        u = u.copy()
        if truncation := self._truncation:
            u[truncation.rows] = truncation.closed(u[truncation.rows])
        bent = self._bent_rows
        exponents = self._exponents(bent, u[bent])
        angle = np.arcsinh(exponents * u[bent] / KNEE) / exponents
        u[bent] = KNEE * np.sinh(angle + self.parameters[SKEW, bent, None])
        scale = np.exp(self.parameters[LOG_SCALE, :, None])
        x = u * scale + self.parameters[LOCATION, :, None]
        for row in np.flatnonzero(self.unit).tolist():
            power = self.parameters[POWER, row]
            unit = self.unit[row]
            log_distance = np.log1p(power * np.sign(unit) * x[row]) / power
            x[row] = self.edge[row] + unit * np.exp(log_distance)
        for row in self.angles:
            x[row, (x[row] < self.ends[row, 0]) | (x[row] > self.ends[row, 1])] = np.nan
        return into_turns(x.T, self.bounds, self.angles).T

    def gradients(
        self, x: Array, image: tuple[Array, Array], score: Array, kind: int, rows: Array
    ) -> Array:
        """Return the log density's derivatives by one `kind` of parameter in `rows`.

        `x` must be `unwrapped` already. `image` is `forward(x)`, and `score` is the
        gradient of the later layers' log density there.
        """
        part = Marginals(
            self.parameters[:, rows],
            self.ends[rows],
            self.edge[rows],
            self.unit[rows],
        )
        step = np.zeros_like(part.parameters)
        step[kind] = NUDGE
        u, log_slopes = image
        new_u, new_log_slopes = part._nudged(step).forward(x[rows])
        of_later_layers = score[rows] * (new_u - u[rows])
        return (of_later_layers + new_log_slopes - log_slopes[rows]) / NUDGE

    def _nudged(self, step: Array) -> "Marginals":
        """Take a step without keeping the parameters in their ranges."""
        scale = np.exp(self.parameters[LOG_SCALE])
        parameters = self.parameters + step
        parameters[LOCATION] = self.parameters[LOCATION] + step[LOCATION] * scale
        return replace(self, parameters=parameters)

    def _power(self, x: Array) -> tuple[Array, Array]:
        """Apply only the Box–Cox power, and return the image and log derivatives."""
        u = x.copy()
        log_slopes = np.zeros_like(x)
        if len(rows := self.unit.nonzero()[0]):
            power, unit = self.parameters[POWER, rows, None], self.unit[rows, None]
            distance = (x[rows] - self.edge[rows, None]) / unit
            log_distance = np.log(np.maximum(distance, TINY))
            u[rows] = np.expm1(power * log_distance) / (np.sign(unit) * power)
            log_slopes[rows] = (power - 1) * log_distance - np.log(np.abs(unit))
        return u, log_slopes

    def _untruncated(self, x: Array) -> tuple[Array, Array]:
        """Apply all of `forward` but the quantile map that removes the bounds."""
        u, log_slopes = self._power(x)
        u -= self.parameters[LOCATION, :, None]
        u *= np.exp(-self.parameters[LOG_SCALE, :, None])
        log_slopes -= self.parameters[LOG_SCALE, :, None]
        bent = self._bent_rows
        if len(bent):
            core = u[bent] / KNEE
            # NumPy's exp and log are several times faster than its sinh and arcsinh.
            root = np.sqrt(1 + core * core)
            angle = np.copysign(np.log(np.abs(core) + root), core)
            angle -= self.parameters[SKEW, bent, None]
            exponents = self._exponents(bent, angle)
            rising = np.exp(exponents * angle)
            falling = 1 / rising
            u[bent] = (rising - falling) * (KNEE / 2 / exponents)
            log_slopes[bent] += np.log((rising + falling) / (2 * root))
        return u, log_slopes

    @cached_property
    def _bent_rows(self) -> Array:
        """The coordinates whose skew or tails are not a normal's."""
        return np.flatnonzero(self.parameters[SKEW:].any(axis=0))

    def _exponents(self, rows: Array, side: Array) -> Array:
        """Return the upper tail's exponent where `side` > 0, and else the lower's."""
        tails, lean = self.parameters[TAILS:, rows, None]
        return np.where(side > 0, np.sqrt(1 + tails + lean), np.sqrt(1 + tails - lean))

    @cached_property
    def _standard_ends(self) -> Array:
        """The (d, 2) images of the `ends`, before the quantile map."""
        return self._untruncated(self.ends)[0]

    @cached_property
    def _truncation(self) -> Truncation | None:
        """The quantile map of the coordinates that a bound cuts, if there are any."""
        if np.isinf(self.bounds).all():
            return None
        return Truncation.between(self._standard_ends)

"""The layer of a flow that maps each coordinate on its own. Points are (d, n)."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._density.flow.bend import Bend, unbent
from fire_is._density.flow.truncation import Truncation
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.boxes import open_box
from fire_is._numerics.circle import Angles, best_branch_cut, into_turns, wrapped

# These are the kinds of parameter. The tails' squared exponents are 1 + TAILS ± LEAN.
KINDS = 6
LOCATION, LOG_SCALE, POWER, SKEW, TAILS, LEAN = range(KINDS)
SQUARED_EXPONENTS = (0.01, 4.0)  # Tails run from nearly logarithmic to squared.
LEAST_POWER = 1e-6  # This power stands for the logarithm.
ROUNDED_ZERO = 1e-12  # A term this small is made zero, so that its work is skipped.

# These distances are in standard deviations.
NARROWEST_CUT = 1e-4  # A normal that is truncated to this width is flat.
DEEPEST_CUT = 300.0  # A normal that is truncated this far out is exponential.
FARTHEST_EDGE = 1e4  # A power of a longer distance is linear, and loses digits.
FARTHEST_POINT = 1e7  # Heavy tails would otherwise send the user's function anywhere.


@dataclass(frozen=True, eq=False)
class Marginals:
    """A Box–Cox power, then standardising, a sinh–arcsinh bend and a quantile map.

    The last step takes a truncated normal to a whole one. So it removes the bounds, and
    is exact for a normal or exponential density piled against one.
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
        powered = cls(parameters.copy(), bounds, edge, unit)._standardised(x)[0]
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
        parameters = self.allowed(step)
        parameters[LOCATION] *= np.exp(self.parameters[LOG_SCALE])
        parameters += self.parameters
        parameters[SKEW:] *= np.abs(parameters[SKEW:]) > ROUNDED_ZERO
        return replace(self, parameters=parameters)

    def allowed(self, step: Array) -> Array:
        """Cut the `step` short where it would leave the parameters' ranges."""
        step = step.copy()
        now = self.parameters
        room = (LEAST_POWER - now[POWER], 1 - now[POWER])
        step[POWER] = np.where(self.unit, step[POWER].clip(*room), 0)
        tails, lean = now[TAILS:] + step[TAILS:]
        squares = 1 + tails + np.array([lean, -lean])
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
        if x.size and (x.min(axis=1) > low).all() and (x.max(axis=1) < high).all():
            return np.ones(x.shape[1], bool)
        return np.asarray(((x > low[:, None]) & (x < high[:, None])).all(axis=0))

    @np.errstate(all="ignore")
    def is_precise(self) -> bool:
        """Return whether floating point can resolve the normal between the bounds."""
        low, high = self._standard_ends.T
        is_near = (low < DEEPEST_CUT) & (high > -DEEPEST_CUT)
        return bool(((high - low > NARROWEST_CUT) & is_near).all())

    def forward(self, x: Array) -> tuple[Array, Array]:
        """Return the image of `x`, and the (n,) log Jacobian of the map."""
        u, log_distances = self._standardised(self.unwrapped(x))
        powers = self.parameters[POWER, self._powered_rows]
        log_jacobian = (powers - 1) @ log_distances - self._log_volume
        if len(bent := self.bent_rows):
            bend = self._bend(u, bent)
            u[bent] = bend.image
            log_jacobian += bend.log_slopes.sum(axis=0)
        if truncation := self._truncation:
            rows, cut = truncation.rows, u[truncation.rows]
            u[rows] = opened = truncation.opened(cut)
            gains = np.einsum("kn,kn->n", opened - cut, opened + cut) / 2
            log_jacobian += gains - truncation.log_mass.sum()
        return u, log_jacobian

    def inverse(self, u: Array) -> Array:
        """Invert `forward`, with NaN for a point that no x maps to."""
        u = u.copy()
        if truncation := self._truncation:
            u[truncation.rows] = truncation.closed(u[truncation.rows])
        bent = self.bent_rows
        u[bent] = unbent(u[bent], self.parameters[SKEW:, bent, None])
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

    def gradients(self, x: Array, u: Array, score: Array, shaped: Array) -> Array:
        """Return the log density's (KINDS, d, n) derivatives by the parameters.

        `x` must be `unwrapped` already, and `u` is its image. `score` is the gradient
        of the later layers' log density there. The derivatives by the skew, tails and
        lean are worked out only for the rows `shaped`, which include the `bent_rows`.
        """
        standard, log_distances = self._standardised(x)
        bend = self._bend(standard, shaped)
        if not (truncation := self._truncation):
            return self._backward(standard, log_distances, shaped, bend, score)
        rows, cut, score = truncation.rows, standard.copy(), score.copy()
        cut[shaped] = bend.image
        score[rows], by_ends = truncation.backward(cut[rows], u[rows], score[rows])
        gradients = self._backward(standard, log_distances, shaped, bend, score)
        # The parameters move the ends too, by what a score of 1 adds to a score of 0.
        ends = self._standardised(self.ends[:, [0, 1, 0, 1]])
        scores = np.tile([1.0, 1.0, 0.0, 0.0], (len(x), 1))
        at_ends = self._backward(*ends, shaped, self._bend(ends[0], shaped), scores)
        moves = at_ends[:, rows, :2] - at_ends[:, rows, 2:]
        moves[~np.isfinite(moves)] = 0
        for row, own, by_own in zip(rows, moves.swapaxes(0, 1), by_ends, strict=True):
            gradients[:, row] += own @ by_own
        return gradients

    def _backward(
        self,
        standard: Array,
        log_distances: Array,
        shaped: Array,
        bend: Bend,
        score: Array,
    ) -> Array:
        """Return the `gradients` of all the steps before the quantile map."""
        out = np.zeros((KINDS, *standard.shape))
        by_point = score.copy()
        by_point[shaped], *by_shape = bend.backward(score[shaped])
        for kind, gradient in enumerate(by_shape, SKEW):
            out[kind, shaped] = gradient
        np.negative(by_point, out=out[LOCATION])
        out[LOG_SCALE] = out[LOCATION] * standard - 1
        rows = self._powered_rows
        power, log_scale = self.parameters[[POWER, LOG_SCALE]][:, rows, None]
        grown = np.expm1(power * log_distances)
        slopes = log_distances * (1 + grown) - grown / power
        slopes *= np.sign(self.unit[rows, None]) * np.exp(-log_scale) / power
        out[POWER, rows] = by_point[rows] * slopes + log_distances
        return out

    def _standardised(self, x: Array) -> tuple[Array, Array]:
        """Apply the Box–Cox power, and then the location and scale.

        Also return the log distances from the edges, in the rows that have a power.
        """
        location, log_scale, power = self.parameters[:SKEW, :, None]
        u, log_distances = x - location, x[:0]
        if len(rows := self._powered_rows):
            power, unit = power[rows], self.unit[rows, None]
            distances = (x[rows] - self.edge[rows, None]) / unit
            log_distances = np.log(np.maximum(distances, TINY, out=distances))
            powered = np.expm1(power * log_distances) / (np.sign(unit) * power)
            u[rows] = powered - location[rows]
        u *= np.exp(-log_scale)
        return u, log_distances

    def _bend(self, standard: Array, rows: Array) -> Bend:
        """Bend some `rows` of standardised points."""
        return Bend(standard[rows], self.parameters[SKEW:, rows, None])

    @cached_property
    def bent_rows(self) -> Array:
        """The coordinates whose skew or tails are not a normal's."""
        return np.flatnonzero(self.parameters[SKEW:].any(axis=0))

    @cached_property
    def _powered_rows(self) -> Array:
        return self.unit.nonzero()[0]

    @cached_property
    def _log_volume(self) -> float:
        """The log of the factor by which the units and scales shrink a volume."""
        units = np.abs(self.unit[self._powered_rows])
        return float(self.parameters[LOG_SCALE].sum() + np.log(units).sum())

    @cached_property
    def _standard_ends(self) -> Array:
        """The (d, 2) images of the `ends`, before the quantile map."""
        ends = self._standardised(self.ends)[0]
        if len(bent := self.bent_rows):
            ends[bent] = self._bend(ends, bent).image
        return ends

    @cached_property
    def _truncation(self) -> Truncation | None:
        """The quantile map of the coordinates that a bound cuts, if there are any."""
        if np.isinf(self.bounds).all():
            return None
        return Truncation.between(self._standard_ends)

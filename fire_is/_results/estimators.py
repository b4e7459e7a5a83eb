"""Means, integrals and quantiles of weighted draws."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._trust.error_model import (
    ESTIMATOR,
    GRANULARITY,
    INTEGRAND_ROWS,
    TARGET_NOISE,
    UNREACHED,
    ErrorModel,
    Errors,
)
from fire_is._trust.own_terms import MISSED_VISITS, log_evidence_shortfall
from fire_is._trust.solution import Baseline, Solution

Estimated = tuple[Array, Errors]  # k values, and their errors
ROUNDING = 4e-16  # of a sum in double precision
LARGEST_LOG = 700  # exp overflows a little above this
LARGEST_LOG_FACTOR = 300  # whose square is still finite
NEIGHBOURS = 10  # So many points on each side show the weights at a quantile.
# The slope of a quantile function is taken out to this share of the tail beyond it.
# Any farther, a point of no weight would set the error.
FARTHEST_TAIL_SHARE = 0.1
INDICATORS_AT_ONCE = 2**19  # So many numbers stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Estimators:
    weights: Array
    log_evidence: float
    errors: ErrorModel
    baseline: Baseline | None = None

    @classmethod
    def of(cls, solution: Solution) -> "Estimators":
        weights, log_evidence = solution.weights, solution.log_evidence
        return cls(weights, log_evidence, solution.errors, solution.baseline)

    @property
    def needed(self) -> Array:
        """The draws at which an integrand must be finite."""
        return (self.weights > 0) | (self._modelled.weights > 0)

    @property
    def _modelled(self) -> Baseline:
        return self.baseline or Baseline(self.weights, self.log_evidence)

    def means(self, h: Array) -> Estimated:
        # Measuring from one draw keeps a constant integrand exact, and a large offset
        # harmless.
        origin = h[self.weights.argmax()]
        value = _mean_from(origin, self.weights, h)
        modelled = (
            _mean_from(origin, self.baseline.weights, h) if self.baseline else value
        )
        errors = self.errors.of_means(
            self._modelled.weights, lambda rows: h[rows] - origin - modelled
        )
        return origin + value, self._with_gap(errors, value - modelled)

    def integrals(self, h: Array) -> Estimated:
        value = self.weights @ h
        factor = np.exp(
            min(self._modelled.log_evidence - self.log_evidence, LARGEST_LOG_FACTOR)
        )
        errors = self.errors.of_integrals(self._modelled.weights, h).times(factor)
        errors = self._with_gap(errors, value - factor * (self._modelled.weights @ h))
        with np.errstate(divide="ignore"):
            log_sizes = np.log(np.abs([value, errors.stderr])) + self.log_evidence
        largest = log_sizes.max(axis=0)
        if (np.isfinite(largest) & (np.abs(largest) > LARGEST_LOG)).any():
            raise ValueError(
                f"The log evidence is {self.log_evidence:.6g}, so this integral does "
                "not fit in a float. Use expect(h) and log_evidence, whose product it "
                "is; or subtract a constant from the log target."
            )
        # In two steps, since the evidence alone may not fit.
        root = np.exp(np.clip(self.log_evidence / 2, -LARGEST_LOG, LARGEST_LOG))
        return np.sign(value) * np.exp(log_sizes[0]), errors.times(root).times(root)

    def log_evidence_with_error(self) -> Estimated:
        errors = self.errors.of_log_evidence(self._modelled.weights)
        errors = self._with_gap(errors, self.log_evidence - self._modelled.log_evidence)
        if shortfall := log_evidence_shortfall(self.weights):
            errors = errors.plus(UNREACHED, shortfall)
        rounding = ROUNDING * self.log_evidence
        return np.array([self.log_evidence]), errors.plus(TARGET_NOISE, rounding)

    def _with_gap(self, errors: Errors, gap: Array | float) -> Errors:
        return errors if self.baseline is None else errors.plus(ESTIMATOR, gap)

    def quantiles(
        self,
        table: Array,
        levels: Array,
        least_steps: float,
        bounds: Array,
        identities: Array | None = None,
    ) -> Estimated:
        """Return each column's quantiles in turn, with errors by Woodruff's method.

        The `table` is (n, c), and its `bounds` are (c, 2). The error of the
        distribution function is mapped through its inverse. That climbs in steps, so
        its error is at least `least_steps` of those thereabouts.
        See https://doi.org/10.1080/01621459.1952.10483443

        Rows with equal (n,) `identities` are one point that a chain repeated, and make
        one step. By default those are the rows with equal values.
        """
        size = max(INDICATORS_AT_ONCE // (len(table) * len(levels)), 1)
        estimated = []
        for block in row_blocks(table.shape[1], size):
            columns = np.ascontiguousarray(table[:, block].T)
            steps = [_StepFunction(one, self.weights, identities) for one in columns]
            values = np.array([own.inverse(levels) for own in steps])
            # The errors of many means cost little more than those of one.
            is_below = (columns[:, None] <= values[:, :, None]).reshape(values.size, -1)
            _, errors = self.means(is_below.T.astype(np.float64, "C"))
            for own, ends, places in zip(
                steps, bounds[block], row_blocks(values.size, len(levels)), strict=True
            ):
                estimated.append(
                    own.quantiles(levels, errors[places], least_steps, ends)
                )
        return joined(estimated)


class _StepFunction:
    """The distribution function of an (n,) `column`, under these `weights`."""

    def __init__(self, column: Array, weights: Array, identities: Array | None) -> None:
        order = np.argsort(column)
        order = order[weights[order] > 0]
        self._ordered, self._weights = column[order], weights[order]
        self._identities = self._ordered if identities is None else identities[order]
        self._cumulative = np.cumsum(self._weights)

    def inverse(self, levels: Array) -> Array:
        """Return the first value at which it reaches each of the `levels`."""
        ranks = np.searchsorted(self._cumulative, levels * self._cumulative[-1])
        return self._ordered[np.minimum(ranks, len(self._ordered) - 1)]

    def quantiles(
        self, levels: Array, errors: Errors, least_steps: float, bounds: Array
    ) -> Estimated:
        """Return quantiles and their errors, given its own `errors` at the `levels`."""
        ordered, weights, values = self._ordered, self._weights, self.inverse(levels)
        steps, is_atom = _steps_at(values, ordered, weights, self._identities)
        errors = errors.plus(GRANULARITY, least_steps * steps)
        reach = 2 * errors.stderr
        lowest = np.maximum(levels - reach, FARTHEST_TAIL_SHARE * levels)
        highest = np.minimum(levels + reach, 1 - FARTHEST_TAIL_SHARE * (1 - levels))
        ends = self.inverse(np.array([lowest, highest]))
        # A value that many points share is either right, or off by a whole jump.
        width = np.where(is_atom, 2 * np.abs(ends - values).max(0), ends[1] - ends[0])
        errors = errors.times(width / (highest - lowest + TINY))
        resolved = MISSED_VISITS * reach / 2
        below = _past_the_points(levels, resolved, ordered, weights)
        above = _past_the_points(1 - levels, resolved, ordered[::-1], weights[::-1])
        room = np.abs(np.subtract.outer(bounds, values))
        return values, errors.plus(UNREACHED, np.minimum([below, above], room).sum(0))


def _steps_at(
    values: Array, ordered: Array, weights: Array, identities: Array
) -> tuple[Array, Array]:
    """Return the height of the distribution function's steps at each of the `values`.

    It is the weight of the heaviest point there, or of a typical neighbour if more.
    Also return whether each value is shared by several distinct points.
    """
    steps, is_atom = [], []
    for value in values:
        first, end = (np.searchsorted(ordered, value, s) for s in ("left", "right"))
        near = weights[max(first - NEIGHBOURS, 0) : end + NEIGHBOURS]
        points = np.unique(identities[first:end], return_inverse=True)[1]
        heaviest = np.bincount(points, weights[first:end]).max()
        steps.append(max(heaviest, near @ near / near.sum()))
        is_atom.append(points.any())
    return np.array(steps), np.array(is_atom)


def _past_the_points(
    tails: Array, resolved: Array, ordered: Array, weights: Array
) -> Array:
    """Return how far out quantiles may lie, if their `tails` are too light to resolve.

    The `ordered` points start in that tail, and place no less mass than `resolved`.
    From there on, the target is taken to fall off as an exponential.
    """
    masses = np.outer([1, 1 / FARTHEST_TAIL_SHARE], resolved)
    ranks = np.searchsorted(np.cumsum(weights), masses).clip(max=len(weights) - 1)
    scale = np.abs(ordered[ranks[1]] - ordered[ranks[0]]) / -np.log(FARTHEST_TAIL_SHARE)
    return scale * np.log(np.hypot(resolved / np.maximum(tails, ROUNDING), 1))


def joined(estimated: list[Estimated]) -> Estimated:
    """End to end. All have the same parts."""
    values, errors = zip(*estimated, strict=True)
    parts = {n: np.concatenate([e.parts[n] for e in errors]) for n in errors[0].parts}
    return np.concatenate(values), Errors(
        parts, np.concatenate([e.dof for e in errors])
    )


def _mean_from(origin: Array, weights: Array, h: Array) -> Array:
    return np.sum(
        [
            weights[part] @ (h[part] - origin)
            for part in row_blocks(len(h), INTEGRAND_ROWS)
        ],
        axis=0,
    )

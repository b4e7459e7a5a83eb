"""A SciPy distribution as the prior of a free variable, in a model's coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, log_expit

from fire_is._inputs.numbers import SINGLE_ROUNDING
from fire_is._numerics.arrays import Array

# At ±FAR in the coordinate, a bounded variable is at its bound to within 1e-13.
FAR = 30.0
# A central difference steps by this share of the prior's interquartile range, which
# balances its truncation error against rounding.
STEP = 1e-5


def is_distribution(value: Any) -> bool:
    """Return whether this looks like one of SciPy's, whether or not it is usable."""
    return any(hasattr(value, method) for method in ("logpdf", "logpmf"))


@dataclass(frozen=True, eq=False)
class Interval:
    """The usual maps from the real line onto each element's range.

    They are the identity, low + exp(u), high - exp(u), and a scaled logistic function.
    """

    low: Array
    high: Array

    @np.errstate(all="ignore")  # Only one of the four branches applies to an element.
    def constrain(self, u: Array) -> tuple[Array, Array]:
        """Return the values x, and log |dx/du|."""
        low, high = self.low, self.high
        kinds = [np.isfinite(high - low), np.isfinite(low), np.isfinite(high)]
        values = [low + (high - low) * expit(u), low + np.exp(u), high - np.exp(u)]
        log_slopes = [np.log(high - low) + log_expit(u) + log_expit(-u), u, u]
        return np.select(kinds, values, u), np.select(kinds, log_slopes, 0.0)


def interval_of(
    columns: Array, dimension: int, constrain: Callable[[Array], Array]
) -> Interval | None:
    """Return the map that a model applies to these columns, or None if it is another.

    `constrain` gives their variable at (k, dimension) points. It is tried at two values
    of the other columns, since the range must not move with them.
    """
    trials = np.array([-FAR, FAR, 0.0, -1.0, 0.5])
    u = np.zeros((len(trials), dimension))
    u[-1] = 0.5
    u[:, columns.ravel()] = trials[:, None]
    found = np.asarray(constrain(u), np.float64)
    if found.shape[1:] != columns.shape:
        return None
    start, end, middle = found[:3]
    # A range that is open at one end has its middle exactly exp(0) from the other.
    is_open = np.abs(end - middle) > 2 * np.abs(middle - start)
    is_identity = (start == -FAR) & (end == FAR)
    low = np.where(is_identity | (is_open & (end < start)), -np.inf, start)
    high = np.where(is_open, np.where(end < start, start, np.inf), end)
    interval = Interval(low.round(11), np.where(is_identity, np.inf, high).round(11))
    expected = interval.constrain(u[2:, columns])[0]
    is_same = np.allclose(expected - middle, found[2:] - middle, atol=SINGLE_ROUNDING)
    return interval if is_same else None


@dataclass(frozen=True, eq=False)
class NewPrior:
    """Its methods take a model's whole (k, d) points."""

    distribution: Any
    columns: Array  # These are the variable's places in a point, in its own shape.
    interval: Interval
    spread: Array  # This is the distribution's interquartile range.

    @classmethod
    def of(
        cls,
        name: str,
        distribution: Any,
        columns: Array,
        dimension: int,
        constrain: Callable[[Array], Array],
    ) -> "NewPrior":
        """Check that the distribution suits the variable, as `interval_of` finds it."""
        spread = _interquartile_range(name, distribution, columns.shape)
        interval = interval_of(columns, dimension, constrain)
        if interval is None:
            raise ValueError(
                f"{name!r} takes no new prior, because the model ties its elements "
                "together, moves its bounds or gives it an unusual transform. Change "
                "its prior in the model."
            )
        low, high = distribution.support()
        slack = SINGLE_ROUNDING * spread
        if np.any((low < interval.low - slack) | (high > interval.high + slack)):
            raise ValueError(
                f"The new prior of {name!r} reaches from {np.min(low):g} to "
                f"{np.max(high):g}, but the model keeps it between "
                f"{interval.low.max():g} and {interval.high.min():g}. Truncate the new "
                "prior; or give the model the wider one, and make the narrower a case."
            )
        return cls(distribution, columns, interval, spread)

    def log_density(self, u: Array) -> Array:
        """Return the (k,) log density of the variable's coordinates."""
        return self._by_element(u[:, self.columns]).reshape(len(u), -1).sum(axis=1)

    @np.errstate(all="ignore")  # Outside the prior's support the difference is NaN.
    def gradient(self, u: Array) -> Array:
        """Return the (k, d) gradient by central differences, as SciPy has none."""
        own = u[:, self.columns]
        slopes = np.exp(self.interval.constrain(own)[1])
        # Near a bound the coordinate stretches, and the prior bends on a scale of 1.
        is_bounded = np.isfinite(self.interval.low) | np.isfinite(self.interval.high)
        step = STEP * np.minimum(self.spread / slopes, np.where(is_bounded, 1, np.inf))
        rise = self._by_element(own + step) - self._by_element(own - step)
        gradient = np.zeros(u.shape)
        gradient[:, self.columns] = np.where(np.isfinite(rise), rise / (2 * step), 0)
        return gradient

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self.distribution.ppf(rng.random((count, *self.columns.shape)))

    @np.errstate(all="ignore")  # Far points overflow, and then have no density.
    def _by_element(self, own: Array) -> Array:
        values, log_slopes = self.interval.constrain(own)
        return self.distribution.logpdf(values) + log_slopes


def _interquartile_range(name: str, distribution: Any, shape: tuple[int, ...]) -> Array:
    """Return it in the variable's shape, or raise if the distribution is unfit."""
    if hasattr(getattr(distribution, "dist", None), "pdf"):
        spread = distribution.ppf(0.75) - distribution.ppf(0.25)
        if np.all(spread > 0):
            try:
                return np.broadcast_to(spread, shape)
            except ValueError:
                pass
    raise ValueError(
        f"The new prior of {name!r} must be a frozen, continuous SciPy distribution of "
        "one variable, such as stats.norm(0, 1), with valid parameters that broadcast "
        f"to the shape {shape}. It is {distribution!r:.80}."
    )

"""The product h q that is integrated: the user's functions, evaluated and counted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._target import Target
from fire_is._target.region import contains
from fire_is._target.returns import Returns


@dataclass(frozen=True, eq=False)
class Evaluated:
    """A set of (n, d) points `x`, with log q and the (n, k) values of the function.

    The function is 0 where it was not called: where q is zero, and outside the region.
    It may be NaN or infinite.
    """

    x: Array
    log_target: Array
    values: Array

    def __getitem__(self, rows: Any) -> "Evaluated":
        return Evaluated(self.x[rows], self.log_target[rows], self.values[rows])

    @classmethod
    def joined(cls, parts: Sequence["Evaluated"]) -> "Evaluated":
        """Return the points of all the parts, in order."""
        # Until the function first gives a value, one column stands for all of them.
        k = max(part.values.shape[1] for part in parts)
        return cls(
            np.vstack([part.x for part in parts]),
            np.concatenate([part.log_target for part in parts]),
            np.vstack([np.broadcast_to(p.values, (len(p.x), k)) for p in parts]),
        )


class Product:
    """An integrand, or an event's indicator, times a target that may be flat.

    Parameters
    ----------
    function : Target
        The integrand or the margin, as `function_values.py` reads it.
    target : Target or None
        The log density q, or None for q = 1.
    region : callable or None
        Outside it, q is taken to be zero.
    bounds : ndarray, shape (d, 2)
    is_event : bool
        Whether the function is a margin.

    Attributes
    ----------
    shape : tuple of int or None
        That of one value of the function, once it has given any.
    is_random : bool
        Whether the function has noise of its own, which a focus would only chase.
    """

    is_random = False

    def __init__(
        self,
        function: Target,
        target: Target | None,
        region: Callable[..., Any] | None,
        bounds: Array,
        is_event: bool,
    ) -> None:
        self.function, self.target, self.region = function, target, region
        self.bounds, self.is_event = bounds, is_event
        self.shape: tuple[int, ...] | None = None
        self._tried = 0

    @property
    def spent(self) -> int:
        """The most evaluations that any one of the user's functions has had."""
        return max(self._tried, self.target.spent if self.target else 0)

    @property
    def nothing(self) -> Evaluated:
        """The product at no points."""
        return Evaluated(np.zeros((0, len(self.bounds))), np.zeros(0), np.zeros((0, 1)))

    def __call__(self, x: Array, home: Array | None = None) -> Evaluated:
        """Evaluate (n, d) points. Any that is NaN or out of bounds has no mass.

        With a `home`, where the functions are known to work, the points are far afield:
        a function that fails at them is only undefined there.
        """

        def call(function: Target, rows: Array) -> Returns:
            if home is None:
                return function(x[rows])
            return function.far_afield(x[rows], home, has_gradient=False)

        log_target = np.where(is_interior(x, self.bounds), 0.0, -np.inf)
        self._tried += len(rows := np.flatnonzero(log_target == 0))
        if self.region is not None and len(rows):
            log_target[rows[~contains(self.region, x[rows])]] = -np.inf
        if self.target and len(rows := np.flatnonzero(log_target == 0)):
            log_target[rows] = np.fmax(call(self.target, rows).values, -np.inf)
        rows = np.flatnonzero(log_target > -np.inf)
        found = self._table(call(self.function, rows)) if len(rows) else 0.0
        values = np.zeros((len(x), prod(self.shape or ())))
        values[rows] = found
        return Evaluated(x, log_target, values)

    def function_at(self, x: Array) -> Array:
        """Return the (n, k) function at (n, d) points where the target has mass."""
        return self._table(self.function(x))

    def integrand(self, evaluated: Evaluated) -> Array:
        """Return the (n, k) integrand, with 0 where the function is undefined."""
        values = evaluated.values
        if self.is_event:
            return (values > 0).astype(np.float64)
        return np.where(np.isfinite(values), values, 0.0)

    def _table(self, returns: Returns) -> Array:
        """Return the function's values in shape (n, k), after checking their shape."""
        if returns.blobs is None:  # It failed in its arithmetic at every point.
            return np.full((len(returns.values), 1), np.nan)
        shape, sizes = returns.blobs.shape[1:], returns.values
        if self.shape is None:
            self.shape = () if self.is_event else shape
        if self.is_event and prod(shape) > 1:
            raise ValueError(
                f"margin returned shape {shape} at a point, and must return one "
                "number. Take the maximum if any one of them makes the event, or the "
                "minimum if it needs them all."
            )
        other = sizes[np.isfinite(sizes) & (sizes != prod(self.shape))]
        if len(other):
            raise ValueError(
                f"{self.function.name} returned {other[0]:.0f} numbers at one point, "
                f"and {prod(self.shape)} at another. It must return the same shape "
                "everywhere; with vectorize=True, one row for each point."
            )
        return returns.blobs.reshape(len(sizes), -1)

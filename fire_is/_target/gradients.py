"""The user's gradient, called as the target is."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array
from fire_is._target.names import Layout
from fire_is._target.returns import LOG_ZERO, Returns, read_many, read_one


class BadGradientError(Exception):
    """The gradient raised, or returned something that cannot be used."""


@dataclass(frozen=True, eq=False)
class WithGradient:
    """A log density that returns its gradient too. A closure could not go to a pool.

    The gradient is never called where the density is zero.
    """

    function: Callable[[Array], Any]
    gradient: Callable[[Array], Any]
    layout: Layout  # This places a gradient that is returned by name.

    def __call__(self, points: Array) -> Returns:
        returned = self.function(points.copy())
        is_one = points.ndim == 1
        returns = read_one(returned) if is_one else read_many(returned, len(points))
        gradients = np.full((len(returns.values), points.shape[-1]), np.nan)
        if (inside := returns.values > LOG_ZERO).any():
            gradients[inside] = self._read(points if is_one else points[inside])
        return replace(returns, gradients=gradients)

    def _read(self, points: Array) -> Array:
        try:
            returned = self.gradient(points)
        except (ArithmeticError, np.linalg.LinAlgError):
            return np.full(points.shape, np.nan)
        except Exception as error:
            raise BadGradientError(
                f"raised {type(error).__name__} ({error})"
            ) from error
        try:
            if not isinstance(returned, Mapping):
                table = real_array(returned, "The gradient")
                return self._squeezed(table, points)
            table = np.empty(points.shape)
            for name, columns in self.layout.items():
                table[..., columns] = returned[name]
            return table
        except (TypeError, ValueError, KeyError) as error:
            shape = getattr(returned, "shape", None)
            text = f"{returned!r:.80}" if shape is None else f"shape {shape}"
            raise BadGradientError(
                f"returned {text} for shape {points.shape}"
            ) from error

    @staticmethod
    def _squeezed(table: Array, points: Array) -> Array:
        """Return the gradient in the points' shape.

        An axis of length 1 may be lost, but the others must not be swapped.
        """
        if table.squeeze().shape != points.squeeze().shape:
            raise ValueError("The shapes differ.")
        return table.reshape(points.shape)

"""An integrand or a margin as a `Target`, so that pools and checkpoints serve it.

Its values travel as the blobs. In the place of a log density is their number, by which
a change of shape is noticed.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.integrand import with_fixed_convention
from fire_is._target.models.black_box.black_box_problem import BlackBoxProblem
from fire_is._target.models.unconstrained import ModelProblem
from fire_is._target.problem import Problem, by_convention, with_blobs
from fire_is._target.returns import BadReturnError, Returns

TRIAL_DRAWS = 8  # A model's integrand is first tried at so many, to see how to call it.
REPEATED_DRAWS = 256  # It is evaluated twice at so many, to see whether it is random.


def as_target(function: Any, name: str, problem: Problem, calling: Calling) -> Target:
    """Wrap the user's function of the problem's points.

    With a model, it is called as a result's integrands are. Otherwise it is called as
    `calling` says. Messages call it by its `name`.
    """
    if isinstance(problem, ModelProblem):
        in_batches = Calling(True, progress=calling.progress, is_compiled=True)
        return Target(_of_model(function, problem), name, in_batches, problem.bounds)
    if not callable(function):
        raise TypeError(
            f"{name} is evaluated at new points, so it must be a function, not "
            f"{type(function).__name__}. For values at given points, use "
            "integrate(values, points, bounds) or reweight(...).expect(values)."
        )
    bound = by_convention(function, problem.source, calling)
    reader = _Reader(bound, bool(calling.vectorize))
    return Target(reader, name, calling, problem.own_bounds)


def is_random(function: Target, problem: Problem) -> bool:
    """Return whether a function of a model gives other values at the same draws.

    It does if it reads a random quantity, such as a prediction.
    """
    if not problem.calling.is_compiled:
        return False
    x, weights = problem.draws.values, problem.draws.weights
    x = (x if weights is None else x[weights > 0])[:REPEATED_DRAWS]
    first, second = (np.asarray(function(x).blobs, np.float64) for _ in range(2))
    return not np.array_equal(first, second, equal_nan=True)


def share_arguments(
    calling: Calling, function: Any, log_target: Any
) -> tuple[Calling, Calling]:
    """Return how the function and the target are called.

    `args` and `kwargs` go to each of the two that can take them, or else to both, which
    then say what is wrong.
    """
    takes = [_takes_arguments(own, calling) for own in (function, log_target)]
    bare = replace(calling, args=(), kwargs=None)
    first, second = (calling if own or not any(takes) else bare for own in takes)
    return first, second


def _takes_arguments(function: Any, calling: Calling) -> bool:
    try:
        signature = inspect.signature(function)
        signature.bind(None, *(calling.args or ()), **(calling.kwargs or {}))
    except (TypeError, ValueError):
        return False
    return True


def _as_returns(values: Array) -> Returns:
    return Returns(np.full(len(values), float(values[0].size)), values)


@dataclass(frozen=True, eq=False)
class _Reader:
    """A class, since a closure could not be sent to a pool."""

    function: Callable[..., Any]
    vectorize: bool
    # This replaces the advice for a log density, in the message for an exception.
    domain_advice = "It must be defined wherever it is integrated"

    @property
    def convention(self) -> str | None:
        return getattr(self.function, "convention", None)

    def __call__(self, points: Array) -> Returns:
        returned = self.function(points)
        try:
            values = real_array(returned, "The values").astype(np.float64)
        except (TypeError, ValueError):
            raise BadReturnError(
                f"{returned!r:.80}",
                "It must return real numbers. Return the real and imaginary parts of a "
                "complex one as a pair.",
            ) from None
        if not self.vectorize:
            values = values[None]
        elif len(points) == 1 and values.shape[:1] != (1,):
            values = values[None]  # A lone point may lose its axis to squeeze().
        elif values.shape[:1] != (len(points),):
            raise BadReturnError(
                f"shape {values.shape} for {len(points)} points",
                f"With vectorize=True it must return shape ({len(points)},) or "
                f"({len(points)}, ...). Stack several values along the last axis, or "
                "pass vectorize=False if it takes one point.",
            )
        if not values.size:
            raise BadReturnError("no values", "It must return at least one number.")
        if values.shape[1:] == points.shape[-1:] == (1,):
            values = values[:, 0]  # In one dimension, x**2 is meant as a scalar.
        return _as_returns(values)


def _of_model(function: Any, problem: ModelProblem) -> Callable[[Array], Returns]:
    """Return the function of a model's variables, as one of its coordinates."""
    is_named = isinstance(function, str) or (
        isinstance(function, list | tuple) and all(isinstance(n, str) for n in function)
    )
    if not (callable(function) or is_named):
        raise TypeError(
            "With a model, pass a function of its variables or the name of one, not "
            f"{type(function).__name__}. It is evaluated at new points."
        )
    weights = problem.draws.weights
    inside = problem.draws.values[slice(None) if weights is None else weights > 0]

    def declared(u: Array) -> Draws:
        return problem.declared_points(u, problem.bounds)[0]

    def of(points: Callable[[Array], Draws]) -> Callable[[Array], Returns]:
        at_draws = with_fixed_convention(function, points(inside[:TRIAL_DRAWS]))
        return lambda u: _as_returns(at_draws(points(u)))

    try:
        return of(declared)
    except ValueError:
        if not (isinstance(problem, BlackBoxProblem) and problem.blob_names):
            raise
        # It may need derived parameters, which cost a call of the likelihood.
        return of(
            lambda u: with_blobs(declared(u), problem.blobs_at(u), problem.blob_names)
        )

"""A log likelihood that is the user's own function."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Self

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.batches import call_at_point, describe_error
from fire_is._target.calling import Calling
from fire_is._target.cases import changed_arguments
from fire_is._target.models.black_box.black_box_model import BlackBoxLikelihood
from fire_is._target.names import NamedPoints, layout_of
from fire_is._target.returns import Returns, gather, read_many, read_one

# A function that wants a mapping raises one of these when it gets an array.
WRONG_CONTAINER = (IndexError, KeyError, TypeError, AttributeError)


class PythonLikelihood(BlackBoxLikelihood):
    """It gets an array whose columns have these `names`, or else a mapping.

    The mapping is given under `by_name`, or if the function cannot take the array, as
    one that was written for nautilus cannot.
    """

    keeps_state = False

    def __init__(self, function: Callable[..., Any], names: Sequence[str]) -> None:
        self._function = function
        self._names, self._layout = list(names), layout_of(names, {})
        self._calling = Calling()
        self._changes: dict[str, Any] = {}
        self._args: tuple[Any, ...] = ()
        self._kwargs: dict[str, Any] = {}
        self._by_name: bool | None = None  # It is None until a call has succeeded.

    def called_as(self, calling: Calling) -> Self:
        called = copy.copy(self)
        called._calling = Calling(
            calling.vectorize, args=calling.args, kwargs=calling.kwargs
        )
        called._by_name = True if calling.by_name else self._by_name
        return called.with_arguments({}, ())

    def with_arguments(self, changes: Mapping[str, Any], free: Collection[str]) -> Self:
        case, calling = copy.copy(self), self._calling
        case._changes = self._changes | dict(changes)
        case._args, case._kwargs = changed_arguments(
            self._function,
            calling.args or (),
            calling.kwargs or {},
            case._changes,
            takes_point=True,
            free=free,
        )
        return case

    def with_function(self, function: Callable[..., Any]) -> Self:
        """Return another function of the parameters, to be called in the same way."""
        other = copy.copy(self)
        other._function = function
        other._by_name = self._by_name or None
        return other.with_arguments({}, ())

    def __call__(self, table: Array, values: Mapping[str, Array]) -> Returns:
        if self._calling.vectorize:
            return read_many(self.returned(table, values, slice(None)), len(table))
        each = [read_one(self.returned(table, values, at)) for at in range(len(table))]
        if len(each) == 1:
            return each[0]
        places = np.arange(len(each))[:, None]
        return gather(list(zip(places, each, strict=True)), len(each))

    def returned(self, table: Array, values: Mapping[str, Array], at: Any) -> Any:
        """Return just what the function does, for the row or the slice `at`."""
        if self._by_name is not None:
            return self._call(table, values, at, self._by_name)
        try:
            found, self._by_name = self._call(table, values, at, False), False
        except WRONG_CONTAINER as error:
            try:
                found, self._by_name = self._call(table, values, at, True), True
            except WRONG_CONTAINER as other:
                raise TypeError(
                    f"given an array, {describe_error(error)}; and given a mapping, "
                    f"{describe_error(other)}"
                ) from error
        return found

    def _call(
        self, table: Array, values: Mapping[str, Array], at: Any, by_name: bool
    ) -> Any:
        def call(first: Any) -> Any:
            return self._function(first, *self._args, **self._kwargs)

        points = table[at].copy()
        if not by_name:
            return call_at_point(call, points) if points.ndim == 1 else call(points)
        named = NamedPoints(points, self._names, self._layout)
        named.update((name, own[at].copy()) for name, own in values.items())
        return call(named)

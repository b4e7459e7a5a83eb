"""One batch of calls to a log density. This is the code that runs on a pool's workers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array


class TargetError(ValueError):
    """The user's function raised, or returned something that cannot be used."""


def describe_point(point: Array, row: int | None) -> str:
    text = np.array2string(point, separator=", ", threshold=12, max_line_width=10_000)
    return f"the new point {text}" if row is None else f"row {row} of the draws, the point {text}"


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__} ({error})"


def call_at_point(function: Callable[..., Any], point: Array) -> Any:
    try:
        return function(point)
    except TypeError:
        if len(point) > 1:
            raise
    return function(point[0])  # a function of one variable, written with `math`, needs a scalar


@dataclass(frozen=True)
class Batch:
    points: Array
    rows: Array | None  # where the points are among the draws; None for new points

    def __getitem__(self, part: slice) -> "Batch":
        return Batch(self.points[part], None if self.rows is None else self.rows[part])

    def describe(self, index: int) -> str:
        return describe_point(self.points[index], None if self.rows is None else int(self.rows[index]))


@dataclass(frozen=True)
class BatchCall:
    """Maps a `Batch` of k points to k numbers. The function sees only copies, so it may write into them."""

    function: Callable[..., Any]
    name: str
    vectorize: bool

    def __call__(self, batch: Batch) -> Array:
        # New points may fall where the density is zero; NumPy's warnings about log(0) there are noise.
        with np.errstate(all="ignore" if batch.rows is None else None):
            return self._all_at_once(batch) if self.vectorize else self._one_by_one(batch)

    def _one_by_one(self, batch: Batch) -> Array:
        values = np.empty(len(batch.points))
        for index, point in enumerate(batch.points.copy()):
            try:
                returned = call_at_point(self.function, point)
            except Exception as error:
                raise self._raised(error, batch, index) from error
            values[index] = returned if isinstance(returned, float) else self._one_number(returned, batch, index)
        return values

    def _one_number(self, returned: Any, batch: Batch, index: int) -> float:
        value = self._numbers(returned[0] if isinstance(returned, tuple) and returned else returned, batch, index)
        if value.size != 1:
            raise TargetError(
                f"{self.name} returned shape {value.shape} at {batch.describe(index)}, but with vectorize=False it "
                "must return one number, or a tuple (log_prob, *blobs). Sum the terms of the log density, "
                "or pass vectorize=True if it takes many points."
            )
        return float(value.item())

    def _all_at_once(self, batch: Batch) -> Array:
        k, dimension = batch.points.shape
        if k == dimension > 1:  # on a square array, a function that mistakes rows for columns would go unnoticed
            return np.concatenate([self._all_at_once(batch[:-1]), self._all_at_once(batch[-1:])])
        try:
            returned = self.function(batch.points.copy())
        except Exception as error:
            index, cause = self._first_failure(batch.points, error)
            raise self._raised(cause, batch, index) from cause
        values = self._numbers(_without_blobs(returned, k), batch, 0)
        if values.size != k or (k > 1 and k not in values.shape):
            raise TargetError(
                f"{self.name} returned shape {values.shape} for {k} points (an array of shape {batch.points.shape}, "
                f"from {batch.describe(0)}), but with vectorize=True it must return shape ({k},), or a tuple "
                "(log_prob, *blobs). Sum the terms over axis=-1, or pass vectorize=False if it takes one point."
            )
        return values.astype(np.float64).reshape(k)

    def _first_failure(self, points: Array, error: Exception) -> tuple[int, Exception]:
        """Bisect for the first point that makes a vectorised function raise, and what it raises there."""
        start, stop = 0, len(points)
        while stop - start > 1:
            middle = (start + stop) // 2
            try:
                self.function(points[start:middle].copy())
                start = middle
            except Exception as narrower:
                stop, error = middle, narrower
        return start, error

    def _numbers(self, returned: Any, batch: Batch, index: int) -> Array:
        try:
            return real_array(returned, self.name)
        except (TypeError, ValueError):
            raise TargetError(
                f"{self.name} returned {returned!r:.80} at {batch.describe(index)}. It must return the log density "
                "as a real number, with -inf where the density is zero."
            ) from None

    def _raised(self, error: Exception, batch: Batch, index: int) -> TargetError:
        dimension = batch.points.shape[1]
        convention = (
            f"With vectorize=True it is given arrays of shape (k, {dimension}); "
            "pass vectorize=False if it takes one point."
            if self.vectorize
            else f"With vectorize=False it is given one point of shape ({dimension},); "
            "pass vectorize=True if it takes many."
        )
        support = "Where the density is zero it should return -inf"
        if batch.rows is None:
            support += "; or pass bounds= to keep new points inside its domain"
        return TargetError(
            f"{self.name} raised {describe_error(error)} at {batch.describe(index)}. {convention} {support}."
        )


def _without_blobs(returned: Any, k: int) -> Any:
    """From emcee's list of (log_prob, *blobs), one for each point, or a tuple of arrays (log_probs, *blobs)."""
    if not isinstance(returned, tuple | list) or not returned:
        return returned
    if len(returned) == k and all(isinstance(entry, tuple) and entry for entry in returned):
        return [entry[0] for entry in returned]
    if isinstance(returned, tuple) and (k == 1 or np.iterable(returned[0])):
        return returned[0]
    return returned

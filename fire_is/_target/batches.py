"""One batch of calls to a log density. This is the code that runs on a pool's workers.

Nothing is raised there, because an MPI pool answers any exception by aborting the job.
"""

import pickle
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.gradients import BadGradientError
from fire_is._target.returns import BadReturnError, Returns, gather, read_many, read_one

# A message shows so many of a point's coordinates, and stays a few lines long.
MOST_SHOWN = 12
MAX_BATCH_ROWS = 2048  # A likelihood may allocate an array of rows by data.
# Batches to aim for: enough to keep a pool busy, and to move a progress bar.
VECTORISED_BATCHES = 32  # Each costs a call, with or without a pool.
POINTWISE_BATCHES = 256  # Each costs only a message to a worker.
# With more rows in a batch, a failure would be reported late.
MOST_POINTWISE_ROWS = 256
# How `math` and LAPACK say what NumPy says with NaN. Python 3.14 words its domain
# errors anew.
NUMERICAL_ERRORS = (OverflowError, FloatingPointError, np.linalg.LinAlgError)
DOMAIN_ERRORS = (
    "math domain error",
    "expected a positive input",
    "expected a nonnegative input",
)


class TargetError(ValueError):
    """The user's function raised, or returned something that cannot be used."""


def describe_point(point: Array, row: int | None) -> str:
    """Return words for a point in a message.

    `row` is its place among the draws, or None for a new point.
    """
    text = np.array2string(
        point, separator=", ", threshold=MOST_SHOWN, max_line_width=sys.maxsize
    )
    if row is None:
        return f"the new point {text}"
    return f"row {row} of the draws, the point {text}"


def describe_error(error: BaseException) -> str:
    return f"{type(error).__name__} ({error})"


def call_at_point(function: Callable[..., Any], point: Array) -> Any:
    try:
        return function(point)
    except TypeError:
        if len(point) > 1:
            raise
    # A function of one variable, written with `math`, needs a scalar.
    return function(point[0])


def _is_numerical(error: Exception) -> bool:
    if isinstance(error, NUMERICAL_ERRORS):
        return True
    return isinstance(error, ValueError) and str(error).startswith(DOMAIN_ERRORS)


class _OneVariable(np.ndarray):
    """An array of shape (1,) that `math` accepts, which saves a call with a scalar."""

    def __float__(self) -> float:
        return float(self.item())


@dataclass(frozen=True)
class Batch:
    points: Array  # (k, d)
    # These are the points' places among the draws, or None for new points.
    rows: Array | None

    def __getitem__(self, part: Array) -> "Batch":
        return Batch(
            self.points.take(part, axis=0),
            None if self.rows is None else self.rows[part],
        )

    def describe(self, index: int) -> str:
        row = None if self.rows is None else int(self.rows[index])
        return describe_point(self.points[index], row)


@dataclass(frozen=True)
class Failure:
    """An error on its way back from a worker."""

    message: str
    cause: BaseException | None = None
    remote_traceback: str = ""

    def error(self) -> BaseException:
        if self.cause is not None and not isinstance(self.cause, Exception):
            return self.cause  # Ctrl-C and sys.exit keep their meaning.
        error = TargetError(self.message)
        error.__cause__ = self.cause
        if self.remote_traceback:
            error.add_note(f"On the worker:\n{self.remote_traceback}")
        return error

    def __reduce__(self) -> tuple[Any, ...]:
        # An exception that does not survive pickling would hang a multiprocessing pool.
        try:
            cause = pickle.loads(pickle.dumps(self.cause))
        except Exception:
            cause = None
        text = "".join(traceback.format_exception(self.cause)) if self.cause else ""
        return Failure, (self.message, cause, self.remote_traceback or text)


@dataclass(frozen=True)
class BatchCall:
    """Maps a `Batch` to the returns at its points, as far as the first failure.

    The function sees only copies, so it may write into them. At a new point, failed
    arithmetic gives NaN, and so does any exception outside the (d, 2) box `trusted`.
    """

    function: Callable[..., Any]
    name: str
    vectorize: bool
    trusted: Array
    # This says whether small batches would only waste a vectorised call.
    is_whole: bool = False

    def __call__(self, batch: Batch) -> tuple[Returns, Failure | None]:
        # New points may fall where the density is zero; NumPy's warnings about log(0)
        # there are noise.
        with np.errstate(all="ignore" if batch.rows is None else None):
            if self.vectorize:
                return self._all_at_once(batch)
            return self._one_by_one(batch)

    def split(self, whole: Batch, singly: bool) -> list[Array]:
        """Return the places in `whole` of each batch.

        With `singly`, none waits for another.
        """
        outside = self._is_outside(whole.points)
        return [
            part
            for places in (np.flatnonzero(~outside), np.flatnonzero(outside))
            if len(places)
            for part in self._split(places, singly)
        ]

    def _split(self, places: Array, singly: bool) -> list[Array]:
        k = len(places)
        if not self.vectorize:
            usual = max(min(k, POINTWISE_BATCHES), -(-k // MOST_POINTWISE_ROWS))
            return np.array_split(places, k if singly else usual)
        if self.is_whole:
            count = -(-k // MAX_BATCH_ROWS)
            return [places] if count == 1 else np.array_split(places, count)
        # Batches of two sizes show up a function that mistakes rows for columns, and
        # one of a single point can lose an axis to squeeze().
        for_memory = k // MAX_BATCH_ROWS + 2 * (k > MAX_BATCH_ROWS)
        count = max(min(k // 2, VECTORISED_BATCHES), for_memory, 1)
        while count > 1 and k % count == 0 and k // (count - 1) < MAX_BATCH_ROWS:
            count -= 1
        parts = np.array_split(places, count)
        if k % count == 0 and len(parts[0]) == len(self.trusted) > 1:
            return [piece for part in parts for piece in (part[:-1], part[-1:])]
        return parts

    def _is_outside(self, points: Array) -> Any:
        low, high = self.trusted.T
        if (low == -np.inf).all() and (high == np.inf).all():
            return np.zeros(points.shape[:-1], bool)
        return ((points < low) | (points > high)).any(axis=-1)

    def _one_by_one(self, batch: Batch) -> tuple[Returns, Failure | None]:
        values = np.full(len(batch.points), np.nan)
        failure = None
        # These are the returns that are not plain floats, with their places.
        others = []
        for index, point in enumerate(batch.points.copy()):
            try:
                returned = self._at_point(point, batch, index)
                if isinstance(returned, float):
                    values[index] = returned
                else:
                    others.append((np.array([index]), read_one(returned)))
            except BaseException as error:
                values = values[:index]
                failure = self._failure(error, batch, index)
                break
        plain = (np.arange(len(values)), Returns(values))
        return gather([plain, *others], len(values)), failure

    def _all_at_once(self, batch: Batch) -> tuple[Returns, Failure | None]:
        try:
            returned = self._at_points(batch)
            return read_many(returned, len(batch.points)), None
        except BaseException as error:
            return Returns(np.empty(0)), self._failure_among(error, batch)

    def _at_point(self, point: Array, batch: Batch, index: int) -> Any:
        try:
            return self.function(point.view(_OneVariable) if len(point) == 1 else point)
        except Exception as error:
            is_undefined = _is_numerical(error) or self._is_outside(batch.points[index])
            if batch.rows is None and is_undefined:
                return np.nan
            raise

    def _at_points(self, batch: Batch) -> Any:
        try:
            return self.function(batch.points.copy())
        except Exception:
            if batch.rows is None and self._is_outside(batch.points).all():
                return np.full(len(batch.points), np.nan)
            raise

    def _failure_among(self, error: BaseException, batch: Batch) -> Failure:
        """Bisect for the first draw at which a vectorised function raises.

        New points count against a budget, so there no call is repeated.
        """
        if batch.rows is None:
            others = len(batch.points) - 1
            nearby = f", or one of the {others} others of its batch" if others else ""
            return self._failure(error, batch, 0, nearby)
        start = 0
        stop = len(batch.points)
        while (
            stop - start > 1
            and isinstance(error, Exception)
            and not isinstance(error, BadReturnError)
        ):
            middle = (start + stop) // 2
            try:
                self.function(batch.points[start:middle].copy())
                start = middle
            except BaseException as narrower:
                stop = middle
                error = narrower
        return self._failure(error, batch, start)

    def _failure(
        self, error: BaseException, batch: Batch, index: int, nearby: str = ""
    ) -> Failure:
        """Describe the failure at the point at `index`.

        `nearby` is added to the words for its place.
        """
        place = batch.describe(index) + nearby
        if isinstance(error, BadReturnError):
            returned, remedy = error.args
            return Failure(f"{self.name} returned {returned} at {place}. {remedy}")
        if isinstance(error, BadGradientError):
            return Failure(
                f"gradient {error} at {place}. It is called as {self.name} is, and "
                "must return an array of the points' shape, or a mapping by name.",
                error.__cause__,
            )
        convention = self._convention(dimension=batch.points.shape[1])
        if isinstance(error, TypeError) and "missing" in str(error):
            convention += " Give any further arguments as args= or kwargs=."
        for_density = "Where the density is zero it should return -inf"
        support = getattr(self.function, "domain_advice", for_density)
        if batch.rows is None and getattr(self.function, "takes_bounds", True):
            support += "; or pass bounds= to keep new points inside its domain"
        return Failure(
            f"{self.name} raised {describe_error(error)} at {place}. {convention} "
            f"{support}.",
            error,
        )

    def _convention(self, dimension: int) -> str:
        """Say how the function is called, in case it expects something else."""
        code = getattr(self.function, "__code__", None)
        if {"numpyro", "sample"} <= set(getattr(code, "co_names", ())):
            return (
                "If it is a NumPyro model, pass fire_is.from_numpyro(model, *args, "
                "**kwargs)."
            )
        if own := getattr(self.function, "convention", None):
            return str(own)
        if self.vectorize:
            return (
                f"With vectorize=True it is given arrays of shape (k, {dimension}); "
                "pass vectorize=False if it takes one point."
            )
        return (
            f"With vectorize=False it is given one point of shape ({dimension},); "
            "pass vectorize=True if it takes many."
        )

"""What a log density may return.

A sequence holds the value and then its blobs, as in emcee
(https://emcee.readthedocs.io/en/stable/user/blobs/).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array

LOG_ZERO = -1e29  # Samplers write -1e30 or -1e300 where they mean -inf.
FEWEST_POINTS_TO_JUDGE = 10  # Fewer points could line up by chance.
MOST_TURNS = 9  # A log density with five modes turns so often along one parameter.


class BadReturnError(Exception):
    """Its two arguments say what was returned, and what to do."""


@dataclass(frozen=True, eq=False)
class Returns:
    values: Array  # (k,)
    # This has shape (k, ...), with NaN where a point had none.
    blobs: Array | None = None
    # A "list" or an "array" may hold terms that were left unsummed.
    container: str = "tuple"
    # This has shape (k, d), with NaN where the density is zero.
    gradients: Array | None = None


def read_one(returned: Any) -> Returns:
    """Read what a call at one point returned."""
    if isinstance(returned, Returns):
        return returned
    entries = list(returned) if _length(returned) else [returned]
    value = _numbers(entries[0], returned)
    if value.size != 1:
        raise BadReturnError(
            f"shape {value.shape}",
            "With vectorize=False it must return one number, or a tuple (log_prob, "
            "*blobs). Sum the terms of the log density, or pass vectorize=True if it "
            "takes many points.",
        )
    blobs = _joined([blob[None] for blob in _numeric(entries[1:])])
    return Returns(value.astype(np.float64).reshape(1), blobs, _container(returned))


def read_many(returned: Any, k: int) -> Returns:
    """Read a call at k points: k numbers, k sequences, or (log_probs, *blobs)."""
    if isinstance(returned, Returns):
        return returned
    if _is_tuple_of_columns(returned, k):
        columns = [
            blob[None] if k == 1 and blob.shape[:1] != (1,) else blob
            for blob in _numeric(returned[1:])
        ]
        blobs = _joined([column for column in columns if column.shape[:1] == (k,)])
        return Returns(read_many(returned[0], k).values, blobs)
    holds_objects = getattr(returned, "dtype", None) == np.dtype(object)
    is_plain = isinstance(returned, list | tuple) or holds_objects
    if is_plain and _length(returned) == k and any(map(_length, returned)):
        places = np.arange(k)[:, None]
        return gather(list(zip(places, map(read_one, returned), strict=True)), k)
    table = _numbers(returned, returned).astype(np.float64)
    if table.size == k and (k == 1 or k in table.shape):
        return Returns(table.reshape(k))
    if table.ndim == 2 and len(table) == k and table.size:
        return Returns(table[:, 0], _joined([table[:, 1:]]), "array")
    raise BadReturnError(
        f"shape {table.shape} for {k} points",
        f"With vectorize=True it must return shape ({k},), or a tuple (log_probs, "
        "*blobs). Sum the terms over axis=-1, or pass vectorize=False if it takes one "
        "point.",
    )


def gather(parts: Sequence[tuple[Array, Returns]], count: int) -> Returns:
    """Put together the returns of `count` points, from (places, returns) pairs."""
    values = np.full(count, np.nan)
    gradients = None
    for places, part in parts:
        values[places] = part.values
        if part.gradients is not None:
            if gradients is None:
                gradients = np.full((count, part.gradients.shape[1]), np.nan)
            gradients[places] = part.gradients
    with_blobs = [
        (places, part.blobs, part) for places, part in parts if part.blobs is not None
    ]
    if not with_blobs:
        return Returns(values, gradients=gradients)
    # Where the density is zero, blobs are often placeholders of another shape.
    inside = (entry for entry in with_blobs if (entry[2].values > LOG_ZERO).any())
    _, typical, its_part = next(inside, with_blobs[0])
    blobs = np.full((count, *typical.shape[1:]), np.nan)
    for places, some, _ in with_blobs:
        if some.shape[1:] == typical.shape[1:]:
            blobs[places] = some
    return Returns(values, blobs, its_part.container, gradients)


def check_summed(points: Array, returns: Returns, name: str) -> None:
    """Check that a list or array is a value with blobs, and not the terms of a sum."""
    if returns.blobs is None or returns.container == "tuple":
        return
    terms = np.column_stack([returns.values, returns.blobs.reshape(len(points), -1)])
    can_judge = terms.shape == points.shape and len(points) >= FEWEST_POINTS_TO_JUDGE
    if can_judge and all(map(_is_curve, points.T, terms.T)):
        raise ValueError(
            f"{name} returned a number for each parameter. Sum the terms of the log "
            "density."
        )
    if returns.container == "array":
        warn(
            f"{name} returned an array of {terms.shape[1]} numbers at each point. As "
            "in emcee, the first is taken for the log density and the rest for blobs. "
            "If they are its terms, sum them; if not, return a tuple."
        )


def _is_curve(x: Array, y: Array) -> bool:
    """Return whether y is a function of x alone.

    Any other variable makes it turn at most points.
    """
    with np.errstate(invalid="ignore"):
        slopes = np.diff(y[np.argsort(x)])
        turns = np.count_nonzero(slopes[1:] * slopes[:-1] < 0)
    allowed = min(len(x) // FEWEST_POINTS_TO_JUDGE, MOST_TURNS)
    return bool(np.isfinite(y).all() and turns <= allowed)


def _is_tuple_of_columns(returned: Any, k: int) -> bool:
    if not isinstance(returned, tuple) or not returned:
        return False
    if len(returned) == k and all(isinstance(entry, tuple) for entry in returned):
        return False
    first = returned[0]
    return k == 1 or _length(first) == k or getattr(first, "shape", None) == (1, k)


def _length(returned: Any) -> int:
    try:
        return 0 if isinstance(returned, str | bytes) else len(returned)
    except TypeError:
        return 0


def _container(returned: Any) -> str:
    if isinstance(returned, tuple | np.void):
        return "tuple"
    return "array" if hasattr(returned, "shape") else "list"


def _numbers(part: Any, returned: Any) -> Array:
    try:
        return real_array(part, "The log density")
    except (TypeError, ValueError):
        raise BadReturnError(
            f"{returned!r:.80}",
            "It must return the log density as a real number, with -inf where the "
            "density is zero.",
        ) from None


def _numeric(blobs: Sequence[Any]) -> list[Array]:
    numeric = []
    for blob in blobs:
        try:
            numeric.append(real_array(np.nan if blob is None else blob, "A blob"))
        except (TypeError, ValueError, RuntimeError):
            continue  # Text and arbitrary objects cannot be averaged.
    return numeric


def _joined(blobs: list[Array]) -> Array | None:
    """Return one array from several of shape (k, ...).

    They are stacked and squeezed as emcee does, or else put end to end.
    """
    blobs = [blob for blob in blobs if blob.size]
    if not blobs:
        return None
    if len({blob.shape for blob in blobs}) > 1:
        blobs = [np.hstack([blob.reshape(len(blob), -1) for blob in blobs])]
    joined = np.stack(blobs, axis=1, dtype=np.float64)
    squeezed = [size for size in joined.shape[1:] if size != 1]
    return joined.reshape(len(joined), *squeezed)

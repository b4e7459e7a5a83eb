"""The labels along a variable's axes, of any type, in a form that JSON can hold.

A label is kept as a number or as text. The axis has a kind if that loses something: the
name of the labels' type, or `POSITIONS` if it had none. Only xarray and PyMC give
labels, and both bring pandas.
"""

from ast import literal_eval
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Any

import numpy as np

from fire_is._inputs.columns import plain_spelling
from fire_is._numerics.arrays import Array

POSITIONS = "positions"
_FROM_TEXT: dict[str, Callable[[str], Any]] = {
    "date": date.fromisoformat,
    "bytes": str.encode,
    "tuple": literal_eval,
}
_UNREADABLE = (ValueError, TypeError, SyntaxError, OverflowError)


def kept_labels(labels: Array, typed: Iterable[Any]) -> tuple[list[Any], str | None]:
    """Return the labels and their kind, or positions if the labels repeat.

    `typed` has the same labels with what an array loses, such as a time zone.
    """
    if labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    kept = [_kept(label) for label in labels.tolist()]
    if len(set(map(str, kept))) < len(kept) or not kept:
        return list(range(len(kept))), POSITIONS
    index = as_index(typed)
    if index.tolist() != kept:
        for kind in (str(index.dtype), type(index[0]).__name__):
            with suppress(*_UNREADABLE):
                if index.equals(as_index(restored(kept, kind))):
                    return kept, kind
    return kept, None


def restored(labels: Sequence[Any], kind: str | None) -> Any:
    """Return kept labels in their own type, for xarray."""
    import pandas

    if kind is None or kind == POSITIONS:
        is_mixed = len({isinstance(label, str) for label in labels}) > 1
        return as_index(labels) if is_mixed else list(labels)
    if kind in _FROM_TEXT:
        return as_index(map(_FROM_TEXT[kind], labels))
    if kind.startswith("datetime64"):
        times = _as_times(labels)
        return (times if "," in kind else times.tz_localize(None)).astype(kind)
    if kind.startswith("interval"):
        ends = [literal_eval(label[1:-1]) for label in labels]
        return pandas.IntervalIndex.from_tuples(ends, dtype=kind)
    return pandas.Index(labels, dtype=kind)


def label_order(
    labels: Sequence[Any], wanted: Sequence[Any], kinds: Iterable[str | None]
) -> list[int] | None:
    """Return where each `wanted` label is among `labels`, or None if they differ."""
    order = list(label_places(labels, wanted, kinds).values())
    is_whole = len(order) == len(wanted) and sorted(order) == list(range(len(labels)))
    return order if is_whole else None


def label_places(
    labels: Sequence[Any], wanted: Sequence[Any], kinds: Iterable[str | None]
) -> dict[int, int]:
    """Return, by its own place, where each `wanted` label is that `labels` has too.

    `kinds` are those of the two. One value has many spellings, as 1 and 1.0; the
    reading that finds the most labels is taken.
    """
    readers: list[Callable[..., Any]] = [partial(map, str), partial(map, _as_word)]
    if not all(isinstance(label, str) for label in (*labels, *wanted)):
        readers.append(partial(map, float))
    for kind in filter(None, kinds):
        if kind.startswith(("date", "period")):
            readers.append(_as_times)
        elif kind.startswith("timedelta"):
            readers.append(_as_durations)
    best: dict[int, int] = {}
    for read in readers:
        with suppress(*_UNREADABLE):
            place = {value: position for position, value in enumerate(read(labels))}
            found = {
                at: place[value]
                for at, value in enumerate(read(wanted))
                if value in place
            }
            if len(found) == len(set(found.values())) > len(best):
                best = found
    return best


def as_index(labels: Iterable[Any]) -> Any:
    import pandas

    return pandas.Index(list(labels), tupleize_cols=False)


def _kept(label: Any) -> Any:
    if isinstance(label, np.number):
        label = label.item()
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return label if isinstance(label, int | float) else str(label)


def _as_times(labels: Sequence[Any]) -> Any:
    import pandas

    return pandas.to_datetime(list(labels), utc=True, format="ISO8601")


def _as_durations(labels: Sequence[Any]) -> Any:
    import pandas

    return pandas.to_timedelta(list(labels))


def _as_word(label: Any) -> str:
    return plain_spelling(str(label))

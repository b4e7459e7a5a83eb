"""Arrays within a checkpoint's JSON records, with no number written twice.

A state of the chains holds mostly points and gradients that are already in the file,
and a tuning that is the last state's. Both are written as references. docs/saving.md
has the format.
"""

import base64
import hashlib
import zlib
from collections import deque
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

LEAST_NAMED_BYTES = 512  # A smaller array is hardly longer than its name.
# A state may refer to so many of the latest numbers, which take 64 MB.
RECENT_NUMBERS = 2**23
# A row is looked up by its entry in one of so many columns. Any column will do that the
# unconstraining transform leaves as it is.
KEY_COLUMNS = 8


class ArrayWriter:
    """Turns arrays into JSON objects. The next numbered row will be `next_row`."""

    def __init__(self, next_row: int) -> None:
        self._next_row = next_row
        self._recent: deque[Array] = deque()
        self._recent_size = self._since_last_state = 0
        self._names: set[str] = set()

    def numbered(self, rows: Array) -> dict[str, Any]:
        """Return the object for (n, d) points or gradients that states may refer to."""
        stored = _whole(rows) | {"first_row": self._next_row}
        self._next_row += len(rows)
        self._since_last_state += 1
        self._recent.append(np.array(rows, np.float64))
        self._recent_size += rows.size
        while self._recent_size > RECENT_NUMBERS:
            self._recent_size -= self._recent.popleft().size
        return stored

    def state(self, record: Any) -> Any:
        """Return a state's record, with an object in place of each array."""
        known = np.vstack(self._recent) if self._recent else np.zeros((0, 0))
        # The next move starts from points of this one, and from few that are older.
        while len(self._recent) > self._since_last_state:
            self._recent_size -= self._recent.popleft().size
        self._since_last_state = 0

        def stored(value: Any) -> Any:
            if isinstance(value, dict):
                return {key: stored(entry) for key, entry in value.items()}
            if isinstance(value, list):
                return [stored(entry) for entry in value]
            return self._array(value, known) if isinstance(value, np.ndarray) else value

        return stored(record)

    def _array(self, array: Array, known: Array) -> dict[str, Any]:
        """Return the shortest object for an array, given the latest numbered rows."""
        if array.nbytes < LEAST_NAMED_BYTES:
            return _whole(array)
        layout = f"{array.dtype.str} {array.shape} {np.isfortran(array)}".encode()
        name = hashlib.sha256(layout + array.tobytes("A")).hexdigest()[:32]
        if name in self._names:
            return {"same_as": name}
        self._names.add(name)
        by_rows = _by_rows(array, known, self._next_row - len(known))
        return (by_rows or _whole(array)) | {"name": name}


class ArrayReader:
    """Turns the JSON objects of one file back into arrays, in the file's order."""

    def __init__(self) -> None:
        self.next_row = 0
        self._rows: dict[int, Array] = {}
        self._named: dict[str, Array] = {}

    def __call__(self, stored: dict[str, Any]) -> Any:
        """Return the array that an object stands for, or else the object itself.

        It raises KeyError if the object refers to a record that was lost.
        """
        if "same_as" in stored:
            return self._named[stored["same_as"]]
        if "like_rows" in stored:
            numbers, columns, own_columns, own_rows = stored["like_rows"]
            is_known = numbers >= 0
            found = np.array([self._rows[n] for n in numbers[is_known].tolist()])
            found[:, columns] = own_columns
            array = np.empty((len(numbers), found.shape[1]))
            array[is_known], array[~is_known] = found, own_rows
        elif "bytes" in stored or "array" in stored:
            dtype, shape, order, text = stored.get("bytes") or stored["array"]
            data = base64.b64decode(text)
            data = data if "bytes" in stored else zlib.decompress(data)
            array = np.frombuffer(data, dtype).copy().reshape(shape, order=order)
        else:
            return stored
        if "name" in stored:
            self._named[stored["name"]] = array
        if "first_row" in stored:
            self._rows.update(enumerate(array, stored["first_row"]))
            self.next_row = stored["first_row"] + len(array)
        return array


def _whole(array: Array) -> dict[str, Any]:
    """Return an object that holds an array's own bytes."""
    # The order of the axes in memory decides how sums are rounded.
    order: Any = "F" if np.isfortran(array) else "C"
    little = array.astype(array.dtype.newbyteorder("<"), copy=False)
    text = base64.b64encode(little.tobytes(order)).decode()
    return {"bytes": [little.dtype.str, array.shape, order, text]}


def _by_rows(array: Array, known: Array, first_row: int) -> dict[str, Any] | None:
    """Return an object that gives an array's rows by the numbers of `known` ones.

    The rows that have no match are added in full, and so are the columns in which some
    row differs from its match. Return None if no row has a match.
    """
    is_table = array.ndim == 2 and array.dtype == np.float64 and not np.isfortran(array)
    if not (is_table and len(known) and array.shape[1] == known.shape[1]):
        return None
    keys = np.unique(np.linspace(0, array.shape[1] - 1, KEY_COLUMNS).astype(int))
    # Bits are compared, so that NaN equals itself and the two zeros differ.
    bits, known_bits = array.view(np.uint64), known.view(np.uint64)
    places, votes = np.full(len(array), -1), np.zeros(len(array), int)
    for key in keys:
        order = np.argsort(known_bits[:, key])
        ranks = np.searchsorted(known_bits[order, key], bits[:, key])
        tried = order[ranks.clip(max=len(order) - 1)]
        agreed = np.sum(known_bits[tried[:, None], keys] == bits[:, keys], axis=1)
        places, votes = np.where(agreed > votes, tried, places), agreed.clip(votes)
    # One chance match would spoil every column.
    is_known = votes == max(votes.max(), 1)
    if not is_known.any():
        return None
    matches = known_bits[places[is_known]]
    columns = np.flatnonzero((matches != bits[is_known]).any(axis=0))
    numbers = np.where(is_known, first_row + places, -1)
    parts = numbers, columns, array[:, columns][is_known], array[~is_known]
    return {"like_rows": [*map(_whole, parts)]}

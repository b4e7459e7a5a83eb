"""What holds of every `Draws` that leaves this folder.

The values are finite, the weights are sound, and the arrays cannot change.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import OPTIONAL_ROW_FIELDS, Draws
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import read_only

_ROW_FIELDS = ("values", "chain", "step", *OPTIONAL_ROW_FIELDS)
_ARRAY_FIELDS = (*_ROW_FIELDS, "bounds", "source_rows")


class BadRowError(ValueError):
    """A row of the draws cannot be used.

    Readers of files turn `source_row` into a line number.
    """

    source_row: int


def owned(draws: Draws) -> Draws:
    """Return a checked copy, as hand-made or unpickled draws may share or mismatch
    arrays.
    """
    if _is_frozen(draws):
        return draws
    fields: dict[str, Any] = {}
    for name in (*_ROW_FIELDS, "bounds"):
        if (array := getattr(draws, name)) is not None:
            dtype = np.intp if name in ("chain", "step") else np.float64
            fields[name] = np.array(real_array(array, f"Draws.{name}"), dtype)
    derived = {name: np.array(array) for name, array in draws.derived.items()}
    shape = fields["values"].shape
    lengths = {
        array.shape[:1]
        for name, array in (fields | derived).items()
        if name != "bounds"
    }
    if shape[1:] != (len(draws.names),) or len(lengths) > 1 or 0 in shape:
        raise ValueError(
            "The fields of these Draws are empty or disagree in shape. Make them with "
            "fire_is.as_draws."
        )
    return replace(draws, **fields, names=tuple(draws.names), derived=derived)


def bad_row(draws: Draws, row: int, message: str) -> BadRowError:
    error = BadRowError(message)
    error.source_row = row if draws.source_rows is None else int(draws.source_rows[row])
    return error


def check_finite(draws: Draws) -> None:
    values = draws.values
    # NaN spreads to both, and no mask is allocated.
    if np.isfinite(values.min()) and np.isfinite(values.max()):
        return
    bad = ~np.isfinite(values)
    row, index = divmod(int(bad.argmax()), values.shape[1])
    place = ""
    if draws.chain.any():
        place = f"; chain {draws.chain[row]}, step {draws.step[row]}"
    value = values[row, index]
    found = "NaN (a missing value)" if np.isnan(value) else value
    raise bad_row(
        draws,
        row,
        f"The draws hold {found} at row {row}, column {index} "
        f"({draws.names[index]!r}{place}); {bad.any(axis=1).sum()} of {len(values)} "
        "rows are not finite. Drop those rows, or leave the column out with "
        "as_draws(..., params=).",
    )


def check_weights(draws: Draws) -> None:
    weights = draws.weights
    if weights is None:
        return
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise bad_row(
            draws,
            row,
            f"weights is {weights[row]} at row {row}. Weights must be finite and not "
            "negative; pass their logarithms as log_weights=.",
        )
    if not weights.any():
        raise ValueError(
            "All the weights are zero. At least one draw needs a positive weight."
        )


def _is_frozen(draws: Draws) -> bool:
    arrays = [
        *(getattr(draws, name) for name in _ARRAY_FIELDS),
        *draws.derived.values(),
    ]
    return all(
        array is None or (isinstance(array, np.ndarray) and not array.flags.writeable)
        for array in arrays
    )


def frozen(draws: Draws) -> Draws:
    """Return the draws with every array read-only."""
    if _is_frozen(draws):
        return draws
    arrays: dict[str, Any] = {
        name: read_only(array)
        for name in _ARRAY_FIELDS
        if (array := getattr(draws, name)) is not None
    }
    derived = {name: read_only(array) for name, array in draws.derived.items()}
    return replace(draws, **arrays, derived=derived)

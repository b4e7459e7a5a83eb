"""From the caller's arrays, frames and draws to checked rows of floats."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import issparse

from fire_is._inputs import Draws
from fire_is._inputs.columns import default_names
from fire_is._inputs.sources.results import is_result
from fire_is._numerics.arrays import Array, read_only
from fire_is._ratio.labelled_samples import in_order_of, rows_to_fit, unwrapped
from fire_is._ratio.samples import MIN_ROWS, Samples


def read_samples(x: Any, target_sample: Any, target_values: Any) -> Samples:
    if (target_sample is None) == (target_values is None):
        raise ValueError(
            "Pass exactly one of target_sample (rows from q) and "
            "target_values (q at the rows of x)."
        )
    x = unwrapped(x)
    target_sample = unwrapped(target_sample)
    rows = as_rows(x, "x")
    kept = rows_to_fit(x, "x")
    if target_sample is None:
        values = _as_values(target_values, x, rows)[kept]
        if not values.any():
            raise ValueError(
                "target_values is zero at every row. If q underflows, pass "
                "exp(log_q - log_q.max())."
            )
        return Samples(rows[kept], values=values)
    name = "target_sample"
    target_rows = as_matching_rows(target_sample, name, rows.shape[1], column_names(x))
    return Samples(rows[kept], q=target_rows[rows_to_fit(target_sample, name)])


def as_rows(x: ArrayLike, name: str, min_rows: int = MIN_ROWS) -> Array:
    """Return checked rows of shape (n, d). `name` is the argument's, for messages."""
    table = _table(x)
    rows = _as_finite_floats(table.values if isinstance(table, Draws) else x, name)
    if rows.ndim == 1:
        rows = rows[:, None]
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"{name} has shape {rows.shape}; reshape it to (n,) or (n, d), "
            "a row for each point."
        )
    if len(rows) < min_rows:
        raise ValueError(
            f"{name} has too few rows ({len(rows)}); pass at least {min_rows}."
        )
    return rows


def as_matching_rows(
    x: ArrayLike,
    name: str,
    n_columns: int,
    names: Array | None,
    min_rows: int = MIN_ROWS,
) -> Array:
    """Return rows with the same columns as the sample from p."""
    rows = as_rows(x, name, min_rows)
    if rows.shape[1] != n_columns:
        raise ValueError(
            f"{name} has {rows.shape[1]} columns but the sample from p has "
            f"{n_columns}; pass the same columns, with shape (n, {n_columns})."
        )
    own_names = column_names(x)
    if names is not None and own_names is not None and list(own_names) != list(names):
        raise ValueError(
            f"{name} has the columns {list(own_names)}; select {list(names)}, "
            "in that order."
        )
    return rows


def column_names(x: Any) -> Array | None:
    table = _table(x)
    columns = list(getattr(x, "columns", []))
    if isinstance(table, Draws) and table.names != default_names(len(table.names)):
        columns = list(table.names)
    if columns and all(isinstance(name, str) for name in columns):
        return np.array(columns, dtype=object)
    return None


def _table(x: Any) -> Any:
    return x.draws if is_result(x) else x


def _as_values(
    target: ArrayLike | Callable[[Array], ArrayLike], x: Any, rows: Array
) -> Array:
    """Return q at the `rows` of `x`.

    A callable gets them all, as a vector if `x` is one.
    """
    points = read_only(rows[:, 0] if np.ndim(x) == 1 else rows)
    given = target(points) if callable(target) else in_order_of(x, target)
    values = _as_finite_floats(given, "target_values")
    if values.shape not in {(len(rows),), (len(rows), 1)}:
        raise ValueError(
            f"target_values has shape {values.shape}; give one value for each of the "
            f"{len(rows)} rows. A callable is called once, with all the rows."
        )
    return values.ravel()


def _as_finite_floats(x: ArrayLike, name: str) -> Array:
    if issparse(x):
        raise TypeError(f"{name} is sparse; convert it with .toarray().")
    if np.ma.is_masked(x):
        raise ValueError(f"{name} has masked entries; drop or fill those rows.")
    try:
        array = np.asarray(x)
        floats = None if np.iscomplexobj(array) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers, or come from as_draws "
            f"({error})."
        ) from error
    if floats is None:
        raise TypeError(
            f"{name} is complex; pass its real and imaginary parts separately."
        )
    if not np.isfinite(floats).all():
        rows = np.nonzero(~np.isfinite(np.atleast_1d(floats)))[0]
        raise ValueError(
            f"{name} has {len(rows)} NaN or infinite entries, first in row {rows[0]}; "
            "drop or fill those rows."
        )
    return floats

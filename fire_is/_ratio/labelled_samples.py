"""What a frame or `Draws` holds beside its numbers: weights, chains and row labels."""

from typing import Any

import numpy as np

from fire_is._inputs import Draws, as_draws
from fire_is._inputs.align import align_rows
from fire_is._inputs.by_label import split_labels
from fire_is._inputs.column_names import is_weight_name
from fire_is._inputs.notices import warn
from fire_is._inputs.row_labels import with_labels
from fire_is._inputs.sources.results import is_result
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import stratified_indices

# With more repeats of a row on average, the rows are resampled to save time.
_MOST_REPEATS = 20


def unwrapped(x: Any) -> Any:
    """Return a result as the weighted draws that it holds, and anything else as
    it is.
    """
    return as_draws(x) if is_result(x) else x


def rows_to_fit(x: Any, name: str) -> Array | slice:
    """Return the rows that make an unweighted sample of `x`, chain after chain.

    Rows may repeat, which every method discounts.
    """
    if isinstance(x, Draws):
        order = np.lexsort((x.step, x.chain))
        return order if x.weights is None else order[_resampled(x.weights[order])]
    _warn_of_weight_columns(x, name)
    weights = weights_of(x)
    return slice(None) if weights is None else _resampled(weights)


def weights_of(x: Any) -> Array | None:
    """Return the weights of `Draws`, or those that anesthetic keeps in a
    frame's index.
    """
    if isinstance(x, Draws):
        return x.weights
    index: Any = getattr(x, "index", None)
    levels = [level for level in getattr(index, "names", ()) if is_weight_name(level)]
    if not levels:
        return None
    import pandas

    bare = pandas.DataFrame({"x": 0.0}, index=index.get_level_values(levels[0]))
    return as_draws(bare).weights


def in_order_of(x: Any, values: Any) -> Any:
    """Return `values` matched to the rows of `x` by their labels, if both have any."""
    if isinstance(x, Draws):
        return align_rows(values, x, "target_values", scalar=True)
    levels = split_labels(x)[1]
    if not levels or not split_labels(values)[1]:
        return values
    n = len(x)
    chain = np.zeros(n, int)
    labels = with_labels({}, levels)
    labelled = Draws(np.empty((n, 0)), (), chain, np.arange(n), provenance=labels)
    return align_rows(values, labelled, "target_values", scalar=True)


def _resampled(weights: Array) -> Array:
    n = len(weights)
    if np.ptp(weights) == 0:
        return np.arange(n)
    if (weights == np.round(weights)).all() and weights.mean() <= _MOST_REPEATS:
        return np.repeat(np.arange(n), weights.astype(int))
    return stratified_indices(weights, n, np.random.default_rng(0))


def _warn_of_weight_columns(x: Any, name: str) -> None:
    for heading in filter(is_weight_name, getattr(x, "columns", ())):
        warn(
            f"Column {heading!r} of {name} is taken as a coordinate. If it holds the "
            "rows' weights, pass fire_is.as_draws(frame, weights=...), or "
            "log_weights=; if it is a coordinate, rename it."
        )

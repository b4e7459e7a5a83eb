"""Draws from named columns: data frames, structured arrays, dicts and plain text tables."""

import re
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from fire_is._inputs.columns import check_distinct, default_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import check_size, real_array, whole_numbers
from fire_is._inputs.rows import steps_within
from fire_is._numerics.arrays import Array

# Columns that describe the sampling and not the model, in lower case; of several, the first named is used.
CHAIN_COLUMNS = ("chain", "walker", ".chain", "chain__")
STEP_COLUMNS = ("draw", "step", "iteration", "iter", ".iteration", ".draw", "iter__", "draw__")
LOG_PROB_COLUMNS = ("lp__", "lp", "log_prob", "logprob", "lnprob", "log_posterior", "logpost")
WEIGHT_COLUMNS = ("weight", "weights", "log_weight", "log_weights", ".log_weight", "multiplicity")
SAVED_INDEX = re.compile(r"|Unnamed: 0|index")


def frame_columns(frame: Any) -> dict[str, Any]:
    """The columns of a data frame, and the levels of its index that count chains or steps."""
    labels = list(frame.columns)
    names = default_names(len(labels)) if labels == list(range(len(labels))) else [str(label) for label in labels]
    check_distinct(names)
    columns = {name: frame[label] for name, label in zip(names, labels, strict=True)}
    for level in getattr(getattr(frame, "index", None), "names", ()):
        if str(level).lower() in CHAIN_COLUMNS + STEP_COLUMNS and level not in columns:
            columns[level] = frame.index.get_level_values(level)
    return columns


def from_columns(columns: Mapping[str, Any], chosen: Collection[Any] | None, weights: Any) -> Draws:
    """Sort columns into parameters and bookkeeping. Those `chosen` by the user are always parameters."""
    n = _common_length(columns)
    check_size(n, len(columns))
    rest = dict(columns)

    def take(titles: tuple[str, ...], counters_only: bool = False) -> list[Any]:
        found = [name for title in titles for name in rest if name.lower() == title and name not in (chosen or ())]
        return [rest.pop(name) for name in found if not counters_only or _is_counter(rest[name])]

    chains, times, log_probs = take(CHAIN_COLUMNS), take(STEP_COLUMNS, counters_only=True), take(LOG_PROB_COLUMNS)
    chain = _chain_numbers(chains[0]) if chains else np.zeros(n, dtype=np.intp)
    time = np.asarray(times[0], dtype=np.float64) if times else None
    if time is not None and not chains:
        chain = _chains_from_repeats(time)
    parameters, derived = {}, {}
    for name, entries in rest.items():
        try:
            numbers = real_array(entries, name)
        except TypeError:
            if chosen is None:
                raise TypeError(
                    f"Column {name!r} is not numeric: it starts with {str(np.asarray(entries)[0])!r:.40}. "
                    "Convert it to real numbers, or leave it out by listing the parameters in params=."
                ) from None
            continue
        is_weight = isinstance(weights, str) and name == weights
        is_bookkeeping = name.endswith("__") or (SAVED_INDEX.fullmatch(name) and whole_numbers(numbers))
        if is_weight or (is_bookkeeping and name not in (chosen or ())):
            derived[name] = numbers.astype(np.float64)
        else:
            parameters[name] = numbers
    if not parameters:
        raise ValueError(f"None of the columns {list(columns)} is a parameter. Name the parameters in params=.")
    if weights is None and chosen is None:
        _warn_of_unused_weights(parameters)
    return Draws(
        values=np.stack(list(parameters.values()), axis=1, dtype=np.float64),
        names=tuple(parameters),
        chain=chain,
        step=steps_within(chain, time) if chains or times else np.arange(n),
        log_prob=real_array(log_probs[0], "The stored log densities").astype(np.float64) if log_probs else None,
        derived=derived,
    )


def _common_length(columns: Mapping[str, Any]) -> int:
    shapes = {name: np.shape(entries) for name, entries in columns.items()}
    first = next(iter(shapes.values()), (0,))
    for name, shape in shapes.items():
        if len(shape) != 1 or shape != first:
            raise ValueError(
                f"Column {name!r} has shape {shape}, but columns must be 1-D and equally long. "
                "For variables of shape (chain, draw, ...), pass them through arviz.from_dict."
            )
    if first == (0,):
        raise ValueError("The table of draws is empty. Run the sampler first, or select more rows.")
    return first[0]


def _is_counter(entries: Any) -> bool:
    array = np.asarray(entries)
    return array.dtype.kind in "iu" or (array.dtype.kind == "f" and whole_numbers(array))


def _chain_numbers(labels: Any) -> Array:
    array = np.asarray(labels)
    if array.dtype.kind == "f" and not whole_numbers(array):
        raise ValueError(
            "The chain column holds missing or fractional values. Fill them in, or list it in params= "
            "if it is a parameter."
        )
    return np.unique(array.astype(str) if array.dtype == object else array, return_inverse=True)[1]


def _chains_from_repeats(time: Array) -> Array:
    """With steps but no chain column, the k-th row to show a step belongs to chain k."""
    return steps_within(np.unique(time, return_inverse=True)[1])


def _warn_of_unused_weights(names: Collection[str]) -> None:
    for name in names:
        if name.lower() in WEIGHT_COLUMNS:
            how = "its exponential as weights=" if "log" in name.lower() else f"weights={name!r}"
            warn(
                f"Column {name!r} is taken as a parameter. If it holds the draws' weights, pass {how}; "
                "if it is a parameter, list the parameters in params=."
            )

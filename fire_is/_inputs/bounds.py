"""The box that the parameters live in."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import name_index
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.optional import is_instance
from fire_is._numerics.arrays import Array, read_only
from fire_is._numerics.boxes import open_box


def as_bounds(bounds: Any, draws: Draws) -> Array:
    """Return the limits of `read_bounds`, checked to hold every draw that
    has weight.
    """
    box = read_bounds(bounds, draws)
    for index in np.flatnonzero(np.isfinite(box).any(axis=1)):
        _check_inside(draws, int(index), *box[index])
    return box


def cut_to(box: Array, draws: Draws) -> Draws:
    """Return the draws, with no weight outside the (d, 2) box."""
    if np.isinf(box).all():
        return draws
    is_outside = (draws.values < box[:, 0]) | (draws.values > box[:, 1])
    if not is_outside.any():
        return draws
    earlier = 1.0 if draws.weights is None else draws.weights
    weights = np.where(is_outside.any(axis=1), 0.0, earlier)
    enough_for_covariance = len(draws.names) + 2
    if (left := np.count_nonzero(weights)) < enough_for_covariance:
        cut = np.array(draws.names)[is_outside.any(axis=0)]
        raise ValueError(
            f"The draws lie outside the bounds of {name_list(cut)}: only {left} of "
            f"{len(weights):,} are left. Check the order of the bounds, or start from "
            "draws that overlap them."
        )
    return replace(draws, weights=read_only(weights))


def read_bounds(bounds: Any, draws: Draws) -> Array:
    """Return a new (d, 2) array of limits, infinite where open.

    `bounds` is a (low, high) pair for each parameter, a lone pair in one dimension, or
    a mapping from names to pairs. Parameters that a mapping leaves out, or all if
    `bounds` is None, keep the limits that the draws declare.
    """
    names = draws.names
    if draws.bounds is None:
        box = open_box(len(names))
    else:
        box = np.array(draws.bounds, np.float64)
    pairs = pairs_by_name(bounds, names)
    for position, name in enumerate(names):
        if name in pairs:
            box[position] = limits_of(pairs[name], name)
    return box


def pairs_by_name(bounds: Any, names: tuple[str, ...]) -> dict[str, Any]:
    if bounds is None:
        return {}
    if is_instance(bounds, "pandas", "DataFrame", "Series"):
        bounds = _by_label(bounds, names)
    if isinstance(bounds, Mapping):
        return _for_each_element(bounds, names)
    # This is scipy.optimize.Bounds.
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        bounds = np.column_stack([bounds.lb, bounds.ub])
    if isinstance(bounds, str) or not np.iterable(bounds):
        raise TypeError(
            "bounds must be a (low, high) pair for each parameter, or a dict of them, "
            f"not {bounds!r}."
        )
    pairs = list(bounds.to_numpy() if hasattr(bounds, "to_numpy") else bounds)
    is_lone_pair = len(pairs) == 2 and not any(map(np.iterable, pairs))
    if len(names) == 1 and is_lone_pair:
        pairs = [pairs]
    if len(pairs) != len(names):
        raise ValueError(
            f"bounds has {len(pairs)} entries, but there are {len(names)} parameters "
            f"({name_list(names)}). Give a (low, high) pair for each, with None where "
            "it is open."
        )
    return dict(zip(names, pairs, strict=True))


def _for_each_element(bounds: Mapping, names: tuple[str, ...]) -> dict[str, Any]:
    """Give a vector's pair to each of its elements that has none of its own."""
    index = name_index(names)
    columns = {key: index.get(str(key), []) for key in bounds}
    if unknown := [key for key in columns if not columns[key]]:
        raise ValueError(
            f"bounds names {unknown[0]!r}, which is not a parameter. Choose from: "
            f"{name_list(names)}."
        )
    vectors_first = sorted(columns, key=lambda key: columns[key] == [key])
    return {name: bounds[key] for key in vectors_first for name in columns[key]}


def _by_label(table: Any, names: tuple[str, ...]) -> Any:
    """Return the table as a dict, if its rows or columns bear the names
    of parameters.
    """
    index = name_index(names)
    for arranged in (table, table.T):
        if any(label in index for label in arranged.index):
            return dict(zip(arranged.index, arranged.to_numpy(), strict=True))
    return table


def limits_of(pair: Any, name: str) -> tuple[float, float]:
    if pair is None:
        return -np.inf, np.inf
    try:
        low, high = pair
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(
            f"The bounds of {name!r} are {pair!r}. Give a (low, high) pair of numbers "
            "for each parameter, with None where it is open."
        ) from None
    if not low < high:
        raise ValueError(
            f"The bounds of {name!r} are ({low}, {high}). low must be below high; use "
            "None where open."
        )
    return low, high


def _check_inside(draws: Draws, index: int, low: float, high: float) -> None:
    entries = draws.values[:, index]
    outside = (entries < low) | (entries > high)
    if draws.weights is not None:
        outside &= draws.weights > 0
    if outside.any():
        row = int(outside.argmax())
        raise ValueError(
            f"The draw at row {row}, column {index} ({draws.names[index]!r}) is "
            f"{entries[row]}, outside the bounds ({low}, {high}); {outside.sum()} of "
            f"{len(entries)} draws are. Pass the right limits as bounds."
        )

"""What the pictures share: colours, axes, and the choice and range of columns."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws, as_draws
from fire_is._inputs.columns import column
from fire_is._inputs.draws import name_list
from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array
from fire_is._outputs.by_variable import first_elements
from fire_is._results.derived import column_names
from fire_is._results.sample import WeightedSample

BEFORE = "#8c8c8c"
AFTER = "#d55e00"
WARNING = "#b00020"
# Histograms: what came before is a filled ground, and the result a line over it.
GROUND = {"fill": True, "color": BEFORE, "alpha": 0.4}
LINE = {"color": AFTER, "linewidth": 1.6}

TAIL_SHARE = 0.001  # of the mass may lie beyond each end of an axis
MARGIN_OF_CONSTANT = 0.05  # of its value, so that a constant's axis has a length


def check_result(result: Any) -> None:
    if not isinstance(result, WeightedSample):
        raise TypeError(
            "Plots take the result of fire_is.reweight, correct or sample, not "
            f"{type(result).__name__}."
        )


def chosen_columns(
    result: WeightedSample, params: Any, most: int, derived: Mapping[str, Array]
) -> Draws:
    """Return draws whose parameters are the `params`, and then any other `derived`."""
    draws, room = result.draws, most - len(derived)
    if params is None and len(draws.names) > room:
        shown = first_elements(draws.names, room)
        params = shown if len(shown) <= room else None
    kept = {
        name: values
        for name, values in draws.derived.items()
        if derived.keys().isdisjoint(column_names(name, values.shape[1:]))
    }
    draws = replace(draws, derived={**kept, **derived})
    draws = draws if params is None else as_draws(draws, params=params)
    if others := [name for name in derived if name not in draws.names]:
        draws = as_draws(draws, params=[*draws.names, *others])
    if len(draws.names) > most:
        raise ValueError(
            f"This plot has room for {most} parameters, not {len(draws.names)}. "
            f"Choose some with params=, from: {name_list(draws.names)}."
        )
    return replace(draws, labels={**result.source.labels, **draws.labels})


def earlier_weights(draws: Draws) -> Array:
    """The weights that the draws came with, summing to 1."""
    earlier = np.ones(len(draws.values)) if draws.weights is None else draws.weights
    return earlier / earlier.sum()


def has_new_points(result: WeightedSample) -> bool:
    """Whether the result's rows are others than its source's, as after `correct`."""
    return result.source is not result.draws


def source_column(result: WeightedSample, name: str) -> Array | None:
    """None if the source has no such numbers, as for a blob of the target's."""
    source = result.source
    if name not in source.names and name not in source.derived:
        return None
    entries = column(source, name)
    return entries if entries.ndim == 1 and np.isfinite(entries).all() else None


def span(entries: Array, *weightings: Array) -> tuple[float, float]:
    """An interval of the (n,) entries with nearly all the mass of each weighting."""
    order = np.argsort(entries)
    ends = [
        np.searchsorted(np.cumsum(weights[order]), [TAIL_SHARE, 1 - TAIL_SHARE])
        for weights in weightings
    ]
    low = float(entries[order[np.min(ends)]])
    high = float(entries[order[np.max(ends)]])
    if low < high:
        return low, high
    margin = MARGIN_OF_CONSTANT * (abs(low) or 1)
    return low - margin, high + margin


def make_axes(axes: Any, shape: tuple[int, ...], size: tuple[float, float]) -> Array:
    """The caller's axes in this shape, or those of a new figure of `size` inches."""
    pyplot = require("matplotlib.pyplot", "Plotting")
    if axes is None:
        rows, columns = (1, 1, *shape)[-2:]
        axes = pyplot.subplots(rows, columns, figsize=size, layout="constrained")[1]
    given = np.asarray(axes, dtype=object)
    are_axes = all(isinstance(ax, pyplot.Axes) for ax in given.flat)
    if given.size != math.prod(shape) or not are_axes:
        raise ValueError(
            f"This plot needs {math.prod(shape)} matplotlib Axes, and was given "
            f"{given.size} objects."
        )
    return given.reshape(shape)


def mark_if_unreliable(result: WeightedSample, ax: Any, compare: Any = None) -> None:
    """A picture travels without the warning that came with its result."""
    is_doubtful = isinstance(compare, WeightedSample) and compare.diagnostics.reasons
    if is_doubtful or not result.diagnostics.reliable:
        ax.set_title(
            "Grey is not reliable" if result.diagnostics.reliable else "Not reliable",
            loc="right",
            color=WARNING,
            fontweight="bold",
            fontsize="medium",
        )

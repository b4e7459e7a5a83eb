"""Lining up values that were recorded at the draws with the draws' rows."""

import math
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array


def align_rows(recorded: Any, draws: Draws, what: str, *, scalar: bool) -> Array:
    """A new float64 array with a row for each draw: (n,) if `scalar`, else (n, ...).

    `recorded` is flat or shaped like the source's leading axes, from before or after `discard` and `thin`.
    """
    n = len(draws.values)
    recorded, labelled = _in_axis_order(recorded, draws)
    array = real_array(recorded, what)
    grid = tuple(draws.grid_shape or ())

    def leads_with(shape: tuple[int, ...]) -> bool:
        rest = array.shape[len(shape) :]
        return bool(shape) and array.shape[: len(shape)] == shape and (not scalar or rest in ((), (1,)))

    def flattened(source: Array, n_axes: int) -> Array:
        rest = () if scalar else source.shape[n_axes:]
        return np.array(source, dtype=np.float64, order="C").reshape(math.prod(source.shape[:n_axes]), *rest)

    if leads_with(grid):
        return flattened(array, 2)
    if not labelled and leads_with((n,)):
        return flattened(array, 1)
    if draws.source_shape is not None:
        for shape in (tuple(draws.source_shape), (math.prod(draws.source_shape),)):
            if leads_with(shape) and (len(shape) == 2 or not labelled):
                return flattened(array, len(shape))[draws.source_rows]
    if not labelled and leads_with(grid[::-1]):
        return flattened(array.swapaxes(0, 1), 2)
    if labelled and not grid:
        by_chain = (int(draws.chain.max()) + 1, int(draws.step.max()) + 1)
        if math.prod(by_chain) == n and leads_with(by_chain):
            return flattened(array[draws.chain, draws.step], 1)
    expected = f"({n},)" + (f" or {grid}" if grid else "") + ("" if scalar else ", with any further axes last")
    raise ValueError(
        f"{what} has shape {array.shape}, but there are {n} draws. Give one value for each draw, in shape {expected}."
    )


def _in_axis_order(recorded: Any, draws: Draws) -> tuple[Any, bool]:
    """Put an xarray's sample axes first, by their names; and say whether those are chain and draw."""
    dims = getattr(recorded, "dims", ())
    if not hasattr(recorded, "transpose"):
        return recorded, False
    if "chain" in dims and "draw" in dims:
        return recorded.transpose(*(("draw", "chain") if draws.chain_axis else ("chain", "draw")), ...), True
    return (recorded.transpose("sample", ...) if "sample" in dims else recorded), False

"""Draws from arrays and lists."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size, real_array
from fire_is._inputs.row_places import grid_fields, stacked_fields
from fire_is._inputs.thinning import Thinning, as_slice, thin_rows
from fire_is._numerics.arrays import Array


def from_array(source: Any, thinning: Thinning, chain_axis: int | None) -> Draws:
    if _is_list_of_chains(source):
        check_table_size(sum(map(len, source)) // thinning.thin, source[0].shape[1])
        if len({chain.shape for chain in source}) > 1:
            return thin_rows(_from_unequal_chains(source, chain_axis), thinning)
    array = real_array(source, "The draws")
    if not 1 <= array.ndim <= 3:
        raise ValueError(
            f"The draws have shape {array.shape}. Give an array of shape (n,), (n, d), "
            "(step, walker, d) or (chain, draw, d)."
        )
    if array.size == 0:
        raise ValueError(
            f"The draws are empty (shape {array.shape}). Run the sampler first, or "
            "discard fewer steps."
        )
    if array.ndim == 3:
        if chain_axis is None:
            chain_axis = 0 if array.shape[0] < array.shape[1] else 1
        return _from_grid(array, thinning, chain_axis)
    if chain_axis is not None:
        raise ValueError(
            f"chain_axis needs a 3-D array, but the draws have shape {array.shape}. "
            "For several chains of one parameter, pass draws[..., None]."
        )
    table = array[:, None] if array.ndim == 1 else array
    draws = _from_grid(table[None], thinning, chain_axis=0)
    source_shape = None if draws.source_shape is None else (len(array),)
    return replace(draws, grid_shape=None, source_shape=source_shape)


def _from_grid(array: Any, thinning: Thinning, chain_axis: int) -> Draws:
    steps = thinning.some_steps(array.shape[1 - chain_axis])
    kept = array[as_slice(steps)] if chain_axis else array[:, as_slice(steps)]
    check_table_size(kept.shape[0] * kept.shape[1], kept.shape[2])
    values = np.array(kept, dtype=np.float64, order="C").reshape(-1, array.shape[2])
    placed = grid_fields(array.shape[chain_axis], steps, chain_axis)
    return _unnamed(values, placed)


def _unnamed(values: Array, placed: dict[str, Any]) -> Draws:
    names = default_names(values.shape[1])
    return Draws(values, names, provenance={"bare_array": True}, **placed)


def _is_list_of_chains(source: Any) -> bool:
    return (
        isinstance(source, list | tuple)
        and len(source) > 0
        and all(getattr(c, "ndim", 0) == 2 for c in source)
    )


def _from_unequal_chains(source: Any, chain_axis: int | None) -> Draws:
    chains = [real_array(chain, "The draws") for chain in source]
    widths = {chain.shape[1] for chain in chains}
    if len(widths) > 1 or chain_axis == 1 or not all(chain.size for chain in chains):
        raise ValueError(
            f"The chains have shapes {[chain.shape for chain in chains]}. Each must be "
            "a non-empty (steps, d) array with the same d, and chain_axis must be left "
            "out."
        )
    values = np.ascontiguousarray(np.concatenate(chains, dtype=np.float64))
    placed = stacked_fields([len(chain) for chain in chains])
    return _unnamed(values, placed)

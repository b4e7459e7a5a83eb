"""Draws from a dict of arrays, such as NumPyro's `get_samples` returns."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import array_record, check_distinct, whole_types
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size
from fire_is._inputs.optional import is_instance
from fire_is._inputs.provenance import noting
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import grid_fields
from fire_is._inputs.sources.frames import from_frame
from fire_is._inputs.sources.labelled import from_labelled
from fire_is._inputs.sources.tables import from_columns
from fire_is._inputs.thinning import thin_rows

# A first axis up to this long counts chains sooner than draws, if the second is longer.
MOST_CHAINS = 64


def from_mapping(source: Mapping[Any, Any], request: Request) -> Draws:
    variables = {str(name): entries for name, entries in source.items()}
    if (joined := _joined_by_label(variables, request)) is not None:
        return joined
    shapes = {name: np.shape(entries) for name, entries in variables.items()}
    chain_axis = request.chain_axis
    if chain_axis is None:
        chain_axis = _guess_chain_axis(shapes)
    n_axes = 1 if chain_axis is None else 2
    leading = next(iter(shapes.values()), (0,))[:n_axes]
    for name, shape in shapes.items():
        if len(shape) < n_axes or shape[:n_axes] != leading:
            raise ValueError(
                f"Column {name!r} has shape {shape}, but columns must be equally long: "
                "every array must start with the same number of draws, or with the "
                "same numbers of chains and draws."
            )
    width = sum(math.prod(shape[n_axes:]) for shape in shapes.values())
    check_table_size(math.prod(leading) // request.thinning.thin, width)
    columns, records = split_variables(variables, n_axes)
    draws = from_columns(columns, request)
    draws = replace(draws, variables={**draws.variables, **records})
    draws = noting(draws, **whole_types(variables))
    if chain_axis is not None:
        steps = range(leading[1 - chain_axis])
        draws = replace(draws, **grid_fields(leading[chain_axis], steps, chain_axis))
    return thin_rows(draws, request.thinning)


def split_variables(
    variables: Mapping[str, Any], n_axes: int
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return a flat column for each element of each array, and their `Draws.variables`.

    The first `n_axes` axes of each array count the draws.
    """
    columns: list[tuple[str, Any]] = []
    records = {}
    for name, entries in variables.items():
        shape = np.shape(entries)[n_axes:]
        if not shape:
            flat = entries if n_axes == 1 else np.asarray(entries).ravel()
            columns.append((name, flat))
        elif 0 not in shape:
            records[name] = array_record(name, shape)
            elements = records[name]["columns"]
            table = np.asanyarray(entries).reshape(-1, len(elements))
            columns += zip(elements, table.T, strict=True)
    check_distinct(name for name, _ in columns)
    return dict(columns), records


def _guess_chain_axis(shapes: Mapping[str, tuple[int, ...]]) -> int | None:
    """Return 0 if the arrays are (chain, draw, ...), and None if they are
    (draw, ...).
    """
    leading = {shape[:2] for shape in shapes.values()}
    if len(leading) != 1 or len(shape := leading.pop()) < 2 or shape[0] >= shape[1]:
        return None
    if shape[0] > MOST_CHAINS:
        raise ValueError(
            f"The arrays all start with the shape {shape}, which could be (chain, "
            "draw) or (draw, element). For the first pass chain_axis=0; for the "
            "second, give each array a leading axis with [None]."
        )
    return 0


def _joined_by_label(variables: dict[str, Any], request: Request) -> Draws | None:
    """Join labelled entries by their own libraries, as they may differ in
    their order.
    """
    entries = list(variables.values())
    if entries and all(is_instance(entry, "xarray", "DataArray") for entry in entries):
        import xarray

        aligned = xarray.align(*entries, join="outer")
        dataset = xarray.Dataset(dict(zip(variables, aligned, strict=True)))
        if "draw" in dataset.dims or "sample" in dataset.dims:
            return from_labelled(dataset, request)
        arrays = {name: array.values for name, array in dataset.data_vars.items()}
        return from_mapping(arrays, request)
    series = [entry for entry in entries if is_instance(entry, "pandas", "Series")]
    if not series:
        return None
    import pandas

    share_index = all(entry.index.equals(series[0].index) for entry in series)
    if len(series) < len(entries) and not share_index:
        raise ValueError(
            "The Series in this dict differ in their index, and its other entries have "
            "none. Align them."
        )
    return from_frame(pandas.DataFrame(variables), request)

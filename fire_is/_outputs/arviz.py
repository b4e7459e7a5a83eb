"""A result as ArviZ data.

ArviZ has no notion of weights, so the posterior is a resample.
"""

from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from fire_is._inputs.array_variables import whole_variables
from fire_is._inputs.axis_labels import label_order, restored
from fire_is._inputs.columns import Axis, axes_of
from fire_is._inputs.draws import Draws
from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array

CHAINS_OF_CASE = 4  # A case's resample is cut into so many, as ArviZ's R-hat expects.


def to_arviz(
    draws: Draws, weights: Array, source: Draws, reasons: Sequence[str], rng: Any
) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    The groups `posterior` and `derived` hold an equally weighted resample, the same on
    every call unless `rng` is given. `original_draws` and `importance_weights` hold
    what it was made from: `draws`, and their (n,) `weights`. If `source` is not
    `draws`, as after `correct`, it goes into `source_draws`. `reasons` say why the
    weights are unreliable.
    """
    parameters = dict(zip(draws.names, draws.values.T, strict=True))
    offset = 0.5 if rng is None else np.random.default_rng(rng).random()
    resampled = _resampled_rows(
        draws, weights, offset, int(draws.chain.max()) + 1, len(weights)
    )
    original = _original_rows(draws)
    weight_columns = {"weight": weights}
    if draws.weights is not None:
        weight_columns["earlier_weight"] = draws.weights

    groups = {"posterior": _dataset(parameters, draws, resampled)}
    groups["posterior"].attrs.update(
        inference_library="fire_is",
        reliable=int(not reasons),
        reasons=" ".join(reasons),
    )
    if draws.derived:
        groups["derived"] = _dataset(dict(draws.derived), draws, resampled)
    groups["original_draws"] = _dataset(parameters, draws, original)
    groups["importance_weights"] = _dataset(weight_columns, draws, original)
    if source is not draws:
        columns = dict(zip(source.names, source.values.T, strict=True))
        groups["source_draws"] = _dataset(columns, source, _original_rows(source))
    return _with_groups(groups)


def cases_to_arviz(
    cases: Mapping[Any, tuple[Draws, Array]], reliable: Sequence[bool], rng: Any
) -> Any:
    """Resample each case's weighted draws, and stack them along a dimension "case".

    The variables are those that have one shape in all the cases.
    """
    xarray, generator = require("xarray", "to_arviz"), np.random.default_rng(rng)
    size = min(len(weights) for _, weights in cases.values())
    datasets = []
    for draws, weights in cases.values():
        offset = 0.5 if rng is None else generator.random()
        rows = _resampled_rows(draws, weights, offset, min(CHAINS_OF_CASE, size), size)
        columns = dict(zip(draws.names, draws.values.T, strict=True))
        datasets.append(_dataset(columns, draws, rows))
    shared = [
        name
        for name, first in datasets[0].items()
        if all(name in own and own[name].shape == first.shape for own in datasets)
    ]
    dim, labels = "case", list(cases)
    while dim in datasets[0].variables:
        dim += "_"
    kinds = set(map(type, labels))
    if len(kinds) > 1 or isinstance(labels[0], tuple):
        labels = list(map(str, labels))  # xarray would split tuples.
    posterior = xarray.concat([own[shared] for own in datasets], dim, join="outer")
    posterior = posterior.assign_coords({dim: labels}).transpose("chain", "draw", ...)
    posterior.attrs.update(
        inference_library="fire_is",
        reliable=int(all(reliable)),
        reliable_cases=list(map(int, reliable)),
    )
    return _with_groups({"posterior": posterior})


def _with_groups(groups: dict[str, Any]) -> Any:
    if version("arviz").startswith("0."):
        return require("arviz", "to_arviz").InferenceData(**groups)
    return require("xarray", "to_arviz").DataTree.from_dict(groups)


def _resampled_rows(
    draws: Draws, weights: Array, offset: float, n_chains: int, size: int
) -> Array:
    """About `size` row numbers in shape (chain, draw), by systematic resampling.

    `offset`, between 0 and 1, is the scheme's one uniform number. See Douc, Cappé and
    Moulines, https://arxiv.org/abs/cs/0507025.
    """
    size = size // n_chains * n_chains
    # Sweeping in the order of a parameter lowers the noise, and cannot fall in step
    # with a pattern in the rows.
    sweep = np.argsort(draws.values[:, 0], kind="stable")
    cumulative = np.cumsum(weights[sweep])
    copies_so_far = np.floor(cumulative / cumulative[-1] * size + offset)
    counts = np.empty(len(weights), dtype=np.intp)
    counts[sweep] = np.diff(np.minimum(copies_so_far, size), prepend=0)
    # In time order, copies lie side by side, so ArviZ's effective sample size does not
    # take them for new draws.
    in_time = np.lexsort((draws.step, draws.chain))
    return np.repeat(in_time, counts[in_time]).reshape(n_chains, -1)


def _original_rows(draws: Draws) -> Array:
    """Every row number, in shape (chain, draw); flat if the chains differ in length."""
    lengths = np.bincount(draws.chain)
    if lengths.min() < lengths.max():
        return np.arange(len(draws.chain))
    return np.lexsort((draws.step, draws.chain)).reshape(len(lengths), -1)


def _dataset(columns: dict[str, Array], draws: Draws, rows: Array) -> Any:
    """The `rows` of `columns`, as an xarray Dataset.

    An array-valued variable is put back together if all its elements are here.
    """
    if rows.ndim == 2:
        dims = ["chain", "draw"]
        coords: dict[str, Any] = {
            "chain": np.arange(rows.shape[0]),
            "draw": np.arange(rows.shape[1]),
        }
    else:
        dims = ["sample"]
        coords = {
            "chain": ("sample", draws.chain[rows]),
            "draw": ("sample", draws.step[rows]),
        }
    records = _spelt_records(list(columns), draws) | dict(draws.variables)
    owner = {
        element: name
        for name, record in records.items()
        if name not in columns and columns.keys() >= set(record["columns"])
        for element in record["columns"]
    }
    # The first variable to use a dimension sets its labels, and a model's come first.
    shared = {
        axis[0]: axis
        for record in reversed(list(records.values()))
        for axis in axes_of(record.get("declared", record))
    }
    variables = {}
    for name in dict.fromkeys(owner.get(name, name) for name in columns):
        if name in columns:
            values = columns[name][rows]
            own_dims = [
                f"{_legal(name)}_dim_{axis}" for axis in range(values.ndim - rows.ndim)
            ]
        else:
            record = records[name].get("declared", records[name])
            elements = [columns[element][rows] for element in record["columns"]]
            shape = (*rows.shape, *map(len, record["coords"]))
            values = np.stack(elements, axis=-1).reshape(shape)
            own_dims = []
            for axis, own in enumerate(axes_of(record), start=rows.ndim):
                dim, order = _shared_axis(own, shared)
                own_dims.append(dim)
                values = values if order is None else values.take(order, axis)
                coords[dim] = restored(*shared[dim][1:])
        dtype = draws.provenance.get("types", {}).get(name)
        variables[name] = (dims + own_dims, _as_type(values, dtype))
    data: dict[str, Any] = {}
    for name, variable in variables.items():
        key = _legal(name)
        while key in {*dims, *coords, *data} or (key != name and key in variables):
            key += "_"
        data[key] = variable
    return require("xarray", "to_arviz").Dataset(data, coords=coords)


def _spelt_records(names: list[str], draws: Draws) -> dict[str, Any]:
    """Return entries as of `Draws.variables`, for the arrays that names spell out."""
    flat = [name for name in names if np.ndim(draws.derived.get(name, 0)) <= 1]
    return {
        name: {
            "dims": [f"{_legal(name)}_dim_{axis}" for axis in range(len(array.axes))],
            "coords": [labels for _, labels, _ in array.axes],
            "columns": array.elements,
        }
        for name, array in whole_variables(flat, draws.variables).items()
        if array.is_spelt
    }


def _shared_axis(own: Axis, shared: dict[str, Axis]) -> tuple[str, list[int] | None]:
    """The dimension that has these labels, and their order along it, if it differs.

    A dimension has one set of labels, so other labels add a new one to `shared`.
    """
    dim, labels, kind = own
    while (taken := shared.setdefault(dim, own))[1] != labels:
        if order := label_order(labels, taken[1], (kind, taken[2])):
            return dim, order
        dim += "_"
    return dim, None


def _as_type(values: Array, dtype: str | None) -> Array:
    """A model indexes with its integers, so they go back as such if nothing is lost."""
    if dtype is None:
        return values
    with np.errstate(invalid="ignore"):
        typed = values.astype(dtype)
    return typed if np.array_equal(typed, values) else values


def _legal(name: str) -> str:
    """In a DataTree or a netCDF file, a slash would start a group."""
    return name.replace("/", "_")

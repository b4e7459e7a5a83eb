"""Draws from ArviZ's InferenceData, and xarray's DataTree, Dataset and DataArray."""

import itertools
import math
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.numbers import check_size, real_array
from fire_is._inputs.rows import Thinning, as_slice, grid_fields, steps_within, thin_rows


def from_labelled(source: Any, thinning: Thinning) -> Draws:
    posterior, sample_stats = _groups(source)
    if "draw" not in posterior.dims and "sample" in posterior.dims:
        return thin_rows(_from_stacked(posterior), thinning)
    if "draw" not in posterior.dims:
        raise ValueError(
            f"The draws have dimensions {tuple(posterior.dims)}. Rename those that count samples to 'chain' and 'draw'."
        )
    lp = _stored_lp(sample_stats, posterior)
    if "chain" not in posterior.dims:
        posterior, lp = posterior.expand_dims("chain"), None if lp is None else lp.expand_dims("chain")
    if posterior.sizes["chain"] * posterior.sizes["draw"] == 0:
        raise ValueError("The posterior is empty. Run the sampler first, or select more draws.")
    steps = thinning.some_steps(posterior.sizes["draw"])
    table = _table(posterior.isel(draw=as_slice(steps)), ("chain", "draw"))
    if lp is not None:
        kept = lp.isel(draw=as_slice(steps)).transpose("chain", "draw")
        table["log_prob"] = np.array(kept, dtype=np.float64, order="C").ravel()
    return Draws(**table, **grid_fields(posterior.sizes["chain"], steps, chain_axis=0))


def _groups(source: Any) -> tuple[Any, Any]:
    """The posterior and the sampler's statistics, if any, as Datasets."""
    if hasattr(source, "children"):
        groups = {name: node.to_dataset() for name, node in source.children.items()}
        if "posterior" not in groups and source.data_vars:
            return source.to_dataset(), None
    elif hasattr(source, "data_vars"):
        return source, None
    elif hasattr(source, "dims"):
        return source.to_dataset(name="x" if source.name is None else source.name), None
    else:
        groups = {name: source[name] for name in source.groups()}
    if "posterior" not in groups:
        raise ValueError(
            f"There is no posterior group (found: {name_list(groups) or 'none'}). "
            "To use another group, pass it by itself, as in as_draws(data['prior'])."
        )
    return groups["posterior"], groups.get("sample_stats")


def _stored_lp(sample_stats: Any, posterior: Any) -> Any:
    """The stored log density at the posterior's own chain and draw labels, which slicing may have changed."""
    if sample_stats is None or "lp" not in sample_stats:
        return None
    lp, dims = sample_stats["lp"], [dim for dim in ("chain", "draw") if dim in posterior.dims]
    if set(lp.dims) != set(dims):
        return None
    for dim in dims:
        if dim in lp.indexes and dim in posterior.indexes and not lp.indexes[dim].equals(posterior.indexes[dim]):
            if not (lp.indexes[dim].is_unique and posterior.indexes[dim].isin(lp.indexes[dim]).all()):
                return None
            lp = lp.sel({dim: posterior[dim].values})
    return lp if all(lp.sizes[dim] == posterior.sizes[dim] for dim in dims) else None


def _from_stacked(posterior: Any) -> Draws:
    """From one `sample` dimension, as `arviz.extract` makes."""
    n = posterior.sizes["sample"]
    labels = {name: coord.values for name, coord in posterior.coords.items() if coord.dims == ("sample",)}
    chain = np.unique(labels.get("chain", np.zeros(n)), return_inverse=True)[1]
    return Draws(**_table(posterior, ("sample",)), chain=chain, step=steps_within(chain, labels.get("draw")))


def _table(posterior: Any, sample_dims: tuple[str, ...]) -> dict[str, Any]:
    """The fields `values`, `names` and `variables`, with a column for each element of each variable."""
    arrays = {
        str(name): array.transpose(*sample_dims, ...)
        for name, array in posterior.data_vars.items()
        if set(sample_dims) <= set(array.dims)
    }
    n = math.prod(posterior.sizes[dim] for dim in sample_dims)
    size = sum(array.size for array in arrays.values())
    if size == 0:
        raise ValueError(
            f"The posterior is empty: no variable has the dimensions {sample_dims}. Run the sampler first."
        )
    check_size(size)
    values, variables = np.empty((n, size // n)), {}
    names: list[str] = []
    for name, array in arrays.items():
        dims = array.dims[len(sample_dims) :]
        coords = [_labels(array[dim]) for dim in dims]
        columns = [f"{name}[{', '.join(map(str, index))}]" for index in itertools.product(*coords)] if dims else [name]
        if dims and columns:
            variables[name] = {"dims": [str(dim) for dim in dims], "coords": coords, "columns": columns}
        block = real_array(array.values, f"The values of {name!r}")
        values[:, len(names) : len(names) + len(columns)] = block.reshape(n, len(columns))
        names += columns
    return {"values": values, "names": tuple(names), "variables": variables}


def _labels(coordinate: Any) -> list[Any]:
    """Labels that JSON can hold; positions where they repeat."""
    labels = coordinate.values
    if labels.dtype.kind == "M":
        labels = np.datetime_as_string(labels, unit="auto")
    plain = labels.tolist()
    if labels.dtype.kind not in "biufU":
        plain = [label.decode(errors="replace") if isinstance(label, bytes) else str(label) for label in plain]
    return plain if len(set(plain)) == len(plain) else list(range(len(plain)))

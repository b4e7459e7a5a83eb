"""The points that a user gives to a fitted density, by position or by name."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from fire_is._inputs.array_variables import first_of_count, whole_variables
from fire_is._inputs.columns import labelled_record
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.matching import Naming
from fire_is._inputs.numbers import real_array
from fire_is._inputs.optional import is_instance
from fire_is._inputs.row_labels import sample_level
from fire_is._inputs.sources.labelled import axis_of, posterior_of
from fire_is._numerics.arrays import Array
from fire_is._target.names import NamedPoints, with_derived


def points_of(x: Any, own: Naming) -> Array:
    """Return `x` as an array of shape (..., d), whose columns are the `own` ones."""
    if isinstance(x, Draws):
        x = NamedPoints(*with_derived(x))
    elif is_instance(x, "arviz", "InferenceData") or is_instance(
        x, "xarray", "DataTree"
    ):
        x = posterior_of(x)
    elif is_instance(x, "xarray", "DataArray") and x.name in own.arrays:
        x = {x.name: x}
    elif is_instance(x, "polars", "DataFrame") and own.found_in(Naming((*x.columns,))):
        x = {name: x[name].to_numpy() for name in x.columns}
    elif isinstance(x, np.ndarray | np.void) and x.dtype.names:
        x = {name: x[name] for name in x.dtype.names}
    if isinstance(x, Mapping) or (
        hasattr(x, "keys")
        and any(isinstance(_name(key), str) for key in list(x.keys()))
    ):
        return _by_name(x, own)
    d = len(own.names)
    given = real_array(x, "x").astype(np.float64)
    if d == 1 and (given.ndim == 0 or given.shape[-1] != 1):
        given = given[..., None]
    if given.shape[-1:] != (d,):
        raise ValueError(
            f"x must have shape (..., {d}), for {name_list(own.names)}; it has "
            f"shape {given.shape}. A mapping by name may hold other parameters too."
        )
    return given


def _name(key: Any) -> Any:
    """Return a column's name, to which anesthetic adds a label."""
    return key[0] if isinstance(key, tuple) else key


def _by_name(x: Any, own: Naming) -> Array:
    if isinstance(x, NamedPoints):
        found = own.found_in(x.naming.plus(x.fixed_names))
        columns = {name: x[theirs] for name, theirs in found.items()}
    else:
        columns = _columns_of_mapping(x, own)
    if missing := [name for name in own.names if name not in columns]:
        raise ValueError(f"x lacks {missing[0]!r}. It needs {name_list(own.names)}.")
    ordered = [columns[name] for name in own.names]
    if all(is_instance(one, "xarray", "DataArray") for one in ordered):
        import xarray

        ordered = [*xarray.broadcast(*ordered)]
    return np.stack(np.broadcast_arrays(*ordered), axis=-1, dtype=np.float64)


def _columns_of_mapping(x: Any, own: Naming) -> dict[str, Any]:
    """Return the values of those `own` columns that a mapping or a table has."""
    by_place: dict[str, Any] = {}
    theirs: dict[str, Any] = {}
    records = {}
    for key in x.keys():  # noqa: SIM118  A Series would iterate over its values.
        name = str(_name(key))
        if name not in own.arrays:
            theirs[name] = x[key]
        elif labelled := _labelled_elements(name, x[key], own):
            records[name], elements = labelled
            theirs |= zip(records[name]["columns"], elements, strict=True)
        else:
            by_place |= _elements_by_place(name, np.asarray(x[key]), own)
    found = own.found_in(Naming(tuple(theirs), records))
    return by_place | {name: theirs[found[name]] for name in found}


def _labelled_elements(
    name: str, values: Any, own: Naming
) -> tuple[dict[str, Any], list[Any]] | None:
    """Return the record and the elements of an array that has labels of its own."""
    axes = own.arrays[name].axes
    if is_instance(values, "pandas", "Series", "DataFrame") and len(axes) == 1:
        import xarray

        if is_instance(values.axes[-1], "pandas", "RangeIndex"):
            return None
        dims = ("sample", "label")[-values.ndim :]
        values = xarray.DataArray(
            values.to_numpy(), {"label": [*values.axes[-1]]}, dims
        )
    if not is_instance(values, "xarray", "DataArray"):
        return None
    dims = tuple(dim for dim, _, _ in axes)
    if not set(dims) <= set(values.dims):
        others = [d for d in values.dims if d != "sample" and not sample_level(d)]
        dims = tuple(others[-len(axes) :])
    if not dims:
        return None
    record = labelled_record(name, [axis_of(values, dim) for dim in dims])
    return record, [
        values.isel(dict(zip(dims, index, strict=True)), drop=True)
        for index in np.ndindex(*(values.sizes[dim] for dim in dims))
    ]


def _elements_by_place(name: str, values: Array, own: Naming) -> dict[str, Array]:
    """Read an array without labels as the density's own draws had that variable.

    It may be longer than theirs, unless nothing says where theirs began.
    """
    array = whole_variables(own.names, own.variables).get(name, own.arrays[name])
    shape = array.columns.shape
    is_placed = not array.is_spelt or all(
        first_of_count(labels) == 0 for _, labels, _ in array.axes
    )
    elements = {}
    if is_placed or values.shape[-len(shape) :] == shape:
        for index, column in np.ndenumerate(array.columns):
            with suppress(IndexError):
                elements[str(column)] = values[..., *index]
    return elements

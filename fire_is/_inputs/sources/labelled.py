"""Draws from ArviZ's InferenceData, and xarray's DataTree, Dataset and DataArray."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.axis_labels import POSITIONS, kept_labels
from fire_is._inputs.column_names import HAMILTONIAN_STATISTICS, is_weight_name
from fire_is._inputs.columns import Axis, array_record, labelled_record, whole_types
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import SINGLE_ROUNDING, check_table_size, real_array
from fire_is._inputs.provenance import (
    Flaw,
    describe_density,
    noting,
    without_placeholder,
)
from fire_is._inputs.recorded_priors import SAME_PRIOR, with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_labels import coordinate_levels, plain_labels, with_labels
from fire_is._inputs.row_places import grid_fields, steps_within
from fire_is._inputs.sources.density_columns import without_density_terms
from fire_is._inputs.thinning import Thinning, as_slice, thin_rows
from fire_is._numerics.arrays import Array

# The libraries that sample unconstrained parameters, by what their `inference_library`
# attribute contains.
_UNCONSTRAINED = {
    "stan": "Stan",
    "pymc": "PyMC",
    "numpyro": "NumPyro",
    "pyro": "Pyro",
    "blackjax": "BlackJAX",
    "nutpie": "nutpie",
    "turing": "Turing",
}


def from_labelled(source: Any, request: Request) -> Draws:
    posterior, groups = _groups(source)
    if "draw" in posterior.dims:
        draws = _from_grid(posterior, request.thinning)
    elif "sample" in posterior.dims:
        draws = thin_rows(_from_stacked(posterior, request.thinning), request.thinning)
    else:
        raise ValueError(
            f"The draws have dimensions {tuple(posterior.dims)}. Rename those that "
            "count samples to 'chain' and 'draw'."
        )
    draws = noting(draws, **whole_types(posterior.data_vars))
    statistics = groups.get("sample_stats")
    draws = replace(draws, derived=_columns_beside(draws, posterior, groups, request))
    draws = _with_unconstrained(draws, groups.get("unconstrained_posterior"))
    draws = with_priors(draws, _log_priors(draws, groups.get("log_prior")))
    log_prob = _recorded(statistics, _density_name(statistics), draws)
    draws = replace(draws, log_prob=log_prob)
    draws = _with_meaning(draws, posterior, statistics)
    return draws if _is_ours(posterior) else without_density_terms(draws, request)


def posterior_of(source: Any) -> Any:
    return _groups(source)[0]


def _is_ours(posterior: Any) -> bool:
    return posterior.attrs.get("inference_library") == "fire_is"


def _groups(source: Any) -> tuple[Any, dict[str, Any]]:
    """Return the posterior, and all groups by name, as Datasets."""
    if hasattr(source, "children"):
        groups = {name: node.to_dataset() for name, node in source.children.items()}
        if "posterior" not in groups and source.data_vars:
            return source.to_dataset(), {}
    elif hasattr(source, "data_vars"):
        return source, {}
    elif hasattr(source, "dims"):
        return source.to_dataset(name="x" if source.name is None else source.name), {}
    else:
        groups = {name: source[name] for name in source.groups()}
    if "posterior" not in groups:
        raise ValueError(
            f"There is no posterior group (found: {name_list(groups) or 'none'}). "
            "To use another group, pass it by itself, as in as_draws(data['prior'])."
        )
    return groups["posterior"], groups


def _from_grid(posterior: Any, thinning: Thinning) -> Draws:
    if "chain" not in posterior.dims:
        posterior = posterior.expand_dims("chain")
    n_chains = posterior.sizes["chain"]
    if n_chains * posterior.sizes["draw"] == 0:
        raise ValueError(
            "The posterior is empty. Run the sampler first, or select more draws."
        )
    steps = thinning.some_steps(posterior.sizes["draw"])
    kept = posterior.isel(draw=as_slice(steps))
    table = _table(kept, ("chain", "draw"))
    placed = grid_fields(n_chains, steps, chain_axis=0)
    positions = {"chain": placed["chain"], "draw": placed["step"]}
    levels = {
        dim: plain_labels(kept[dim])[rows]
        for dim, rows in positions.items()
        if dim in kept.coords
    }
    return Draws(**table, **placed, provenance=with_labels({}, levels))


def _from_stacked(posterior: Any, thinning: Thinning) -> Draws:
    """Read draws from one `sample` dimension, as `arviz.extract` makes."""
    table = _table(posterior, ("sample",), thinning.thin)
    levels = coordinate_levels(posterior, "sample")
    labels = levels.get("chain", np.zeros(posterior.sizes["sample"]))
    _, chain = np.unique(labels, return_inverse=True)
    step = steps_within(chain, levels.get("draw"))
    return Draws(**table, chain=chain, step=step, provenance=with_labels({}, levels))


def _recorded(group: Any, name: str, draws: Draws) -> Array | None:
    """Return the (n,) variable `name` of `group`, or None unless each draw has a
    number.

    It is matched by the posterior's labels, which slicing may have changed.
    """
    if group is None or name not in group.variables or not _is_by_draw(group[name]):
        return None
    try:
        return align_rows(group[name], draws, name, scalar=True)
    except (TypeError, ValueError):
        return None


def _density_name(statistics: Any) -> str:
    """Return the name of the stored log density, which nutpie spells otherwise."""
    names = () if statistics is None else statistics.variables
    return "logp" if "logp" in names and "lp" not in names else "lp"


def _by_variable(group: Any, draws: Draws) -> dict[str, Array]:
    """Return the (n, ...) values of each variable of `group` that every draw has."""
    found = {}
    for name, variable in () if group is None else group.data_vars.items():
        if _is_by_draw(variable):
            with suppress(TypeError, ValueError):
                found[str(name)] = align_rows(variable, draws, str(name), scalar=False)
    return found


def _with_unconstrained(draws: Draws, group: Any) -> Draws:
    """Add the transformed variables that nutpie keeps apart, as derived columns."""
    derived, variables = dict(draws.derived), dict(draws.variables)
    for name, values in _by_variable(group, draws).items():
        if name in draws.names or name in variables or not values.size:
            continue
        columns = [name]
        if values.ndim > 1:
            variables[name] = array_record(name, values.shape[1:])
            columns = variables[name]["columns"]
        derived |= zip(columns, values.reshape(len(values), -1).T, strict=True)
    return replace(draws, derived=derived, variables=variables)


def _log_priors(draws: Draws, group: Any) -> dict[str, Array | None]:
    """Return each column's log prior, or None where only its variable's is known."""
    found: dict[str, Array | None] = {}
    for name, values in _by_variable(group, draws).items():
        columns = draws.variables.get(name, {"columns": [name]})["columns"]
        table = values.reshape(len(values), -1).T
        if len(table) == len(columns):
            found |= zip(columns, table, strict=True)
        elif np.ptp(table) > SAME_PRIOR:
            found |= dict.fromkeys(columns)
    return found


def _is_by_draw(variable: Any) -> bool:
    return "draw" in variable.dims or "sample" in variable.dims


def _columns_beside(
    draws: Draws, posterior: Any, groups: Mapping[str, Any], request: Request
) -> dict[str, Array]:
    """Return weights and columns that the caller names, from coordinates and other
    groups.
    """
    places = [(posterior, posterior.coords)]
    # Our own posterior is already resampled by the weights that lie beside it.
    if not _is_ours(posterior):
        places += [
            (group, group.variables)
            for title, group in groups.items()
            if re.search("^sample_stats$|weight", title)
        ]
    found, density = {}, _density_name(groups.get("sample_stats"))
    for group, names in places:
        for name in names:
            is_wanted = is_weight_name(name) or name in request.set_aside
            if not is_wanted or name == density or name in draws.names:
                continue
            entries = _recorded(group, name, draws)
            if entries is not None:
                found[name] = entries
            elif is_weight_name(name) and _is_by_draw(group[name]):
                warn(
                    f"{name!r} is not used as weights: it does not hold one number for "
                    "each draw of the posterior."
                )
    return found


def _with_meaning(draws: Draws, posterior: Any, statistics: Any) -> Draws:
    """Note what `lp` stands for, by the library that wrote it."""
    named = " ".join(
        str(getattr(group, "attrs", {}).get("inference_library", ""))
        for group in (posterior, statistics)
    )
    makers = [title for key, title in _UNCONSTRAINED.items() if key in named.lower()]
    maker = makers[0] if makers else None
    if maker is not None:
        draws = noting(draws, from_model=True)
    if draws.log_prob is None:
        return draws
    draws = describe_density(draws, column=_density_name(statistics))
    # Not every converter names its library. A Hamiltonian sampler that goes unnamed may
    # well be Stan.
    if maker is None and HAMILTONIAN_STATISTICS.isdisjoint(statistics.variables):
        return draws
    title = maker or "a Hamiltonian sampler"
    draws = describe_density(draws, Flaw.JACOBIAN, maker=title)
    if maker in ("Stan", None):
        draws = describe_density(draws, Flaw.CONSTANTS)
    energy = _recorded(statistics, "energy", draws)
    lp = draws.log_prob
    if energy is not None and lp is not None and _is_potential(lp, energy):
        draws = replace(draws, log_prob=-lp)
    return without_placeholder(draws, "samplers write when they have none")


def _is_potential(lp: Array, energy: Array) -> bool:
    """Return whether lp is NumPyro's potential energy, which PyMC stores by that name.

    The kinetic energy tells: it is never negative, and varies less.
    """
    slack = SINGLE_ROUNDING * (1 + np.abs(energy))
    kinetic = energy - lp
    return bool((kinetic >= -slack).all() and np.var(kinetic) < np.var(energy + lp))


def _table(
    posterior: Any, sample_dims: tuple[str, ...], thin: int = 1
) -> dict[str, Any]:
    """Return the fields `values`, `names` and `variables`, with a column for each
    element.

    `thin` is the thinning that is still to come.
    """
    arrays = {
        str(name): array.transpose(*sample_dims, ...)
        for name, array in posterior.data_vars.items()
        if set(sample_dims) <= set(array.dims)
    }
    n = math.prod(posterior.sizes[dim] for dim in sample_dims)
    size = sum(array.size for array in arrays.values())
    if size == 0:
        raise ValueError(
            f"The posterior is empty: no variable has the dimensions {sample_dims}. "
            "Run the sampler first."
        )
    check_table_size(n // thin, size // n)
    values = np.empty((n, size // n))
    variables = {}
    names: list[str] = []
    for name, array in arrays.items():
        dims = array.dims[len(sample_dims) :]
        axes = [axis_of(array, dim) for dim in dims]
        columns = [name]
        if dims:
            record = labelled_record(name, axes)
            if columns := record["columns"]:
                variables[name] = record
        block = real_array(array.values, f"The values of {name!r}")
        places = slice(len(names), len(names) + len(columns))
        values[:, places] = block.reshape(n, len(columns))
        names += columns
    return {"values": values, "names": tuple(names), "variables": variables}


def axis_of(array: Any, dim: Any) -> Axis:
    """Return a dimension of a DataArray, with its labels."""
    if dim not in array.coords:
        return str(dim), list(range(array.sizes[dim])), POSITIONS
    index = array[dim].to_index()
    # An old xarray gives the values of times with a zone as integers.
    has_zone = getattr(index, "tz", None) is not None
    values = index.to_numpy() if has_zone else array[dim].values
    return str(dim), *kept_labels(values, index)

"""Draws from named columns: frames, structured arrays, dicts and text tables."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.column_names import (
    CHAIN_COLUMNS,
    HAMILTONIAN_STATISTICS,
    LOG_PROB_COLUMNS,
    RESERVED_LOG_WEIGHT,
    SAVED_INDEX,
    STEP_COLUMNS,
)
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size, real_array, whole_numbers
from fire_is._inputs.provenance import Flaw, describe_density
from fire_is._inputs.request import Request
from fire_is._inputs.row_labels import plain_labels, with_labels
from fire_is._inputs.row_places import steps_within
from fire_is._inputs.sources.density_columns import without_density_terms
from fire_is._inputs.sources.long_tables import WideTable
from fire_is._inputs.sources.stan import stan_arrays, with_stan_meaning
from fire_is._numerics.arrays import Array


def from_columns(
    columns: Mapping[str, Any],
    request: Request,
    aside: Collection[str] = (),
    stan_settings: Mapping[str, str] | None = None,
) -> Draws:
    """Sort (n,) columns into parameters and bookkeeping, which `aside` adds to.

    Those that `params` names are parameters. `stan_settings` are from the header of a
    CmdStan file.
    """
    n = len(next(iter(columns.values()), ()))
    if n == 0:
        raise ValueError(
            "The table of draws is empty. Run the sampler first, or select more rows."
        )
    check_table_size(n // request.thinning.thin, len(columns))
    placed, counters = place_rows(columns, n, request)
    densities = _titled(columns, LOG_PROB_COLUMNS, request.chosen)
    aside = {*aside, *densities, RESERVED_LOG_WEIGHT}
    parameters = {}
    derived = {}
    for name, entries in columns.items():
        if name in counters or name in densities[:1]:
            continue
        numbers = _numbers(name, entries, request)
        if numbers is None:
            continue
        is_index = SAVED_INDEX.fullmatch(name) and whole_numbers(numbers)
        is_bookkeeping = name in aside or name.endswith("__") or is_index
        if name in request.set_aside or (is_bookkeeping and name not in request.chosen):
            derived[name] = numbers.astype(np.float64)
        else:
            parameters[name] = numbers
    if not parameters:
        raise ValueError(
            f"None of the columns {list(columns)} is a parameter. Name the parameters "
            "in params=."
        )
    log_prob = None
    if densities:
        stored = real_array(columns[densities[0]], "The stored log densities")
        log_prob = stored.astype(np.float64)
    values = np.stack(list(parameters.values()), axis=1, dtype=np.float64)
    draws = Draws(
        values, tuple(parameters), log_prob=log_prob, derived=derived, **placed
    )
    draws = without_density_terms(draws, request)
    if densities:
        draws = describe_density(draws, column=densities[0])
    if stan_settings is not None or "lp__" in densities or "log_p__" in derived:
        draws = replace(draws, variables=stan_arrays([*draws.names, *draws.derived]))
        return with_stan_meaning(draws, stan_settings or {})
    if "lp" in densities and not HAMILTONIAN_STATISTICS.isdisjoint(columns):
        return describe_density(draws, Flaw.JACOBIAN, maker="a Hamiltonian sampler")
    return draws


def from_wide(table: WideTable, request: Request) -> Draws:
    draws = from_columns(table.columns, request)
    return replace(draws, variables={**draws.variables, **table.variables})


def place_rows(
    columns: Mapping[str, Any], n: int, request: Request
) -> tuple[dict[str, Any], set[str]]:
    """Return the fields of `Draws` for each row's chain and step, and the
    columns used.
    """
    chains = _titled(columns, CHAIN_COLUMNS, request.chosen)
    times = [
        name
        for name in _titled(columns, STEP_COLUMNS, request.chosen)
        if _is_counter(columns[name])
    ]
    chain = _chain_numbers(columns[chains[0]]) if chains else np.zeros(n, dtype=np.intp)
    time = np.asarray(columns[times[0]], dtype=np.float64) if times else None
    if time is not None and not chains:
        chain = _chains_from_repeats(time)
    step = steps_within(chain, time) if chains or times else np.arange(n)
    levels = {
        level: plain_labels(columns[found[0]])
        for level, found in (("chain", chains), ("draw", times))
        if found
    }
    placed = {"chain": chain, "step": step, "provenance": with_labels({}, levels)}
    # xarray writes each row's chain and draw once more, as a pair under "sample".
    is_stacked = (
        chains and times and np.asarray(columns.get("sample", 0)).dtype.kind in "OU"
    )
    return placed, {*chains, *times, *(["sample"] if is_stacked else [])}


def _titled(
    names: Collection[str], titles: tuple[str, ...], chosen: Collection[str]
) -> list[str]:
    """Return the `names` among the `titles`, in the titles' order, less the `chosen`
    ones.

    Stan reserves names that end in __, so beside one of those any other is the model's.
    """
    found = [
        name
        for title in titles
        for name in names
        if name.lower() == title and name not in chosen
    ]
    return [name for name in found if name.endswith("__")] or found


def _numbers(name: str, entries: Any, request: Request) -> Array | None:
    """Return a column's numbers, or None for a column of text that `params`
    leaves out.
    """
    try:
        return real_array(entries, name)
    except TypeError:
        if request.params is not None:
            return None
        raise TypeError(
            f"Column {name!r} is not numeric: it starts with "
            f"{str(np.asarray(entries)[0])!r:.40}. Convert it to real numbers, or "
            "leave it out by listing the parameters in params=."
        ) from None


def _is_counter(entries: Any) -> bool:
    array = np.asarray(entries)
    kind = array.dtype.kind
    return kind in "iu" or (kind == "f" and whole_numbers(array))


def _chain_numbers(labels: Any) -> Array:
    array = np.asarray(labels)
    if array.dtype.kind == "f" and not whole_numbers(array):
        raise ValueError(
            "The chain column holds missing or fractional values. Fill them in, or "
            "list it in params= if it is a parameter."
        )
    if array.dtype == object:
        array = array.astype(str)
    return np.unique(array, return_inverse=True)[1]


def _chains_from_repeats(time: Array) -> Array:
    """Return chains for a table that has only steps.

    The k-th row to show a step is of chain k.
    """
    return steps_within(np.unique(time, return_inverse=True)[1])

"""An integrand's values at the draws, however it was given."""

import re
from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.array_variables import whole_variables
from fire_is._inputs.columns import column, matching_names
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.matching import Naming
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array
from fire_is._target.batches import TargetError, describe_point
from fire_is._target.calling import Calling
from fire_is._target.integrand_calls import call_as, call_integrand, gives
from fire_is._target.names import with_derived


def integrand_values(
    h: Any, draws: Draws, *, vectorize: bool, needed: Array | None = None
) -> Array:
    """Return h at the draws, as a new float64 array of shape (n,) or (n, ...).

    `h` is recorded values, a constant, the name of a column or vector, a list of names,
    or a callable of one point or of many. Values that are not finite are an error in
    the rows marked `needed` (by default all), and 0 elsewhere.
    """
    n = len(draws.values)
    needed = np.ones(n, dtype=bool) if needed is None else needed
    is_sequence = isinstance(h, list | tuple)
    if isinstance(h, str):
        values = _named(h, draws)
    elif is_sequence and h and all(isinstance(entry, str) for entry in h):
        values = np.column_stack([_named(name, draws).reshape(n, -1) for name in h])
    elif callable(h):
        # What matters of NaN and overflow is reported below.
        with np.errstate(all="ignore"):
            values = _called(h, draws, needed, vectorize)
        if values.shape[1:] == draws.values.shape[1:] == (1,):
            values = values[:, 0]  # In one dimension, x**2 is meant as a scalar.
    elif not is_sequence and np.ndim(h) == 0:
        values = np.full(n, real_array(h, "The integrand's values"), dtype=np.float64)
    else:
        values = align_rows(h, draws, "The integrand", scalar=False)
    _zero_unneeded_gaps(values, draws, needed)
    return values


def with_fixed_convention(h: Any, trial: Draws) -> Callable[[Draws], Array]:
    """Return h as a function of draws like the `trial` ones, for many later calls.

    How to call it is found out once, so that later calls waste no evaluation on that.
    The values may be NaN or infinite.
    """
    if not callable(h):
        unneeded = np.zeros(len(trial.values), bool)
        integrand_values(h, trial, vectorize=False, needed=unneeded)  # It checks names.
        return lambda draws: integrand_values(h, draws, vectorize=False)

    def call(draws: Draws, by_name: bool, by_rows: bool) -> Array:
        if by_name:
            table, names, layout = with_derived(draws)
            function = Calling(by_name=True).bind(h, names, layout)
        else:
            table = np.column_stack([column(draws, name) for name in trial.names])
            function = h
        values = call_as(function, table, by_rows)
        return (
            values[:, 0]
            if values.shape[1:] == draws.values.shape[1:] == (1,)
            else values
        )

    with np.errstate(all="ignore"):
        right = _called(h, trial, np.ones(len(trial.values), bool), vectorize=False)
        for by_rows, by_name in product((True, False), (False, True)):
            way = partial(call, by_name=by_name, by_rows=by_rows)
            if gives(partial(way, trial), right):
                return way
    raise TargetError(
        "The integrand gave other values when it was called again. Make it a "
        "repeatable function of one point."
    )


def _called(h: Any, draws: Draws, needed: Array, vectorize: bool) -> Array:
    """Call h on arrays or, if it indexes them by name, on a mapping of all columns."""
    try:
        return call_integrand(h, draws.values, needed, vectorize)
    except TargetError as error:
        # These are NumPy's answers to a name, and to a method of a mapping.
        if not re.search("only integers, slices|no attribute 'get'", str(error)):
            raise
    table, names, layout = with_derived(draws)
    by_name = Calling(by_name=True).bind(h, names, layout)
    return call_integrand(by_name, table, needed, vectorize)


def _named(name: str, draws: Draws) -> Array:
    """Return a column, or an array variable's elements, in shape (n, ...)."""
    available = [*draws.names, *draws.derived]
    naming = Naming.of(draws, available)
    if found := name if name in available else naming.called(name):
        return np.array(column(draws, found), dtype=np.float64)
    if whole := whole_variables(available, draws.variables).get(name):
        names = whole.columns
    elif name in naming.arrays and naming.arrays[name].is_spelt:
        names = np.array(naming.arrays[name].elements)
    else:
        names = np.array(matching_names(name, available))
    if not names.size:
        raise ValueError(
            f"There is no parameter or derived column called {name!r}. Choose from: "
            f"{name_list(available)}."
        )
    elements = [column(draws, element) for element in names.flat]
    stacked = np.stack(elements, axis=1, dtype=np.float64)
    return stacked.reshape(len(stacked), *names.shape, *stacked.shape[2:])


def _zero_unneeded_gaps(values: Array, draws: Draws, needed: Array) -> None:
    gaps = ~np.isfinite(values)
    if not gaps.any():
        return
    harmful = gaps.reshape(len(values), -1).any(axis=1) & needed
    if harmful.any():
        row = int(harmful.argmax())
        value = np.ravel(values[row])[np.ravel(gaps[row])][0]
        raise ValueError(
            f"The integrand is {'NaN' if np.isnan(value) else value} at "
            f"{describe_point(draws.values[row], row)}; it is not finite at "
            f"{harmful.sum()} of the draws that carry weight. Make it finite wherever "
            "the target is positive."
        )
    values[gaps] = 0.0

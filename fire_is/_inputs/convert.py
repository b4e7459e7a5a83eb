"""`as_draws`: from any source to checked `Draws`."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.columns import as_list, check_distinct, column, pick_parameters, rename
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.numbers import real_array
from fire_is._inputs.rows import Thinning, thin_rows
from fire_is._inputs.sources.arrays import from_array
from fire_is._inputs.sources.ensembles import from_emcee
from fire_is._inputs.sources.labelled import from_labelled
from fire_is._inputs.sources.tables import frame_columns, from_columns
from fire_is._numerics.arrays import Array, read_only

_ROW_FIELDS = ("values", "chain", "step", "weights", "log_prob")
_ARRAY_FIELDS = (*_ROW_FIELDS, "bounds", "source_rows")


class BadRowError(ValueError):
    """A row of the draws cannot be used. Readers of files turn `source_row` into a line number."""

    source_row: int


def as_draws(
    source: Any,
    *,
    names: Sequence[str] | None = None,
    discard: float = 0,
    thin: int = 1,
    chain_axis: int | None = None,
    weights: Any = None,
    params: Sequence[str | int] | None = None,
) -> Draws:
    """Turn a sampler's output into a checked table of draws.

    Parameters
    ----------
    source : array_like, emcee sampler or backend, InferenceData, DataTree, DataFrame or Draws
        An array has shape (n,) or (n, d) for one chain, or is 3-D for several. The rows are in the order of
        ``source.reshape(-1, d)``; for emcee, of ``get_chain(flat=True)``; for ArviZ, chain after chain.
    names : sequence of str, optional
        A name for each of the source's columns. By default its own, or ``x0``, ``x1`` and so on.
    discard : int or float, default 0
        The steps to drop from the start of each chain; below 1, the share of each chain.
    thin : int, default 1
        Keep every `thin`-th step: ``[discard::thin]``, or for emcee the steps that ``get_chain`` keeps.
    chain_axis : {0, 1}, optional
        The axis of a 3-D array that counts chains. By default the shorter of the first two, and 1 on a tie.
    weights : array_like or str, optional
        Multiplicities or earlier weights, one for each draw; or the name of the column that holds them.
    params : sequence of str or int, optional
        The columns that are parameters, in the order that the target takes them. A vector's name stands for
        all its elements. The other columns go to ``derived``.

    Returns
    -------
    Draws
        It holds a copy, so later changes to `source` do not reach it.

    Raises
    ------
    ValueError, TypeError
        If the source is empty, holds NaN or infinity, or has more than 1e9 numbers.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> chain = np.random.default_rng(0).normal(size=(500, 8, 3))  # (step, walker, d)
    >>> fire_is.as_draws(chain, names=["a", "b", "total"], params=["a", "b"], discard=100, thin=2)
    <Draws: 1600 rows in 8 chains; parameters: a, b; derived: total>
    """
    if chain_axis is not None and (not isinstance(chain_axis, int | np.integer) or chain_axis not in (0, 1)):
        raise ValueError(f"chain_axis must be 0 or 1, not {chain_axis!r}. The parameters go on the last axis.")
    chosen = None if params is None else as_list(params, "params")
    draws = _read(source, Thinning(discard, thin), None if chain_axis is None else int(chain_axis), chosen, weights)
    if names is not None:
        draws = rename(draws, names)
    check_distinct([*draws.names, *draws.derived])
    if weights is not None:
        draws = _with_weights(draws, weights)
    if chosen is not None:
        draws = pick_parameters(draws, chosen)
    _check_finite(draws)
    if draws.weights is not None:
        _check_weights(draws, draws.weights)
    return _frozen(draws)


def _is_instance(source: Any, module: str, *classes: str) -> bool:
    """No object can come from a library that is not loaded, so none is imported to ask."""
    namespace = vars(sys.modules[module]) if module in sys.modules else {}
    return isinstance(source, tuple(namespace[name] for name in classes if name in namespace))


def _read(source: Any, thinning: Thinning, chain_axis: int | None, chosen: list[Any] | None, weights: Any) -> Draws:
    if isinstance(source, str | bytes | os.PathLike):
        raise TypeError(f"The draws are a path or text ({source!r:.80}). Read chain files with fire_is.read_draws.")
    if isinstance(source, Draws):
        draws = thin_rows(_own(source), thinning)
    elif _is_instance(source, "emcee", "EnsembleSampler") or _is_instance(source, "emcee.backends", "Backend"):
        draws = from_emcee(source, thinning)
    elif _is_instance(source, "arviz", "InferenceData") or _is_instance(
        source, "xarray", "DataTree", "Dataset", "DataArray"
    ):
        draws = from_labelled(source, thinning)
    elif (columns := _named_columns(source)) is not None:
        draws = thin_rows(from_columns(columns, chosen, weights), thinning)
    else:
        return from_array(source, thinning, chain_axis)
    if chain_axis is not None:
        raise ValueError(f"chain_axis is for 3-D arrays; a {type(source).__name__} knows its chains. Leave it out.")
    return draws


def _named_columns(source: Any) -> Mapping[str, Any] | None:
    if _is_instance(source, "pandas", "DataFrame") or _is_instance(source, "polars", "DataFrame"):
        return frame_columns(source)
    if _is_instance(source, "pandas", "Series"):
        return frame_columns(source.to_frame())
    if isinstance(source, np.ndarray) and source.dtype.names:
        return {name: source[name] for name in source.dtype.names}
    return {str(name): entries for name, entries in source.items()} if isinstance(source, Mapping) else None


def _own(draws: Draws) -> Draws:
    """Draws made by hand, or unpickled, may share their arrays or be inconsistent."""
    if _is_frozen(draws):
        return draws
    fields: dict[str, Any] = {
        name: np.array(real_array(array, f"Draws.{name}"), np.intp if name in ("chain", "step") else np.float64)
        for name in (*_ROW_FIELDS, "bounds")
        if (array := getattr(draws, name)) is not None
    }
    derived = {name: np.array(array) for name, array in draws.derived.items()}
    shape = fields["values"].shape
    lengths = {array.shape[:1] for name, array in (fields | derived).items() if name != "bounds"}
    if shape[1:] != (len(draws.names),) or len(lengths) > 1 or 0 in shape:
        raise ValueError("The fields of these Draws are empty or disagree in shape. Make them with fire_is.as_draws.")
    return replace(draws, **fields, names=tuple(draws.names), derived=derived)


def _with_weights(draws: Draws, weights: Any) -> Draws:
    if draws.weights is not None:
        raise ValueError(
            "These draws already carry weights. Leave weights= out, or to replace them use "
            "dataclasses.replace(draws, weights=...)."
        )
    if not isinstance(weights, str):
        return replace(draws, weights=align_rows(weights, draws, "weights", scalar=True))
    available = [*draws.names, *draws.derived]
    if weights not in available:
        raise ValueError(f"weights names the column {weights!r}, but the columns are: {name_list(available)}.")
    draws = replace(draws, weights=align_rows(column(draws, weights), draws, "weights", scalar=True))
    return pick_parameters(draws, [name for name in draws.names if name != weights])


def _bad_row(draws: Draws, row: int, message: str) -> BadRowError:
    error = BadRowError(message)
    error.source_row = row if draws.source_rows is None else int(draws.source_rows[row])
    return error


def _check_finite(draws: Draws) -> None:
    values = draws.values
    if np.isfinite(values.min()) and np.isfinite(values.max()):  # NaN spreads to both, and no mask is allocated
        return
    bad = ~np.isfinite(values)
    row, index = divmod(int(bad.argmax()), values.shape[1])
    place = f"; chain {draws.chain[row]}, step {draws.step[row]}" if draws.chain.any() else ""
    found = "NaN (a missing value)" if np.isnan(values[row, index]) else values[row, index]
    raise _bad_row(
        draws,
        row,
        f"The draws hold {found} at row {row}, column {index} ({draws.names[index]!r}{place}); "
        f"{bad.any(axis=1).sum()} of {len(values)} rows are not finite. "
        "Drop those rows, or leave the column out with as_draws(..., params=).",
    )


def _check_weights(draws: Draws, weights: Array) -> None:
    bad = ~(np.isfinite(weights) & (weights >= 0))
    if bad.any():
        row = int(bad.argmax())
        raise _bad_row(
            draws,
            row,
            f"weights is {weights[row]} at row {row}. Weights must be finite and not negative; "
            "for log weights, pass np.exp(log_weights - log_weights.max()).",
        )
    if not weights.any():
        raise ValueError("All the weights are zero. At least one draw needs a positive weight.")


def _is_frozen(draws: Draws) -> bool:
    arrays = [*(getattr(draws, name) for name in _ARRAY_FIELDS), *draws.derived.values()]
    return all(array is None or (isinstance(array, np.ndarray) and not array.flags.writeable) for array in arrays)


def _frozen(draws: Draws) -> Draws:
    if _is_frozen(draws):
        return draws
    arrays: dict[str, Any] = {
        name: read_only(array) for name in _ARRAY_FIELDS if (array := getattr(draws, name)) is not None
    }
    return replace(draws, **arrays, derived={name: read_only(array) for name, array in draws.derived.items()})

"""Telling what kind of object a source is, and handing it to its reader."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.invariants import owned
from fire_is._inputs.numbers import real_array
from fire_is._inputs.optional import is_instance
from fire_is._inputs.request import Request
from fire_is._inputs.runs import joined_runs
from fire_is._inputs.sources.bilby import from_bilby
from fire_is._inputs.sources.ensembles import from_emcee, from_zeus
from fire_is._inputs.sources.frames import from_cobaya, from_frame
from fire_is._inputs.sources.getdist_samples import from_mcsamples
from fire_is._inputs.sources.labelled import from_labelled
from fire_is._inputs.sources.lmfit import from_lmfit
from fire_is._inputs.sources.mappings import from_mapping
from fire_is._inputs.sources.nested import (
    from_dynesty,
    from_nautilus,
    from_ultranest,
    is_ultranest,
)
from fire_is._inputs.sources.numpyro_mcmc import from_mcmc
from fire_is._inputs.sources.plain_arrays import from_array
from fire_is._inputs.sources.results import from_result, is_result
from fire_is._inputs.thinning import Thinning, thin_rows

Reader = Callable[[Any, Request], Draws]

# The module and classes of each library's objects, and their reader.
_READERS: tuple[tuple[str, tuple[str, ...], Reader], ...] = (
    ("emcee", ("EnsembleSampler",), from_emcee),
    ("emcee.backends", ("Backend",), from_emcee),
    ("arviz", ("InferenceData",), from_labelled),
    ("xarray", ("DataTree", "Dataset", "DataArray"), from_labelled),
    ("pandas", ("DataFrame", "Series"), from_frame),
    ("polars", ("DataFrame",), from_frame),
    ("numpyro.infer.mcmc", ("MCMC",), from_mcmc),
    ("zeus", ("EnsembleSampler",), from_zeus),
    ("dynesty.utils", ("Results",), from_dynesty),
    ("dynesty.sampler", ("Sampler",), from_dynesty),
    ("dynesty.dynamicsampler", ("DynamicSampler",), from_dynesty),
    ("nautilus", ("Sampler",), from_nautilus),
    ("getdist.mcsamples", ("MCSamples",), from_mcsamples),
    ("cobaya.collection", ("SampleCollection",), from_cobaya),
    ("bilby.core.result", ("Result",), from_bilby),
    ("lmfit.minimizer", ("MinimizerResult",), from_lmfit),
    ("lmfit.model", ("ModelResult",), from_lmfit),
)
_TAKEN = (
    "an array; a DataFrame or a dict of arrays; ArviZ's InferenceData or DataTree, or "
    "xarray data; an emcee, zeus or nautilus sampler; NumPyro's MCMC; the results "
    "of dynesty or UltraNest; GetDist's MCSamples; an anesthetic frame; Cobaya's "
    "SampleCollection; bilby's Result; lmfit's emcee result; a fit of CmdStanPy; or a "
    "result of fire_is. For files, use read_draws"
)


def read_source(source: Any, request: Request) -> Draws:
    if isinstance(source, str | bytes | os.PathLike) or _is_list_of_files(source):
        raise TypeError(
            f"The draws are a path or text ({source!r:.80}). Read chain files with "
            "fire_is.read_draws."
        )
    reader = _reader_of_chains(source)
    if reader is not None:
        has_grids = reader is _from_runs and any(map(_is_grid, source))
        if request.chain_axis is not None and not has_grids:
            raise ValueError(
                f"chain_axis is for 3-D arrays; a {type(source).__name__} knows its "
                "chains. Leave it out."
            )
        return reader(source, request)
    if isinstance(source, np.ndarray) and source.dtype.names:
        fields = {name: source[name] for name in source.dtype.names}
        return from_mapping(fields, request)
    if isinstance(source, Mapping):
        return from_mapping(source, request)
    if _is_array_like(source):
        return from_array(source, request.thinning, request.chain_axis)
    raise TypeError(
        f"The draws cannot be read from a {type(source).__name__}. Pass one of these: "
        f"{_TAKEN}."
    )


def _reader_of_chains(source: Any) -> Reader | None:
    """Return the reader for an object that knows its own chains."""
    if isinstance(source, Draws):
        return _from_draws
    for module, classes, reader in _READERS:
        if is_instance(source, module, *classes):
            return reader
    if is_ultranest(source):
        return from_ultranest
    if _is_list_of_runs(source):
        return _from_runs
    return from_result if is_result(source) else None


def _is_list_of_files(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else None
    return isinstance(first, str | os.PathLike) and os.path.isfile(first)


def _is_list_of_runs(source: Any) -> bool:
    """Return whether a list holds runs, and more than the chains of one plain array."""
    if not (isinstance(source, list | tuple) and source):
        return False
    return all(
        _is_run(entry)
        or (isinstance(entry, np.ndarray) and entry.ndim > 1)
        or _is_grid(entry)
        for entry in source
    ) and any(_is_run(entry) or _is_grid(entry) for entry in source)


def _is_grid(entry: Any) -> bool:
    """Return whether this is a plain 3-D array, which holds several chains."""
    return getattr(entry, "ndim", 0) == 3 and not _is_run(entry)


def _is_run(entry: Any) -> bool:
    """Return whether a chain has names or weights, which it would lose in an array."""
    if is_ultranest(entry):
        return True
    if isinstance(entry, Mapping) and not is_instance(
        entry, "xarray", "Dataset", "DataTree"
    ):
        return bool(entry) and all(map(np.ndim, entry.values()))
    is_one_column = is_instance(entry, "pandas", "Series") or is_instance(
        entry, "xarray", "DataArray"
    )
    return (
        not (is_one_column or isinstance(entry, list | tuple))
        and _reader_of_chains(entry) is not None
    )


def _is_array_like(source: Any) -> bool:
    if isinstance(source, Sequence) or hasattr(source, "__array__"):
        return True  # Whatever is wrong with it is best said of an array.
    try:
        real_array(source, "The draws")
    except (TypeError, ValueError, LookupError):
        return False
    return True


def _from_draws(draws: Draws, request: Request) -> Draws:
    return thin_rows(owned(draws), request.thinning)


def _from_runs(runs: Any, request: Request) -> Draws:
    def whole(run: Any) -> Draws:
        chain_axis = request.chain_axis if _is_grid(run) else None
        asked = replace(request, thinning=Thinning(), chain_axis=chain_axis)
        return read_source(run, asked)

    parts = {f"chain {number}": whole(run) for number, run in enumerate(runs)}
    return joined_runs(parts, request)

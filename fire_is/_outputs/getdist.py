"""A result as GetDist's `MCSamples`."""

import contextlib
import io
from typing import Any

import numpy as np

from fire_is._inputs.angles import turns_of
from fire_is._inputs.columns import array_record, plain_spelling
from fire_is._inputs.draws import Draws
from fire_is._inputs.latex import upright
from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array


def to_getdist(draws: Draws, weights: Array, bounds: Array) -> Any:
    """`weights` has shape (n,) and `bounds` (d, 2).

    The rows go chain after chain, and their `loglikes` are unknown. GetDist cannot
    compare chains that have none, so several chains get zeros, as in its own files.
    """
    getdist = require("getdist", "Exporting to GetDist")
    columns = dict(zip(draws.names, draws.values.T, strict=True)) | _flat_derived(draws)
    names = _legal_names(list(columns))
    d = len(draws.names)
    is_nested = bool(draws.provenance.get("nested"))
    if is_nested:
        order = np.argsort(draws.chain, kind="stable")
    else:
        # GetDist measures autocorrelation along the rows, so they go in order of time.
        order = np.lexsort((draws.step, draws.chain))
    starts = np.cumsum(np.bincount(draws.chain))[:-1]
    table = np.stack(
        [entries[order] for entries in columns.values()], axis=1, dtype=np.float64
    )
    ranges = {
        name: [limit if np.isfinite(limit) else None for limit in pair]
        for name, pair in zip(names[:d], bounds.tolist(), strict=True)
    }
    turns, aliases = turns_of(draws), draws.provenance.get("aliases", {})
    for name, legal in zip(columns, names, strict=True):
        if name in turns:
            ranges[legal] = [*turns[name].tolist(), True]
    # GetDist would announce that it removed no burn-in.
    with contextlib.redirect_stdout(io.StringIO()):
        return getdist.MCSamples(
            samples=np.split(table, starts),
            weights=np.split(weights[order], starts),
            loglikes=np.split(np.zeros(len(table)), starts) if len(starts) else None,
            names=[*names[:d], *(f"{name}*" for name in names[d:])],
            labels=[draws.labels.get(name, _as_text(name)) for name in columns],
            ranges=ranges,
            renames={
                legal: list(aliases[name])
                for name, legal in zip(columns, names, strict=True)
                if name in aliases
            },
            sampler="nested" if is_nested else "mcmc",
            # It would drop the rows of least weight, chain by chain.
            settings={"ignore_rows": 0, "min_weight_ratio": -1},
        )


def _as_text(name: str) -> str:
    """With no label GetDist shows the name, where dollars would start mathematics."""
    return upright(name) if "$" in name else ""


def _flat_derived(draws: Draws) -> dict[str, Array]:
    """A column for each element.

    One that is not a finite number throughout would spoil GetDist's statistics.
    """
    columns: dict[str, Array] = {}
    for name, entries in draws.derived.items():
        if entries.dtype.kind not in "biuf":
            continue
        elements = [name]
        if entries.ndim > 1:
            elements = array_record(name, entries.shape[1:])["columns"]
        flat = entries.reshape(len(entries), -1)
        columns.update(zip(elements, flat.T, strict=True))
    return {
        name: entries for name, entries in columns.items() if np.isfinite(entries).all()
    }


def _legal_names(names: list[str]) -> list[str]:
    """GetDist forbids white space, * and ? in a name."""
    taken = set(names)
    legal = []
    for name in names:
        new = plain_spelling(name) or "_"
        while new != name and new in taken:
            new += "_"
        taken.add(new)
        legal.append(new)
    return legal

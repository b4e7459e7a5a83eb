"""From a text file to draws, parsing only the rows that `discard` and `thin` keep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fire_is._inputs.columns import check_distinct
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.cmdstan import after_warmup, cmdstan_draws, is_cmdstan
from fire_is._inputs.files.cosmosis import (
    cosmosis_draws,
    header_of,
    is_cosmosis,
    last_samples,
    walkers_of,
)
from fire_is._inputs.files.getdist_chains import (
    getdist_draws,
    is_getdist,
    is_nested_output,
    warn_if_like_getdist,
)
from fire_is._inputs.files.text import Lines, read_lines
from fire_is._inputs.files.text_layout import TableLayout
from fire_is._inputs.files.text_table import find_table, read_columns, read_table
from fire_is._inputs.notices import warn
from fire_is._inputs.request import Request
from fire_is._inputs.row_labels import sample_level
from fire_is._inputs.sources.long_tables import rows_by_draw, widened
from fire_is._inputs.sources.nested import ultranest_draws
from fire_is._inputs.sources.tables import from_columns, from_wide, place_rows
from fire_is._inputs.thinning import Thinning, for_nested_samples, thin_rows
from fire_is._numerics.arrays import Array


class TextChain(NamedTuple):
    path: Path
    kind: str  # "cmdstan", "cosmosis", "getdist" or "table"
    is_guessed: bool  # This says whether the kind was told from the content.
    lines: Lines
    layout: TableLayout  # Its rows start after any warm-up.


def find_chain(path: Path, format: str | None) -> TextChain:
    lines = read_lines(path)
    kind = format or _guess_kind(path, lines)
    named = header_of(lines) if kind == "cosmosis" else lines
    layout = find_table(path, named, from_sampler=kind != "table")
    if kind == "cmdstan":
        layout = after_warmup(path, layout, lines)
    elif kind == "cosmosis":
        layout = last_samples(path, layout, lines)
    return TextChain(path, kind, format is None, lines, layout)


def read_chain(chain: TextChain, request: Request) -> Draws:
    n = len(chain.layout.rows)
    counters = _counters(chain, request)
    if request.thinning.keeps_all or _is_long(chain, counters):
        draws = replace(_parse(chain, np.arange(n), request), grid_shape=None)
        if counters and chain.kind == "cosmosis":
            return replace(draws, chain=counters["chain"], step=counters["draw"])
        return thin_rows(draws, request.thinning)
    if counters:
        fields, _ = place_rows(counters, n, request)
        empty = Draws(np.empty((n, 0)), (), fields["chain"], fields["step"])
        placed = thin_rows(empty, request.thinning)
        rows = np.asarray(placed.source_rows)
        draws = _parse(chain, rows, request)
        draws = replace(draws, chain=placed.chain, step=placed.step, grid_shape=None)
        return replace(draws, source_shape=(n,), source_rows=rows)
    rows = _kept(request.thinning, n)
    draws = _parse(chain, rows, request)
    if draws.provenance.get("nested"):
        thinning = for_nested_samples(request.thinning)
        if thinning != request.thinning:
            rows = _kept(thinning, n)
            draws = _parse(chain, rows, request)
    return replace(draws, grid_shape=None, source_shape=(n,), source_rows=rows)


def _guess_kind(path: Path, lines: Lines) -> str:
    if is_cmdstan(lines):
        return "cmdstan"
    if is_cosmosis(lines):
        return "cosmosis"
    return "getdist" if is_getdist(path, lines) else "table"


def _kept(thinning: Thinning, n: int) -> Array:
    steps = thinning.some_steps(n)
    return np.arange(steps.start, steps.stop, steps.step)


def _counters(chain: TextChain, request: Request) -> dict[str, Array]:
    """Return the columns that count chains or steps, where they are needed at once."""
    if chain.kind == "cosmosis" and (walkers := walkers_of(chain.lines)) > 1:
        step, walker = np.divmod(np.arange(len(chain.layout.rows)), walkers)
        return {"chain": walker, "draw": step}
    header = chain.layout.header or []
    positions = [position for position, name in enumerate(header) if sample_level(name)]
    if chain.kind != "table" or not positions or request.thinning.keeps_all:
        return {}
    names = [header[position] for position in positions]
    return dict(zip(names, read_columns(chain.layout, positions), strict=True))


def _is_long(chain: TextChain, counters: dict[str, Array]) -> bool:
    """Return whether a draw may have several rows, which must be thinned together."""
    has_chains = "chain" in map(sample_level, counters)
    return chain.kind == "table" and has_chains and rows_by_draw(counters) is not None


def _is_ultranest(names: Sequence[str], request: Request) -> bool:
    """Return whether the header is UltraNest's, and the caller leaves it at that."""
    own = ["weight", "logl"]
    is_claimed = request.names or {*own} & {*request.chosen, *request.set_aside}
    return len(names) > len(own) and [*names[:2]] == own and not is_claimed


def _parse(chain: TextChain, rows: Array, request: Request) -> Draws:
    table = read_table(chain.layout, rows)
    check_distinct(table.names)
    if chain.kind == "cmdstan":
        return cmdstan_draws(table, chain.lines, request)
    if chain.kind == "cosmosis":
        return cosmosis_draws(table, chain.lines, request)
    is_nested = chain.is_guessed and is_nested_output(chain.path, table, request)
    if chain.kind == "getdist" or is_nested:
        return getdist_draws(chain.path, table, request)
    if chain.is_guessed:
        warn_if_like_getdist(chain.path, table)
    if (comment := chain.layout.unused_header) and request.names is None:
        warn(
            f"{chain.path}, line {comment.number}: {comment.text!r:.80} has more words "
            f"than the {len(table.columns)} columns, so it is not read as their names. "
            "If it is the header, delete the extra words, or pass names=."
        )
    columns = dict(zip(table.names, table.columns, strict=True))
    if chain.is_guessed and _is_ultranest(table.names, request):
        weights, log_likelihood = columns.pop("weight"), columns.pop("logl")
        return ultranest_draws(columns, weights, log_likelihood)
    wide = widened(columns)
    return from_columns(columns, request) if wide is None else from_wide(wide, request)

"""From a text file to draws, parsing only the rows that `discard` and `thin` keep."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from fire_is._inputs.columns import check_distinct
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.cmdstan import after_warmup, cmdstan_draws, is_cmdstan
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
from fire_is._inputs.sources.tables import from_columns, place_rows
from fire_is._inputs.thinning import Thinning, for_nested_samples, thin_rows
from fire_is._numerics.arrays import Array


class TextChain(NamedTuple):
    path: Path
    kind: str  # "cmdstan", "getdist" or "table"
    is_guessed: bool  # This says whether the kind was told from the content.
    lines: Lines
    layout: TableLayout  # Its rows start after any warm-up.


def find_chain(path: Path, format: str | None) -> TextChain:
    lines = read_lines(path)
    kind = format or _guess_kind(path, lines)
    layout = find_table(path, lines, from_sampler=kind != "table")
    if kind == "cmdstan":
        layout = after_warmup(path, layout, lines)
    return TextChain(path, kind, format is None, lines, layout)


def read_chain(chain: TextChain, request: Request) -> Draws:
    n = len(chain.layout.rows)
    if request.thinning.keeps_all:
        return replace(_parse(chain, np.arange(n), request), grid_shape=None)
    placed = _place_counted_rows(chain, request)
    if placed is not None:
        rows = np.asarray(placed.source_rows)
        draws = _parse(chain, rows, request)
        draws = replace(draws, chain=placed.chain, step=placed.step)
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
    return "getdist" if is_getdist(path, lines) else "table"


def _kept(thinning: Thinning, n: int) -> Array:
    steps = thinning.some_steps(n)
    return np.arange(steps.start, steps.stop, steps.step)


def _place_counted_rows(chain: TextChain, request: Request) -> Draws | None:
    """Return draws without values, which say which rows are kept and what each is.

    None unless the table has columns that count its chains or steps.
    """
    header = chain.layout.header or []
    positions = [position for position, name in enumerate(header) if sample_level(name)]
    if chain.kind != "table" or not positions:
        return None
    names = [header[position] for position in positions]
    counters = dict(zip(names, read_columns(chain.layout, positions), strict=True))
    n = len(chain.layout.rows)
    placed, _ = place_rows(counters, n, request)
    empty = Draws(np.empty((n, 0)), (), placed["chain"], placed["step"])
    return thin_rows(empty, request.thinning)


def _parse(chain: TextChain, rows: Array, request: Request) -> Draws:
    table = read_table(chain.layout, rows)
    check_distinct(table.names)
    if chain.kind == "cmdstan":
        return cmdstan_draws(table, chain.lines, request)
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
    return from_columns(dict(zip(table.names, table.columns, strict=True)), request)

"""GetDist, CosmoMC and Cobaya chains: rows of weight, minus the log posterior, and the parameters."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from fire_is._inputs.columns import check_distinct, default_names, pick_parameters
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.files.cells import to_number
from fire_is._inputs.files.cobaya import sampled_ranges
from fire_is._inputs.files.table import Table
from fire_is._inputs.files.text import Lines, read_lines
from fire_is._inputs.notices import warn
from fire_is._inputs.rows import stacked_fields
from fire_is._numerics.arrays import Array

_COBAYA_HEADER = re.compile(r"\W*weight\W+minuslogpost\b")
_COBAYA_TERMS = re.compile(r"(minuslogprior|chi2)(__.*)?")
PRINTED_PRECISION = 1e-6


def companion(path: Path, suffix: str) -> Path | None:
    """The file root + `suffix` beside the chain root.txt, root_1.txt or root.1.txt."""
    named = re.fullmatch(r"(.+)\.txt(?:\.gz)?", path.name, flags=re.IGNORECASE)
    roots = (named[1], re.sub(r"[._]\d+$", "", named[1])) if named else ()
    return next((found for root in roots if (found := path.with_name(root + suffix)).is_file()), None)


def is_getdist(path: Path, lines: Lines) -> bool:
    headed = any(_COBAYA_HEADER.match(line.text) for line in lines.comments[:1] + lines.content[:1])
    return headed or companion(path, ".paramnames") is not None


def warn_if_like_getdist(path: Path, table: Table) -> None:
    first = table.columns[0]
    if table.header or len(table.columns) < 3 or path.suffix.lower() != ".txt" or first.dtype.kind != "f":
        return
    if companion(path, ".ranges") or ((first >= 1) & (first == np.floor(first))).all():
        warn(
            f"{path} looks like a GetDist chain, but has no .paramnames file, so every column is read as a parameter. "
            "Pass format='getdist' if it starts with weight and -log posterior, or format='table' if not."
        )


def getdist_draws(path: Path, table: Table, chosen: list[Any] | None) -> Draws:
    if len(table.columns) < 3 or any(column.dtype.kind != "f" for column in table.columns):
        raise ValueError(f"{path} is not a GetDist chain: each row must be weight, -log posterior, then parameters.")
    weights, minus_log_posterior, *columns = table.columns
    names, sampled, ranges = _describe(path, table)
    check_distinct(names)
    if ranges_file := companion(path, ".ranges"):
        ranges |= _read_ranges(ranges_file)
    limits = [ranges.get(name, (-np.inf, np.inf)) for name in names]
    fixed = {name for name, (low, high) in zip(names, limits, strict=True) if low == high}
    everything = Draws(
        values=np.column_stack(columns),
        names=tuple(names),
        weights=weights.copy(),
        log_prob=-minus_log_posterior,
        bounds=np.array([_allow_for_rounding(*pair) for pair in zip(limits, columns, strict=True)]) if ranges else None,
        **stacked_fields([len(weights)]),
    )
    parameters = [name for name in sampled if name not in fixed]
    parameters += [name for name in names if name in (chosen or ()) and name not in parameters]
    if not parameters:
        raise ValueError(f"Every column of {path} is derived or fixed. Pick some with params=: {name_list(names)}.")
    return pick_parameters(everything, parameters)


def _describe(path: Path, table: Table) -> tuple[list[str], list[str], dict[str, tuple[float, float]]]:
    """The names of the columns after the first two, those that were sampled, and their prior ranges."""
    count = len(table.columns) - 2
    header = table.header[2:] if table.header else None
    if header and (settings := companion(path, ".updated.yaml")):
        ranges = sampled_ranges(settings)
        if missing := [name for name in ranges if name not in header]:
            raise ValueError(f"{settings} samples {name_list(missing)}, which {path} lacks. Are they from one run?")
        return header, [name for name in header if name in ranges], ranges
    if names_file := companion(path, ".paramnames"):
        marked = [line.text.split()[0] for line in read_lines(names_file).content]
        if len(marked) != count:
            raise ValueError(
                f"{names_file} names {len(marked)} parameters, but {path}, line {table.line_numbers[0]}, has {count} "
                "after the weight and -log posterior. Check that they are from one run."
            )
        return [name.rstrip("*") for name in marked], [name for name in marked if not name.endswith("*")], {}
    if not header:
        return list(default_names(count)), list(default_names(count)), {}
    warn(
        f"{path} has no .updated.yaml or .paramnames file beside it, so its ranges are unknown and derived parameters "
        "cannot be told from sampled ones. Put the file there, or list the sampled ones in params=."
    )
    sampled = [name for name in header if not _COBAYA_TERMS.fullmatch(name) and not name.endswith("*")]
    return [name.rstrip("*") for name in header], sampled, {}


def _read_ranges(path: Path) -> dict[str, tuple[float, float]]:
    ranges = {}
    for line in read_lines(path).content:
        name, *cells = line.text.split()
        limits = [
            open_end if cell in ("N", "None") else to_number(cell, decimal_comma=False)
            for cell, open_end in zip(cells, (-np.inf, np.inf), strict=False)
        ]
        low, high = limits if len(limits) == 2 else (None, None)
        if low is None or high is None or not low <= high:
            raise ValueError(
                f"{path}, line {line.number}: {line.text.strip()!r:.80} is not a range. "
                "Write a name, a lower and an upper limit, with N where it is open."
            )
        ranges[name.rstrip("*")] = (low, high)
    return ranges


def _allow_for_rounding(limits: tuple[float, float], column: Array) -> tuple[float, float]:
    """A draw next to a limit can be printed just beyond it."""
    low, high = limits
    least, most = column.min(), column.max()
    return (
        least if 0 < low - least <= PRINTED_PRECISION * abs(low) else low,
        most if 0 < most - high <= PRINTED_PRECISION * abs(high) else high,
    )

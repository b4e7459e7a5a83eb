"""Chain files in GetDist's layout (Lewis, https://arxiv.org/abs/1910.13970).

A row holds a weight, minus the log posterior (or -2 log L), and then the parameters.
"""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from fire_is._inputs.columns import check_distinct, column, default_names
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.files.cobaya import Settings, read_settings
from fire_is._inputs.files.companions import (
    Columns,
    companion,
    nested_sampler,
    read_paramnames,
    read_properties,
    read_ranges,
)
from fire_is._inputs.files.text import Lines
from fire_is._inputs.files.text_cells import to_number
from fire_is._inputs.files.text_table import Table
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.notices import warn
from fire_is._inputs.provenance import describe_density
from fire_is._inputs.recorded_priors import with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import stacked_fields
from fire_is._inputs.sources.sampled_columns import with_aliases, with_parameters
from fire_is._inputs.sources.second_column import COBAYA_TERMS, with_chain_meaning

LEADING_COLUMNS = 2  # These are the weight, and minus the log posterior.
_COBAYA_HEADER = re.compile(r"\W*weight\W+minuslogpost\b")


def is_getdist(path: Path, lines: Lines) -> bool:
    openings = [*lines.comments[:1], *lines.content.select(slice(1))]
    headed = any(_COBAYA_HEADER.match(line.text) for line in openings)
    return headed or companion(path, ".paramnames") is not None


def is_nested_output(path: Path, table: Table, request: Request) -> bool:
    """Return whether the file is a nested sampler's.

    MultiNest writes no .paramnames, but its weights and other files give it away.
    """
    if not _may_lack_paramnames(table) or len(request.names or ()) == len(
        table.columns
    ):
        return False
    first = table.columns[0]
    are_shares = ((first >= 0) & (first <= 1)).all()
    return bool(are_shares) and nested_sampler(path) is not None


def warn_if_like_getdist(path: Path, table: Table) -> None:
    if not _may_lack_paramnames(table) or path.suffix.lower() != ".txt":
        return
    first = table.columns[0]
    are_counts = ((first >= 1) & (first == np.floor(first))).all()
    # Nested samplers write their weights so.
    are_shares = first.min() >= 0 and (np.isclose(first.sum(), 1) or first.max() == 1)
    if companion(path, ".ranges") or are_counts or are_shares:
        warn(
            f"{path} looks like a GetDist chain, but has no .paramnames file, so every "
            "column is read as a parameter. Pass format='getdist' if it starts with "
            "weight and -log posterior, or format='table' if not."
        )


def getdist_draws(path: Path, table: Table, request: Request) -> Draws:
    are_numbers = all(entries.dtype.kind == "f" for entries in table.columns)
    if len(table.columns) <= LEADING_COLUMNS or not are_numbers:
        raise ValueError(
            f"{path} is not a GetDist chain: each row must be weight, -log posterior, "
            "then parameters."
        )
    weights, second_column, *columns = table.columns
    settings_file = companion(path, ".updated.yaml") if table.header else None
    settings = read_settings(settings_file) if settings_file else None
    described = _describe(path, table, settings)
    check_distinct(described.names)
    ranges, angles = {}, []
    if settings:
        ranges = {name: (value, value) for name, value in settings.fixed.items()}
        ranges |= settings.ranges | settings.turns
        angles += settings.periodic
    if ranges_file := companion(path, ".ranges"):
        in_file, periodic = read_ranges(ranges_file)
        ranges, angles = ranges | in_file, angles + periodic
    draws = Draws(
        values=np.column_stack(columns),
        names=tuple(described.names),
        weights=weights.copy(),
        log_prob=-second_column,
        labels=described.labels,
        **stacked_fields([len(weights)]),
    )
    draws = with_parameters(draws, described.sampled, ranges, request, angles)
    if described.is_guess:
        draws = describe_density(draws, sampled=None)
    if settings:
        log_priors = {
            name: prior.logpdf(column(draws, name))
            for name, prior in settings.priors.items()
        }
        draws = with_priors(with_aliases(draws, settings.renames), log_priors)
        temperature = settings.temperature
        return with_chain_meaning(draws, temperature, is_nested=settings.is_nested)
    if maker := nested_sampler(path):
        is_taken = "log_likelihood" in described.names
        name = "minus_half_chi2" if is_taken else "log_likelihood"
        derived = {**draws.derived, name: -second_column / 2}
        draws = replace(draws, log_prob=None, derived=derived)
        return as_nested(describe_density(draws, maker=maker, likelihood=name))
    return _with_properties(draws, path)


def _may_lack_paramnames(table: Table) -> bool:
    """Return whether it could be a chain in this layout whose columns nothing names."""
    if table.header or len(table.columns) <= LEADING_COLUMNS:
        return False
    return table.columns[0].dtype.kind == "f"


def _with_properties(draws: Draws, path: Path) -> Draws:
    properties = read_properties(path)
    temperature = to_number(properties.get("temperature", "1"), decimal_comma=False)
    if temperature is None or not temperature > 0:
        raise ValueError(
            f"The temperature in the .properties.ini of {path} is not a positive "
            "number. Mend it."
        )
    is_nested = properties.get("sampler") == "nested"
    return with_chain_meaning(draws, temperature, is_nested=is_nested)


def _describe(path: Path, table: Table, settings: Settings | None) -> Columns:
    """Describe the columns by Cobaya's settings, the .paramnames, the header or
    numbers.

    The first of those that exists is used.
    """
    count = len(table.columns) - LEADING_COLUMNS
    header = table.header[LEADING_COLUMNS:] if table.header else None
    if header and settings:
        if missing := sorted(settings.ranges.keys() - set(header)):
            raise ValueError(
                f"The .updated.yaml samples {name_list(missing)}, which {path} lacks. "
                "Are they one run's?"
            )
        sampled = [name for name in header if name in settings.ranges]
        return Columns(header, sampled, settings.labels)
    if names_file := companion(path, ".paramnames"):
        described = read_paramnames(names_file)
        if len(described.names) != count:
            raise ValueError(
                f"{names_file} names {len(described.names)} parameters, but {path}, "
                f"line {table.line_numbers[0]}, has {count} after the weight and -log "
                "posterior. Check that they are from one run."
            )
        return described
    if not header:
        names = list(default_names(count))
        return Columns(names, names, {}, is_guess=True)
    warn(
        f"{path} has no .updated.yaml or .paramnames file beside it, so its ranges are "
        "unknown and derived parameters cannot be told from sampled ones. Put the file "
        "there, or list the sampled ones in params=."
    )
    sampled = [
        name
        for name in header
        if not COBAYA_TERMS.fullmatch(name) and not name.endswith("*")
    ]
    return Columns([name.rstrip("*") for name in header], sampled, {}, is_guess=True)

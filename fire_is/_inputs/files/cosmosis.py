"""CosmoSIS's text chains: https://cosmosis.readthedocs.io

The first line names the columns: the varied parameters, then derived ones, then the
sampler's own. Comments hold the run's settings, its values file and its priors file.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from fire_is._inputs.columns import column
from fire_is._inputs.draws import Draws
from fire_is._inputs.files.text import Lines
from fire_is._inputs.files.text_layout import TableLayout
from fire_is._inputs.files.text_table import Table
from fire_is._inputs.given_weights import from_log_weights
from fire_is._inputs.nested_order import as_nested
from fire_is._inputs.provenance import describe_density
from fire_is._inputs.recorded_priors import with_priors
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import stacked_fields
from fire_is._inputs.sources.sampled_columns import with_parameters
from fire_is._numerics.arrays import Array

_SETTING = re.compile(r"(\w+)=([^\s,;]*)")
_NESTED = ("multinest", "polychord", "dynesty", "nautilus")
_ENSEMBLES = ("emcee", "zeus", "kombine")
# These write points that follow the prior or a grid, so the posterior is their weight.
_SCANS = ("grid", "snake", "apriori", "latin_hypercube")
_NOT_SAMPLERS = ("maxlike", "pmaxlike", "gridmax", "minuit", "fisher", "star", "test")


def is_cosmosis(lines: Lines) -> bool:
    return {"sampler", "n_varied"} <= _settings(lines).keys()


def header_of(lines: Lines) -> Lines:
    """Return the lines with no comment but the header, as others could pass for it."""
    named = [comment for comment in lines.comments if "--" in comment.text]
    return lines._replace(comments=named[:1] or lines.comments[:1])


def last_samples(path: Path, layout: TableLayout, lines: Lines) -> TableLayout:
    """Return the layout without the rows that the sampler has since replaced."""
    settings = _settings(lines)
    if (sampler := settings["sampler"]) in _NOT_SAMPLERS:
        raise ValueError(
            f"{path} is the output of CosmoSIS's {sampler} sampler, and holds no "
            "posterior draws."
        )
    if not settings["n_varied"].isdigit() or layout.header is None:
        raise ValueError(
            f"{path} has lost the names of its columns, or n_varied. Restore the "
            "comments at its top."
        )
    # Older versions add the whole run again each time that they write.
    count = settings.get("nsample", "")
    if sampler in ("multinest", "polychord", "pmc") and count.isdigit():
        return layout._replace(rows=layout.rows.select(slice(-int(count), None)))
    return layout


def walkers_of(lines: Lines) -> int:
    """Return the number of chains whose rows take turns."""
    settings = _settings(lines)
    count = settings.get("walkers", "") if settings["sampler"] in _ENSEMBLES else ""
    return max(int(count), 1) if count.isdigit() else 1


def cosmosis_draws(table: Table, lines: Lines, request: Request) -> Draws:
    """Return the rows of the table as one chain."""
    settings = _settings(lines)
    if any(entries.dtype.kind != "f" for entries in table.columns):
        raise ValueError("A column holds text, which CosmoSIS does not write.")
    draws = Draws(
        np.column_stack(table.columns),
        tuple(table.names),
        **stacked_fields([len(table.line_numbers)]),
    )
    own = {name.lower(): column(draws, name).copy() for name in table.names}
    varied = table.names[: int(settings["n_varied"])]
    if "post" in varied or "prior" in varied:
        raise ValueError(
            "The varied parameters are not the first columns, as CosmoSIS writes them. "
            "Restore the order, or pass format='table'."
        )
    spelling = {name.lower(): name for name in varied}
    ranges = {
        spelling.get(name, name): (numbers[0], numbers[-1])
        for name, words in _ini(lines, "VALUES").items()
        if (numbers := _numbers(words))
    }
    # A derived column may bear the name of a fixed input, which it then replaces.
    derived = {name.lower() for name in table.names[len(varied) :]}
    ranges = {name: ends for name, ends in ranges.items() if name not in derived}
    draws = with_parameters(draws, varied, ranges, request)
    draws = replace(draws, weights=_weights(own, settings["sampler"], draws))
    used = ("weight", "log_weight", "old_weight", "old_log_weight")
    draws = replace(
        draws,
        derived={
            name: entries
            for name, entries in draws.derived.items()
            if name.lower() not in used or name in request.set_aside
        },
    )
    if "post" in own:
        draws = describe_density(replace(draws, log_prob=own["post"]), column="post")
    elif "like" in draws.derived:
        draws = describe_density(draws, maker="CosmoSIS", likelihood="like")
    log_priors = {
        spelling[name]: _log_prior(words, own[name])
        for name, words in _ini(lines, "PRIORS").items()
        if name in spelling
    }
    draws = with_priors(draws, log_priors)
    return as_nested(draws) if settings["sampler"] in _NESTED else draws


def _weights(own: Mapping[str, Array], sampler: str, draws: Draws) -> Array | None:
    """Return the product of every weight, as its importance sampler keeps old ones."""
    logs = [own[name] for name in ("log_weight", "old_log_weight") if name in own]
    plain = [own[name] for name in ("weight", "old_weight") if name in own]
    if sampler in _SCANS and "post" in own:
        with np.errstate(invalid="ignore"):
            logs.append(
                own["post"] - (own.get("prior", 0) if sampler == "apriori" else 0)
            )
    if logs:
        # A point at which the pipeline failed has NaN.
        total = np.sum(logs, axis=0)
        plain.append(from_log_weights(np.where(np.isnan(total), -np.inf, total), draws))
    return np.prod(plain, axis=0) if plain else None


def _log_prior(words: list[str], x: Array) -> Array | None:
    """Return a prior's logarithm but for a constant, or None if its kind is unknown."""
    kind, numbers = "".join(words[:1]).lower()[:3], _numbers(words[1:])
    with np.errstate(all="ignore"):
        if kind in ("gau", "nor") and len(numbers) == 2:
            return -0.5 * ((x - numbers[0]) / numbers[1]) ** 2
        if kind == "exp" and len(numbers) == 1:
            return -x / numbers[0]
        if kind == "one":
            return np.asarray(-np.log(x))
    return np.zeros(len(x)) if kind == "uni" else None


def _settings(lines: Lines) -> dict[str, str]:
    matches = (_SETTING.match(comment.text) for comment in lines.comments)
    return {match[1]: match[2] for match in matches if match}


def _ini(lines: Lines, title: str) -> dict[str, list[str]]:
    """Return the words of each entry of a copied file, as `section--name`."""
    entries: dict[str, list[str]] = {}
    section: Any = None
    for comment in lines.comments:
        text = comment.text.partition(";")[0].strip(" ,\t")
        if text in (f"START_OF_{title}_INI", f"END_OF_{title}_INI"):
            section = "" if text.startswith("START") else None
        elif section is not None and text.startswith("["):
            section = text.strip("[]")
        elif section and "=" in text:
            name, _, words = text.partition("=")
            entries[f"{section}--{name.strip()}".lower()] = words.split()
    return entries


def _numbers(words: list[str]) -> list[float]:
    try:
        return [float(word) for word in words]
    except ValueError:
        return []

"""CmdStan's CSV output: https://mc-stan.org/docs/cmdstan-guide/stan_csv_apdx.html"""

import math
import re
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from fire_is._inputs.draws import Draws
from fire_is._inputs.files.text import Lines
from fire_is._inputs.files.text_layout import TableLayout
from fire_is._inputs.files.text_table import Table
from fire_is._inputs.provenance import noting
from fire_is._inputs.request import Request
from fire_is._inputs.sources.stan import bracketed
from fire_is._inputs.sources.tables import from_columns

OPENING_COMMENTS = 10  # The version comes first, but a user may add remarks above it.
_SETTING = re.compile(r"(\w+)\s*=\s*([\w.]+)")


class LatentDynamicsError(ValueError):
    """A file holds the sampler's unconstrained positions, momenta and gradients."""


def is_cmdstan(lines: Lines) -> bool:
    opening = lines.comments[:OPENING_COMMENTS]
    if any(comment.text.startswith("stan_version_major") for comment in opening):
        return True
    if not lines.content:
        return False
    return re.match(r'"?lp__\W+accept_stat__', lines.content[0].text) is not None


def after_warmup(path: Path, layout: TableLayout, lines: Lines) -> TableLayout:
    """Return the layout without the rows that are not posterior draws."""
    settings = _settings(lines)
    method = settings.get("method", "sample")
    if method not in ("sample", "variational", "laplace", "pathfinder"):
        raise ValueError(
            f"{path} is the output of Stan's {method} method, and holds no posterior "
            "draws."
        )
    own = [name for name in layout.header or () if not name.endswith("__")]
    first = own[: len(own) // 3]
    if own and own == [f"{mark}{name}" for mark in ("", "p_", "g_") for name in first]:
        raise LatentDynamicsError(
            f"{path} is Stan's diagnostic file, which holds unconstrained values under "
            "the parameters' names. The draws are in its output file."
        )
    ends = [
        comment.number
        for comment in lines.comments
        if comment.text.startswith("Adaptation terminated")
    ]
    if len(ends) > 1:
        raise ValueError(
            f"{path}, line {ends[1]}: a second chain starts here. Pass each chain's "
            "own file, in a list."
        )
    if method == "variational":
        skipped = 1  # The first row is the approximation's mean.
    elif ends:
        skipped = int((layout.rows.numbers < ends[0]).sum())
    else:
        skipped = _declared_warmup(path, settings)
    if skipped >= len(layout.rows):
        raise ValueError(
            f"{path} holds only warm-up draws. Wait for the sampling to begin."
        )
    return layout._replace(rows=layout.rows.select(slice(skipped, None)))


def cmdstan_draws(table: Table, lines: Lines, request: Request) -> Draws:
    names = [bracketed(name) for name in table.names]
    # A model may call its own parameters "step", "lp" or "weight": only names ending in
    # __ are the sampler's.
    own = [name for name in names if not name.endswith("__")]
    columns = dict(zip(names, table.columns, strict=True))
    request = replace(request, params=[*own, *request.chosen])
    draws = from_columns(columns, request, stan_settings=_settings(lines))
    if dimension := _dimension(lines):
        draws = noting(draws, dimension=dimension)
    return noting(draws, from_model=True)


def _dimension(lines: Lines) -> int:
    """Return the number of coordinates that Stan sampled, or 0 if it does not say.

    That is the length of a row of the mass matrix.
    """
    for title, row in pairwise(comment.text for comment in lines.comments):
        if title.rstrip().endswith("lements of inverse mass matrix:"):
            return row.count(",") + 1
    return 0


def _declared_warmup(path: Path, settings: dict[str, str]) -> int:
    """Return the rows of warm-up, by the header alone."""
    is_saved = settings.get("save_warmup") in ("1", "true")
    if not is_saved or settings.get("algorithm") == "fixed_param":
        return 0
    try:
        iterations = int(settings.get("num_warmup") or settings["warmup"])
        return math.ceil(iterations / int(settings.get("thin", 1)))
    except (KeyError, ValueError, ArithmeticError):
        raise ValueError(
            f"{path} holds warm-up draws, but its header does not say how many. "
            "Restore it."
        ) from None


def _settings(lines: Lines) -> dict[str, str]:
    matches = (_SETTING.match(comment.text) for comment in reversed(lines.comments))
    return {match[1]: match[2] for match in matches if match}

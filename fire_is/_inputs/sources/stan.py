"""What Stan's columns mean, in its files and in tables of them."""

import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.provenance import Flaw, describe_density, without_placeholder

# Resampling with replacement repeats far more rows than this; rounding in print, far
# fewer.
SHARE_OF_REPEATS = 0.02
# An element is eta.2.1 in a file, and eta[2,1] in the language and in CmdStanPy.
_ELEMENT = re.compile(r"(\w+)(?:\.([\d.]*\d)|\[([\d,]*\d)\])")


def bracketed(name: str) -> str:
    """Return eta[2,1], as Stan's language has it, for the file's eta.2.1."""
    match = _ELEMENT.fullmatch(name)
    return f"{match[1]}[{match[2].replace('.', ',')}]" if match and match[2] else name


def stan_arrays(names: Sequence[str]) -> dict[str, Any]:
    """Return `Draws.variables`, for the arrays of which every element is named."""
    elements: dict[str, dict[tuple[int, ...], str]] = {}
    for match in filter(None, map(_ELEMENT.fullmatch, names)):
        index = tuple(map(int, re.findall(r"\d+", match[2] or match[3])))
        elements.setdefault(match[1], {})[index] = match[0]
    variables = {}
    for name, found in elements.items():
        coords = [sorted(set(axis)) for axis in zip(*found, strict=False)]
        # One too many is enough to tell, and the whole product could be vast.
        expected = itertools.islice(itertools.product(*coords), len(found) + 1)
        if sorted(found) == list(expected) and name not in names:
            variables[name] = {
                "dims": [f"{name}_dim_{axis}" for axis in range(len(coords))],
                "coords": coords,
                "columns": [found[index] for index in sorted(found)],
            }
    return variables


def with_stan_meaning(draws: Draws, settings: Mapping[str, str]) -> Draws:
    """Record what `log_prob` means, for draws in which it is lp__.

    `settings` are those in the file's header.
    """
    derived = draws.derived
    is_laplace = settings.get("method") == "laplace"
    lacks_jacobian = is_laplace and settings.get("jacobian") in ("0", "false")
    flaw = Flaw.PROPOSAL_JACOBIAN if lacks_jacobian else Flaw.JACOBIAN
    draws = describe_density(draws, flaw, Flaw.CONSTANTS, maker="Stan")
    approximation = derived.get("log_g__", derived.get("log_q__"))
    # These come from the variational and Laplace methods.
    if "log_p__" in derived and approximation is not None:
        # Only a file's header says whether a Laplace run left the Jacobian out.
        is_known = draws.log_prob is not None or "method" in settings
        draws = replace(draws, log_prob=derived["log_p__"], log_sampled=approximation)
        draws = describe_density(draws, column="log_p__", same_coordinates=is_known)
    elif "lp_approx__" in derived:
        if _was_resampled(draws, settings):
            draws = describe_density(draws, Flaw.RESAMPLED)
        else:
            draws = replace(draws, log_sampled=derived["lp_approx__"])
            draws = describe_density(draws, same_coordinates=True)
    return without_placeholder(draws, "Stan writes in fixed_param and variational runs")


def _was_resampled(draws: Draws, settings: Mapping[str, str]) -> bool:
    """Return whether Pathfinder resampled.

    It does by default, given several paths and values of lp__.
    """
    if settings.get("method") == "pathfinder":
        is_off = any(
            settings.get(option) in ("0", "false")
            for option in ("psis_resample", "calculate_lp")
        )
        return not is_off and settings.get("num_paths") != "1"
    rows = np.column_stack([draws.derived["lp_approx__"], draws.values[:, 0]])
    return len(np.unique(rows, axis=0)) < (1 - SHARE_OF_REPEATS) * len(rows)

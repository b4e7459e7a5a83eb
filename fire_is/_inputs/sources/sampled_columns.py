"""Telling sampled parameters from derived ones, where a source lists them."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.angles import with_turns
from fire_is._inputs.columns import column, pick_parameters
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.numbers import PRINTED_PRECISION
from fire_is._inputs.provenance import describe_density, noting
from fire_is._inputs.request import Request
from fire_is._numerics.arrays import Array


def with_parameters(
    draws: Draws,
    sampled: Collection[str],
    ranges: Mapping[str, tuple[float, float]],
    request: Request,
    periodic: Collection[str] = (),
) -> Draws:
    """Keep as parameters the columns that were `sampled`, with their `ranges`.

    In `draws` every column is still a parameter. The others become derived. A range of
    no width marks a fixed parameter, which need not have a column. The range of a
    `periodic` one is a turn.
    """
    limits = {name: ranges.get(name, (-np.inf, np.inf)) for name in draws.names}
    if ranges:
        bounds = [
            _allow_for_rounding(pair, column(draws, name))
            for name, pair in limits.items()
        ]
        draws = replace(draws, bounds=np.array(bounds))
    draws = with_turns(draws, {n: limits[n] for n in periodic if n in limits})
    if fixed := {
        name: float(low) for name, (low, high) in ranges.items() if low == high
    }:
        draws = noting(draws, fixed=fixed)
    varying = [name for name in sampled if limits[name][0] != limits[name][1]]
    # Derived columns that params= is about to pick stay for now, so that they keep
    # their ranges.
    promoted = [
        name for name in draws.names if name in request.chosen and request.names is None
    ]
    parameters = list(dict.fromkeys(varying + promoted))
    if not parameters:
        raise ValueError(
            "Every column is derived or fixed. Pick some with params=: "
            f"{name_list(draws.names)}."
        )
    return describe_density(pick_parameters(draws, parameters), sampled=varying)


def with_aliases(draws: Draws, renames: Mapping[str, Any]) -> Draws:
    """Note the other names that a source declares: one or several for each column."""
    aliases = {
        name: [others] if isinstance(others, str) else [*map(str, others)]
        for name, others in renames.items()
        if others
    }
    return noting(draws, aliases=aliases) if aliases else draws


def _allow_for_rounding(
    limits: tuple[float, float], entries: Array
) -> tuple[float, float]:
    """Widen the limits, as a draw next to one can be printed just beyond it."""
    low, high = limits
    least = entries.min()
    most = entries.max()
    if 0 < low - least <= PRINTED_PRECISION * abs(low):
        low = least
    if 0 < most - high <= PRINTED_PRECISION * abs(high):
        high = most
    return low, high

"""Which columns of some draws are angles, and what one turn of each is."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import named_columns
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import Array, read_only
from fire_is._numerics.circle import Angles, into_turns


def turns_of(draws: Draws) -> dict[str, Array]:
    """Return the (low, high) of each column that is an angle, by name."""
    turns = draws.provenance.get("periodic", {})
    return {name: np.array(turn, np.float64) for name, turn in turns.items()}


def angles_of(draws: Draws) -> Angles:
    """Return the positions of the angles among the parameters."""
    turns = turns_of(draws)
    return tuple(at for at, name in enumerate(draws.names) if name in turns)


def with_turns(draws: Draws, turns: Mapping[str, Any]) -> Draws:
    """Mark more columns as angles. One whose range is open cannot be."""
    finite = {
        name: [float(end) for end in turn]
        for name, turn in (turns_of(draws) | dict(turns)).items()
        if np.isfinite(turn).all()
    }
    return noting(draws, periodic=finite) if finite else draws


def named_angles(periodic: Any, names: tuple[str, ...]) -> list[str]:
    """Return the parameters that the user's `periodic` means."""
    if periodic is None:
        return []
    is_lone = isinstance(periodic, str) or not np.iterable(periodic)
    return named_columns([periodic] if is_lone else periodic, "periodic", names, names)


def with_angles(draws: Draws, periodic: Any, bounds: Array) -> Draws:
    """Mark the user's angles too, and bring every angle within its bounds.

    A source's angle whose (d, 2) `bounds` are not its turn is an angle no more.
    """
    box, named = (
        dict(zip(draws.names, bounds, strict=True)),
        named_angles(periodic, draws.names),
    )
    if unbounded := [name for name in named if not np.isfinite(box[name]).all()]:
        raise ValueError(
            f"{name_list(unbounded)} is periodic, so its bounds must be one period. "
            f"Pass, for example, bounds={{{unbounded[0]!r}: (0, 2 * np.pi)}}."
        )
    declared = turns_of(draws)
    if not (declared or named):
        return draws
    turns = {
        name: box.get(name, turn)
        for name, turn in declared.items()
        if np.isclose(np.ptp(box.get(name, turn)), np.ptp(turn), rtol=1e-4)
    }
    draws = with_turns(noting(draws, periodic={}), turns | {n: box[n] for n in named})
    values = into_turns(draws.values, bounds, angles_of(draws))
    return replace(draws, values=read_only(values))

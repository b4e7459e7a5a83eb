"""What a sampler's stored log density may stand for."""

from dataclasses import dataclass
from typing import Literal

from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Stored:
    values: Array  # (n,)
    doubts: tuple[str, ...] = ()  # why nothing computed from the values can be trusted
    evidence_doubts: tuple[str, ...] = ()  # why the evidence cannot, though expectations can


def stored_log_density(draws: Draws, role: Literal["log_target", "log_proposal"]) -> Stored:
    """The posterior that the sampler aimed at, or the density that its draws follow."""
    if draws.log_prob is None:
        raise ValueError(
            f'{role}="stored" needs draws that carry their log density, such as an emcee sampler or a chain file. '
            "These do not: pass its values, or a callable."
        )
    return Stored(draws.log_prob)

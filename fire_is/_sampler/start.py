"""What a sampler starts from: draws, and perhaps an earlier run's tuning."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fire_is._density.flow_mixture import Mode
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows, collapse

STARTING_DRAWS = 4000  # that stand for a prior or a point; as many as a fit would use


@dataclass(frozen=True, eq=False)
class Start:
    """Where a sampler first looks for the target, which need not lie there.

    Attributes
    ----------
    rows
        The distinct draws.
    bounds
        The (d, 2) box outside which the target is zero.
    angles
        The columns that are periodic.
    new_columns
        The columns that the user's draws lacked. They may have many false peaks, so a
        sampler searches them before it adapts.
    tunings
        What earlier runs learned, by the name of the sampler that can use it.
    known
        Values of this same target that have been paid for. Only flows can use them.
    missed
        Gaussians on mass of this same target that the draws are known to lack, with
        masses relative to theirs. Only flows can use them.
    is_cheap
        Whether the target's evaluations cost less than fitting a flow would.
    """

    rows: Rows
    bounds: Array
    angles: Angles = ()
    new_columns: tuple[int, ...] = ()
    tunings: Mapping[str, Any] = field(default_factory=dict)
    known: Values | None = None
    missed: tuple[Mode, ...] = ()
    is_cheap: bool = False

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @classmethod
    def from_draws(cls, x: Array, bounds: Array, angles: Angles = ()) -> "Start":
        """Start from (n, d) equally weighted draws."""
        rows = collapse(x, None, np.zeros(len(x), int), np.arange(len(x)))
        return cls(rows, bounds, angles)

"""What a sampler starts from: draws, a prior, a point, or an earlier run's tuning."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fire_is._density.flow_mixture import Mode
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.unconstraining import UnconstrainingTransform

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
    """

    rows: Rows
    bounds: Array
    angles: Angles = ()
    new_columns: tuple[int, ...] = ()
    tunings: Mapping[str, Any] = field(default_factory=dict)
    known: Values | None = None
    missed: tuple[Mode, ...] = ()

    @property
    def dimension(self) -> int:
        return len(self.bounds)

    @classmethod
    def from_draws(cls, x: Array, bounds: Array, angles: Angles = ()) -> "Start":
        """Start from (n, d) equally weighted draws."""
        rows = collapse(x, None, np.zeros(len(x), int), np.arange(len(x)))
        return cls(rows, bounds, angles)

    @classmethod
    def from_prior(
        cls, draw: Callable[[int], Array], bounds: Array, angles: Angles = ()
    ) -> "Start":
        """Start from the part of a prior that is within the bounds.

        `draw(n)` gives (n, d) independent draws of the prior.
        """
        x = draw(STARTING_DRAWS)
        x = x[is_interior(x, bounds)]
        if len(x) < len(bounds) + 2:
            raise ValueError(
                f"Only {len(x)} of {STARTING_DRAWS:,} draws of the prior lie within "
                "the bounds. Widen the bounds, or start from a point within them."
            )
        return cls.from_draws(x, bounds, angles)

    @classmethod
    def from_point(
        cls, point: Array, bounds: Array, rng: np.random.Generator, angles: Angles = ()
    ) -> "Start":
        """Start from a (d,) point, jittered by ±1 on the unconstrained scale.

        That is PyMC's default jitter.
        """
        if not is_interior(point[None], bounds).all():
            raise ValueError(
                f"The starting point {point} is on or beyond a bound. Move it inside."
            )
        transform = UnconstrainingTransform(bounds, bounds)
        jitter = rng.uniform(-1, 1, (STARTING_DRAWS, len(point)))
        x = transform.constrain(transform.unconstrain(point[None]) + jitter)
        return cls.from_draws(x, bounds, angles)

"""A density with unit mass, and the small changes to it that stand for its error."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow.linearisation import POINTS_AT_ONCE
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import log_sum_exp

YIELD_TRIALS = 8  # of 2,048 Sobol points each, which give a mass to about 0.0003


def with_unit_mass(density: FlowMixture, rng: np.random.Generator) -> FlowMixture:
    """A flow's far tail may fall outside its bounds, and is then lost."""
    kept = [
        np.mean(
            [
                Proposal.of(FlowMixture((mode,))).yield_share(rng)
                for _ in range(YIELD_TRIALS)
            ]
        )
        for mode in density.modes
    ]
    total = log_sum_exp(np.log(kept) + [mode.fit.log_mass for mode in density.modes])
    fits = [
        replace(m.fit, log_mass=float(m.fit.log_mass - total)) for m in density.modes
    ]
    return FlowMixture.of(fits)


@dataclass(frozen=True, eq=False)
class Variants:
    """Their effects add in quadrature. Each field has an entry for each mode."""

    indices: tuple[Array, ...]  # (m,) in the flow's layout
    steps: tuple[Array, ...]  # (variants, m + 1) there, and last in the log mass

    def __len__(self) -> int:
        return len(self.steps[0])

    def log_changes(self, density: FlowMixture, x: Array) -> Array:
        """(variants, n) of the log density at (n, d) points."""
        steps, changes = np.hstack(self.steps), np.empty((len(self), len(x)))
        for part in row_blocks(len(x), POINTS_AT_ONCE):
            changes[:, part] = steps @ scores_of(density, self.indices, x[part])
        return changes


def scores_of(density: FlowMixture, places: Sequence[Array], x: Array) -> Array:
    """(terms, n) derivatives of the log density: each flow's, and then by its mass."""
    by_mode = density.log_by_mode(x)
    memberships, scores = np.exp(by_mode - log_sum_exp(by_mode)), []
    for mode, own, membership, share in zip(
        density.modes, places, memberships, density.shares, strict=True
    ):
        scores += [Jacobian(mode.fit.flow, x)(own) * membership, membership - share]
    return np.vstack(scores)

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

YIELD_TRIALS = 8  # So many sets of 2,048 Sobol points give a mass to about 0.0003.


def with_unit_mass(density: FlowMixture, rng: np.random.Generator) -> FlowMixture:
    """Normalise the density, allowing for far tails that fall outside its bounds."""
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
    """Small changes to a density's parameters, whose effects add in quadrature.

    For each mode, `indices` picks m parameters from the flow's layout, and `steps` has
    shape (variants, m + 1). Its last column changes the log mass.
    """

    indices: tuple[Array, ...]
    steps: tuple[Array, ...]

    def __len__(self) -> int:
        return len(self.steps[0])

    def log_changes(self, density: FlowMixture, x: Array) -> Array:
        """Return each variant's change to the log density at (n, d) points."""
        steps, changes = np.hstack(self.steps), np.empty((len(self), len(x)))
        for part in row_blocks(len(x), POINTS_AT_ONCE):
            changes[:, part] = steps @ scores_of(density, self.indices, x[part])
        return changes


def scores_of(density: FlowMixture, indices: Sequence[Array], x: Array) -> Array:
    """Return the derivatives of the log density at (n, d) points, as (terms, n).

    For each mode in turn, they are by its parameters at `indices`, then by its log
    mass.
    """
    by_mode = density.log_by_mode(x)
    memberships, scores = np.exp(by_mode - log_sum_exp(by_mode)), []
    for mode, own, membership, share in zip(
        density.modes, indices, memberships, density.shares, strict=True
    ):
        scores += [Jacobian(mode.fit.flow, x)(own) * membership, membership - share]
    return np.vstack(scores)

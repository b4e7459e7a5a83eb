"""A flow, with what a fit has learned about its parameters."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.flow.flow import Flow
from fire_is._density.flow.layout import SPARSE_GROUPS
from fire_is._numerics.arrays import Array

# Up to here, the matrix is fitted in the same Gauss–Newton steps as the other terms.
# Their cost grows as d⁶, and is about 10 ms at this size.
MOST_DENSE_DIMENSIONS = 16


@dataclass(frozen=True, eq=False)
class Fit:
    """The arrays have an entry for each parameter, in the flow's layout."""

    flow: Flow
    active: Array  # which parameters are fitted
    moves: Array  # the sum of the steps so far
    prior_mean: Array  # of the moves
    prior_sd: Array
    log_mass: float = 0.0  # of the density that the flow stands for
    noise: float = np.inf  # nats by which the flow misses it, with exact parameters
    misfit: float = np.inf  # the same at a new point, with the parameters as fitted

    @classmethod
    def starting_at(cls, flow: Flow) -> "Fit":
        layout = flow.layout
        active = ~layout.mask(*SPARSE_GROUPS)
        active[layout.slices["matrix"]] = flow.dimension <= MOST_DENSE_DIMENSIONS
        active[layout.slices["power"]] = flow.outer.unit != 0
        return cls(
            flow,
            active,
            moves=np.zeros(layout.size),
            prior_mean=np.zeros(layout.size),
            prior_sd=layout.prior_sd,
        )

    @property
    def parameters(self) -> int:
        """The number that are fitted, in the Gauss–Newton steps or apart."""
        return int(self.with_matrix_active(True).active.sum())

    def with_matrix_active(self, is_active: bool) -> "Fit":
        active = self.active.copy()
        active[self.flow.layout.slices["matrix"]] = is_active
        return replace(self, active=active)

    def as_prior(self) -> "Fit":
        """For fitting another density, which is expected to have a like shape."""
        start = Fit.starting_at(self.flow)
        return replace(
            start,
            active=start.active | self.active,
            moves=self.moves,
            prior_mean=self.moves,
            log_mass=self.log_mass,
        )

    def with_looser_prior(self) -> "Fit":
        """Held only half as much to the shape that it started with."""
        return replace(self, prior_mean=(self.prior_mean + self.moves) / 2)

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
    """A flow and the state of its fit. The arrays follow the flow's layout.

    Attributes
    ----------
    active
        Which parameters are fitted. The others keep their values.
    moves
        The sum of all the steps so far.
    prior_mean, prior_sd
        The normal prior on the moves.
    log_mass
        The log mass of the density that the flow stands for.
    noise
        The nats by which the flow would miss that density with exact parameters.
    misfit
        The nats by which it misses at a new point, with its parameters as fitted.
    """

    flow: Flow
    active: Array
    moves: Array
    prior_mean: Array
    prior_sd: Array
    log_mass: float = 0.0
    noise: float = np.inf
    misfit: float = np.inf

    @classmethod
    def starting_at(cls, flow: Flow) -> "Fit":
        """Begin a fit in which only the location, scales and couplings are active."""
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
        """The number of parameters that are fitted, including a large matrix's."""
        return int(self.with_matrix_active(True).active.sum())

    def with_matrix_active(self, is_active: bool) -> "Fit":
        """Return a copy whose Gauss–Newton steps do, or do not, move the matrix."""
        active = self.active.copy()
        active[self.flow.layout.slices["matrix"]] = is_active
        return replace(self, active=active)

    def with_normal_base(self) -> "Fit":
        """Return a copy without the Student-t's tails, whose moments may not exist."""
        return replace(self, flow=replace(self.flow, kurtosis=0.0))

    def as_prior(self) -> "Fit":
        """Begin a fit to another density, with a prior centred on this shape."""
        start = Fit.starting_at(self.flow)
        return replace(
            start,
            active=start.active | self.active,
            moves=self.moves,
            prior_mean=self.moves,
            log_mass=self.log_mass,
        )

    def with_looser_prior(self) -> "Fit":
        """Move the prior's mean halfway to the present parameters."""
        return replace(self, prior_mean=(self.prior_mean + self.moves) / 2)

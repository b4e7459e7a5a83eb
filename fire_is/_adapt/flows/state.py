"""All that the loop knows between two steps."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.search.label_switching import LabelSwitching
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import ProposalSample
from fire_is._numerics.arrays import Array


class Stream(IntEnum):
    """What the random numbers of a step are for. Each use has a stream of its own."""

    DRAWING, FITTING, TWINS, RESUMING, ANSWERING, SEARCHING = range(6)


@dataclass(frozen=True, eq=False)
class FlowState:
    start: FlowMixture  # of the draws
    density: FlowMixture  # of the target, as far as it is known
    pool: Pool
    budget: Budget
    seed: int
    batch: ProposalSample | None = None  # to evaluate next; None once the loop is done
    number: int = 0  # of the steps so far
    spent: int = 0  # evaluations, with those that are not in the pool
    error: float = np.nan  # the forecast for a typical summary, in standard deviations
    noise: float = np.nan  # of the target in nats; NaN until a fit gives cause
    restarted_at: int = 0  # the number of points, when the fit last began afresh
    fitted_size: float = 0.0  # the effective number of points, at the last fit
    mode_found_at: int = -1  # the step in which a climb last found a mode
    candidates_tried: int = 0  # new modes that have been tried
    is_last_resort: bool = False  # whether Hamiltonian chains have been tried
    has_new_params: bool = False  # whether it has parameters that the draws lacked
    has_searched: bool = False  # for far modes
    tested_for_periodicity: tuple[
        int, ...
    ] = ()  # the columns that were tried as angles
    label_switching: LabelSwitching = field(default_factory=LabelSwitching)
    lacks_modes: bool = False  # whether more were found than can be fitted

    @property
    def is_done(self) -> bool:
        return self.batch is None

    @property
    def bounds(self) -> Array:
        return self.start.bounds

    def random_stream(self, purpose: Stream) -> np.random.Generator:
        """It depends on no earlier use, so a saved state needs only the seed."""
        return np.random.default_rng([self.seed, self.number, purpose])

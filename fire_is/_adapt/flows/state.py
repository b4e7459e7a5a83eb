"""The state of the flows' loop."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.search.label_switching import LabelSwitching
from fire_is._adapt.search.unseen_mass import UnseenMass
from fire_is._density.flow_mixture import FlowMixture, Mode
from fire_is._density.proposal import ProposalSample
from fire_is._numerics.arrays import Array


class Stream(IntEnum):
    """Each use of random numbers within a round has a stream of its own."""

    DRAWING, FITTING, NOISE, RESUMING, ANSWERING, SEARCHING, PROFILING = range(7)


@dataclass(frozen=True, eq=False)
class FlowState:
    """The flows' loop between two rounds.

    Attributes
    ----------
    start, density
        The fits to the draws, and to the target as far as it is known.
    batch
        The points to evaluate next, or None once the loop is done.
    number, spent
        The rounds so far, and the evaluations, including those that are not pooled.
    error
        The forecast error of a typical summary, in standard deviations.
    noise
        The target's own noise in nats, or NaN if it has not been measured.
    restarted_at
        The number of points when a fit from new Gaussians was last tried.
    mode_found_at
        The last round in which a search or a restart added a mode.
    candidates_tried
        The number of hidden modes that have been followed up.
    is_last_resort
        Whether Hamiltonian chains have already been tried.
    has_new_params
        Whether the target has parameters that the draws lack.
    has_searched
        Whether the search for far modes has been made.
    owes_search
        Whether it ran out of evaluations, and has not been made again.
    next_profile_at
        The evaluations after which to search for unseen mass, or −1 once a search has
        found none.
    unseen
        The outcome of the last such search that found any, or of a later whole one.
    patches
        Gaussians on the mass that it found, with their shares of the whole. They get
        points in every round, whether or not the density learns that mass.
    tested_for_periodicity
        The columns that have been tested as possible angles.
    lacks_modes
        Whether modes may be missing: a search was cut short, or found too many to fit.
    """

    start: FlowMixture
    density: FlowMixture
    pool: Pool
    budget: Budget
    seed: int
    batch: ProposalSample | None = None
    number: int = 0
    spent: int = 0
    error: float = np.nan
    noise: float = np.nan
    restarted_at: int = 0
    mode_found_at: int = -1
    candidates_tried: int = 0
    is_last_resort: bool = False
    has_new_params: bool = False
    has_searched: bool = False
    owes_search: bool = False
    next_profile_at: int = 0
    unseen: UnseenMass = field(default_factory=UnseenMass)
    patches: tuple[Mode, ...] = ()
    tested_for_periodicity: tuple[int, ...] = ()
    label_switching: LabelSwitching = field(default_factory=LabelSwitching)
    lacks_modes: bool = False

    @property
    def is_done(self) -> bool:
        return self.batch is None

    @property
    def bounds(self) -> Array:
        return self.start.bounds

    def random_stream(self, purpose: Stream) -> np.random.Generator:
        """Return a generator that depends only on the seed, the round and its use."""
        return np.random.default_rng([self.seed, self.number, purpose])

"""All that the Hamiltonian chains know between two steps."""

from dataclasses import dataclass, field

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.mixing import Mixing
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move
from fire_is._adapt.hamiltonian.schedule import FIRST_REFIT
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.search.label_switching import LabelSwitching
from fire_is._adapt.search.unseen_mass import UnseenMass
from fire_is._numerics.arrays import Array
from fire_is._numerics.unconstraining import UnconstrainingTransform

RECENT_MOVES = 6  # whose ends show where the chains are
FORGETTING_MOVES = 2  # After so many accepted ones, a chain has forgotten its place.


@dataclass(frozen=True, eq=False)
class ChainState:
    """The state of all the chains, which move in step."""

    unconstraining: UnconstrainingTransform
    tuning: Tuning
    points: EvaluatedPoints  # the current position of each chain
    budget: Budget
    seed: int
    spent: int
    number: int = 0  # of the steps so far
    moves: tuple[Move, ...] = ()
    restarted_at: int = 0  # the number of moves when a stuck chain was last restarted
    review_at: int = FIRST_REFIT  # the number of moves at which to check the mixing
    mixing: Mixing = field(default_factory=Mixing)  # as of the last such check
    bridge: Bridge | None = None  # for the evidence, once the moves are over
    is_done: bool = False
    has_searched: bool = False  # for other modes, and for angles that nobody declared
    label_switching: LabelSwitching = field(default_factory=LabelSwitching)
    # Whether the gradient accounts for the target's changes, as balancing needs.
    is_gradient_faithful: bool = True
    lacks_modes: bool = False  # whether the target has, or may have, another mode
    has_profiled: bool = False  # whether it has searched for unseen mass
    unseen: UnseenMass = field(default_factory=UnseenMass)  # by that search

    @property
    def bounds(self) -> Array:
        return self.unconstraining.bounds

    @property
    def error(self) -> float:
        """The error of a typical mean before balancing, in standard deviations."""
        return float((self.mixing.typical_size or np.nan) ** -0.5)

    @property
    def kept_moves(self) -> tuple[Move, ...]:
        """The moves after the warm-up."""
        return self.moves[self.mixing.warm_up :]

    @property
    def held_out_draws(self) -> RecycledDraws:
        """The draws after the warm-up that are independent of the transport map.

        With hundreds of parameters, the map suits the points that it was fitted to
        better by many nats. So a chain's draws count only once it has left those.
        """
        first = min(self.tuning.fitted_at, len(self.moves) - 1)
        accepted = np.array([move.is_accepted for move in self.moves[first:]])
        before = accepted.cumsum(axis=0) - accepted
        is_fresh = before >= min(FORGETTING_MOVES, np.median(before[-1]))
        skipped = max(self.mixing.warm_up - first, 0)
        return RecycledDraws.of(self.moves[first + skipped :], is_fresh[skipped:])

    @property
    def divergent_share(self) -> float:
        """The share of the trajectories after the warm-up that diverged."""
        return float(np.mean([move.has_diverged for move in self.kept_moves]))

    @property
    def recent_draws(self) -> Array:
        """The (n, d) positions of all the chains after each of their last few moves."""
        y = np.vstack([move.ends.y for move in self.moves[-RECENT_MOVES:]])
        return self.unconstraining.constrain(y)

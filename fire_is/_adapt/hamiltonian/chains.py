"""`init` and `step` for Hamiltonian chains: warm up, sample, and then bridge."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.mixing import Mixing, review
from fire_is._adapt.hamiltonian.moves import Evaluated, Move, evaluate, move
from fire_is._adapt.hamiltonian.other_modes import SEARCH_SHARE, other_modes
from fire_is._adapt.hamiltonian.schedule import (
    CHAINS,
    FEWEST_BRIDGED,
    FIRST_HUBS,
    FIRST_REFIT,
    is_bridged,
    is_refit_due,
    last_evaluation,
    left_for_moves,
    moves_needed,
    next_review,
    stops_of_path,
)
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.search.label_switching import LabelSwitching
from fire_is._adapt.search.periodicity import (
    columns_with_mass_at_bounds,
    periodic_columns,
)
from fire_is._numerics.arrays import Array
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

STEP_JITTER = (0.5, 1.25)  # the short steps get into places that the long ones cannot
LENGTH_JITTER = (0.6, 1.4)  # so that paths do not fall in step with the target
RECENT_MOVES = 6  # whose ends show where the chains are
FEWEST_TO_RESTART = 32 * CHAINS  # evaluations left: those of a warm-up


@dataclass(frozen=True, eq=False)
class Chains:
    """All that the chains know between two steps."""

    unconstraining: UnconstrainingTransform
    tuning: Tuning
    points: Evaluated  # where they stand
    budget: Budget
    seed: int
    spent: int
    number: int = 0  # of the steps so far
    moves: tuple[Move, ...] = ()
    restarted_at: int = 0  # the number of moves, when a stuck chain was last moved
    review_at: int = FIRST_REFIT
    mixing: Mixing = field(default_factory=Mixing)
    bridge: Bridge | None = None  # once the moves are over
    is_done: bool = False
    has_searched: bool = False  # for other modes, and for angles that nobody declared
    twins: LabelSwitching = field(default_factory=LabelSwitching)
    lacks_modes: bool = False

    @property
    def bounds(self) -> Array:
        return self.unconstraining.bounds

    @property
    def error(self) -> float:
        """Of a typical mean before balancing, in standard deviations."""
        return float((self.mixing.typical_size or np.nan) ** -0.5)

    @property
    def divergent_share(self) -> float:
        """The share of the trajectories after the warm-up that diverged."""
        kept = self.moves[self.mixing.warm_up :]
        return float(np.mean([move.has_diverged for move in kept]))

    @property
    def recent_draws(self) -> Array:
        """The (n, d) states of all the chains after each of their last few moves."""
        y = np.vstack([made.ends.y for made in self.moves[-RECENT_MOVES:]])
        return self.unconstraining.constrain(y)

    @property
    def unseen_moves(self) -> tuple[Move, ...]:
        """Those after the warm-up that the transport was not fitted to."""
        return self.moves[max(self.tuning.fitted_at, self.mixing.warm_up) :]


@one_blas_thread()
@np.errstate(all="ignore")
def init(
    points: Evaluated,
    unconstraining: UnconstrainingTransform,
    budget: Budget,
    seed: int,
    spent: int,
    tuning: Tuning | None = None,
) -> Chains:
    """From old draws at which the target is not zero, in random order."""
    starts = points[np.arange(CHAINS) % len(points)]
    tuning = tuning or Tuning.first(points)
    return Chains(unconstraining, tuning, starts, budget, seed, spent)


@one_blas_thread()
@np.errstate(all="ignore")  # far points overflow, and are then rejected
def step(chains: Chains, target: Target) -> Chains:
    """One move of every chain, or some paths across the bridge."""
    rng = np.random.default_rng([chains.seed, chains.number])
    chains = (_bridged if chains.bridge else _moved)(chains, target, rng)
    spent = target.spent
    chains = replace(chains, spent=spent, number=chains.number + 1)
    if chains.bridge:
        return replace(chains, is_done=is_bridged(chains.bridge, chains.budget, spent))
    if (
        len(chains.moves) >= chains.review_at
        or left_for_moves(chains.budget, spent) < CHAINS
    ):
        chains = _looked_around(chains, target, rng)
        return _reviewed(chains, rng) if chains.moves else chains
    return chains


def _looked_around(chains: Chains, target: Target, rng: np.random.Generator) -> Chains:
    """For seams in the way, and then for other modes. The chains may start again."""
    unconstraining, budget = chains.unconstraining, chains.budget
    left = left_for_moves(budget, chains.spent)
    if left < FEWEST_TO_RESTART:
        return chains
    x = chains.recent_draws
    is_due = not chains.has_searched and (
        len(chains.moves) >= FIRST_HUBS or left < 2 * FEWEST_TO_RESTART
    )
    angles, even = unconstraining.angles, np.full(len(x), 1 / len(x))
    if is_due:
        piled = [
            at
            for at in columns_with_mass_at_bounds(x, even, unconstraining.bounds)
            if at not in angles
        ]
        angles += periodic_columns(
            piled[:CHAINS], x, even, unconstraining.bounds, target, True
        )
    if angles != unconstraining.angles or unconstraining.is_off_centre(x):
        unconstraining = UnconstrainingTransform.around(
            x, unconstraining.bounds, angles
        )
        points = evaluate(
            target, unconstraining, unconstraining.unconstrain(x[-2 * CHAINS :])
        )
        fresh = init(points, unconstraining, budget, chains.seed, chains.spent)
        chains = replace(fresh, number=chains.number, lacks_modes=chains.lacks_modes)
    elif is_due:
        allowance = int(min(SEARCH_SHARE * budget.limit, left / 2))
        twins, lacks = other_modes(x, unconstraining, target, allowance, rng)
        lacks |= chains.lacks_modes
        chains = replace(chains, has_searched=True, twins=twins, lacks_modes=lacks)
    return replace(chains, spent=target.spent)


def _moved(chains: Chains, target: Target, rng: np.random.Generator) -> Chains:
    tuning, count = chains.tuning, len(chains.moves)
    leapfrogs = tuning.length * rng.uniform(*LENGTH_JITTER) / tuning.step_size
    made = move(
        chains.points,
        partial(evaluate, target, chains.unconstraining),
        tuning.transport,
        tuning.step_size * rng.uniform(*STEP_JITTER, CHAINS),
        stops_of_path(leapfrogs, count, chains.budget, chains.spent),
        rng,
    )
    moves = (*chains.moves, made)
    return replace(
        chains, points=made.ends, moves=moves, tuning=tuning.after(made, count + 1)
    )


def _reviewed(chains: Chains, rng: np.random.Generator) -> Chains:
    """Go on, perhaps with a new transport; or turn to the bridge."""
    count, budget = len(chains.moves), chains.budget
    mixing = review(chains.moves, chains.restarted_at + 2 * FIRST_REFIT)
    chains = replace(chains, mixing=mixing)
    needed = moves_needed(count, mixing, chains.tuning, budget, chains.spent)
    if needed <= count:
        last = last_evaluation(budget, chains.spent)
        bridge = Bridge.planned(chains.unseen_moves, chains.tuning, chains.spent, last)
        return replace(chains, bridge=bridge)
    if is_refit_due(count, chains.tuning, needed):
        recent = chains.moves[max(count // 3 + 1, chains.restarted_at) :]
        tuning = chains.tuning.refitted(recent, count, count >= FIRST_HUBS, rng)
        chains = replace(chains, tuning=tuning)
        if count <= FIRST_HUBS:
            chains = _unstuck(chains, recent, rng)
    return replace(chains, review_at=next_review(count, chains.tuning, needed))


def _unstuck(
    chains: Chains, recent: tuple[Move, ...], rng: np.random.Generator
) -> Chains:
    """An old draw may lie on a cliff of the new target, too steep for any step.

    A chain that sticks where the target is high may be in a narrow mode, and is left.
    """
    is_stuck = ~np.any([made.is_accepted for made in recent], axis=0)
    is_stuck &= chains.points.log_target < np.median(chains.points.log_target)
    if not is_stuck.any():
        return chains
    others = rng.choice(np.flatnonzero(~is_stuck), CHAINS)
    points = chains.points[np.where(is_stuck, others, np.arange(CHAINS))]
    return replace(chains, points=points, restarted_at=len(chains.moves))


def _bridged(chains: Chains, target: Target, rng: np.random.Generator) -> Chains:
    bridge, unseen = chains.bridge, chains.unseen_moves
    assert bridge is not None
    batches = min(FEWEST_BRIDGED, bridge.last_evaluation - chains.spent) // CHAINS
    for _ in range(1 if bridge.temperatures else batches):
        starts = unseen[rng.integers(len(unseen))].ends
        bridge = bridge.extended(
            starts, partial(evaluate, target, chains.unconstraining), chains.tuning, rng
        )
    return replace(chains, bridge=bridge)

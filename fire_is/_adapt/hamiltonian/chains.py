"""`init` and `step` for Hamiltonian chains: warm up, sample, and then bridge.

The chains move in step, so the target is always called on a batch. See
docs/hamiltonian.md for the method.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.chain_state import FORGETTING_MOVES, ChainState
from fire_is._adapt.hamiltonian.missed_mass import missed_by_chains
from fire_is._adapt.hamiltonian.mixing import review
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move, evaluate, move
from fire_is._adapt.hamiltonian.other_modes import SEARCH_SHARE, other_modes
from fire_is._adapt.hamiltonian.path_check import is_gradient_faithful
from fire_is._adapt.hamiltonian.schedule import (
    CHAINS,
    FEWEST_BRIDGED,
    FIRST_COUPLING,
    FIRST_REFIT,
    is_bridged,
    is_late,
    is_refit_due,
    last_evaluation,
    left_for_moves,
    moves_needed,
    moves_to_reach,
    next_review,
    profile_allowance,
    recycled_steps,
)
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.search.periodicity import (
    columns_with_mass_at_bounds,
    periodic_columns,
)
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

STEP_JITTER = (0.5, 1.25)  # the short steps get into places that the long ones cannot
LENGTH_JITTER = (0.6, 1.4)  # so that trajectories do not fall in step with the target
FEWEST_TO_RESTART = 32 * CHAINS  # evaluations left: those of a warm-up


@one_blas_thread()
@np.errstate(all="ignore")
def init(
    points: EvaluatedPoints,
    unconstraining: UnconstrainingTransform,
    budget: Budget,
    seed: int,
    spent: int,
    tuning: Tuning | None = None,
) -> ChainState:
    """Start the chains at `points`, which are in random order and have mass.

    Without an earlier run's `tuning`, a first one is fitted to the points' gradients.
    """
    starts = points[np.arange(CHAINS) % len(points)]
    tuning = tuning or Tuning.first(points)
    return ChainState(unconstraining, tuning, starts, budget, seed, spent)


@one_blas_thread()
@np.errstate(all="ignore")  # far points overflow, and are then rejected
def step(chains: ChainState, target: Target) -> ChainState:
    """Move every chain once; or, when sampling is over, extend the bridge."""
    rng = np.random.default_rng([chains.seed, chains.number])
    chains = (_bridged if chains.bridge else _moved)(chains, target, rng)
    chains = replace(chains, spent=target.spent, number=chains.number + 1)
    if chains.bridge:
        is_done = is_bridged(chains.bridge, chains.budget, chains.spent)
        return replace(chains, is_done=is_done)
    left = left_for_moves(chains.budget, chains.spent)
    if len(chains.moves) < chains.review_at and left >= CHAINS:
        return chains
    if left >= FEWEST_TO_RESTART:
        is_search_due = not chains.has_searched and (
            len(chains.moves) >= FIRST_COUPLING or left < 2 * FEWEST_TO_RESTART
        )
        if restarted := _restarted_for_angles(chains, target, is_search_due):
            return restarted
        if is_search_due:
            chains = _with_modes_searched(chains, target, left, rng)
    return _reviewed(replace(chains, spent=target.spent), target, rng)


def _restarted_for_angles(
    chains: ChainState, target: Target, tests_periodicity: bool
) -> ChainState | None:
    """Start the chains again if they are held back at the ends of an angle's range.

    That happens if they have gathered at the edge of a known angle's window, or if a
    bounded parameter turns out to be periodic. Otherwise return None.
    """
    x, bounds, known = chains.recent_draws, chains.bounds, chains.unconstraining.angles
    angles, even = known, np.full(len(x), 1 / len(x))
    if tests_periodicity:
        suspects = columns_with_mass_at_bounds(x, even, bounds)
        suspects = [column for column in suspects if column not in known][:CHAINS]
        angles += periodic_columns(suspects, x, even, bounds, target, True)
    if angles == known and not chains.unconstraining.is_off_centre(x):
        return None
    transform = UnconstrainingTransform.around(x, bounds, angles)
    points = evaluate(target, transform, transform.unconstrain(x[-2 * CHAINS :]))
    fresh = init(points, transform, chains.budget, chains.seed, target.spent)
    return replace(fresh, number=chains.number, lacks_modes=chains.lacks_modes)


def _with_modes_searched(
    chains: ChainState, target: Target, left: int, rng: np.random.Generator
) -> ChainState:
    """Search for other modes, on at most half of the evaluations that are `left`."""
    allowance = int(min(SEARCH_SHARE * chains.budget.limit, left / 2))
    label_switching, has_other_mode = other_modes(
        chains.recent_draws, chains.unconstraining, target, allowance, rng
    )
    return replace(
        chains,
        has_searched=True,
        label_switching=label_switching,
        lacks_modes=chains.lacks_modes or has_other_mode,
    )


def _profiled(
    chains: ChainState, target: Target, rng: np.random.Generator
) -> ChainState:
    """Search for unseen mass, unless an earlier search found none.

    What was found is sought again, as the chains may have reached it since.
    """
    is_settled = chains.has_profiled and not chains.unseen.matters
    if is_settled or chains.label_switching.orders > 1:
        return chains
    allowance = profile_allowance(chains.budget, chains.spent)
    unseen = missed_by_chains(chains, target, allowance, rng)
    return replace(chains, has_profiled=True, unseen=unseen, spent=target.spent)


def _moved(chains: ChainState, target: Target, rng: np.random.Generator) -> ChainState:
    """Make one Hamiltonian move of every chain, and adapt the step size to it."""
    tuning, count = chains.tuning, len(chains.moves)
    leapfrogs = (
        tuning.trajectory_length * rng.uniform(*LENGTH_JITTER) / tuning.step_size
    )
    made = move(
        chains.points,
        partial(evaluate, target, chains.unconstraining),
        tuning.transport,
        tuning.step_size * rng.uniform(*STEP_JITTER, CHAINS),
        recycled_steps(leapfrogs, count, chains.budget, chains.spent),
        rng,
    )
    moves = (*chains.moves, made)
    return replace(
        chains, points=made.ends, moves=moves, tuning=tuning.after(made, count + 1)
    )


def _reviewed(
    chains: ChainState, target: Target, rng: np.random.Generator
) -> ChainState:
    """Measure the mixing, and then either plan the bridge or go on sampling.

    Unseen mass is sought when sampling ends, or sooner if that is taking long. If
    sampling goes on, the transport map is refitted whenever the moves have doubled.
    """
    count, budget = len(chains.moves), chains.budget
    # Chains need two refits to warm up, or one if it kept an earlier run's map.
    refits = 1 if chains.tuning.inherited_divergence else 2
    mixing = review(chains.moves, chains.restarted_at + refits * FIRST_REFIT)
    chains = replace(chains, mixing=mixing)
    needed = moves_needed(count, mixing, chains.tuning, budget, chains.spent)
    if needed <= count or (
        is_late(count, budget, chains.spent) and not chains.has_profiled
    ):
        chains = _profiled(chains, target, rng)
    if needed <= count and chains.unseen.matters:
        needed = moves_to_reach(chains.unseen, count, budget, chains.spent)
    if needed <= count:
        return _after_sampling(chains, target, rng)
    if is_refit_due(count, chains.tuning, mixing, needed):
        recent = chains.moves[max(count // 3 + 1, chains.restarted_at) :]
        tuning = chains.tuning.refitted(recent, count, count >= FIRST_COUPLING, rng)
        chains = replace(chains, tuning=tuning)
        if count <= FIRST_COUPLING:
            chains = _unstuck(chains, recent, rng)
    return replace(chains, review_at=next_review(count, chains.tuning, needed))


def _after_sampling(
    chains: ChainState, target: Target, rng: np.random.Generator
) -> ChainState:
    """Check the gradient along the chains' paths, and then plan the bridge."""
    last = last_evaluation(chains.budget, chains.spent)
    is_faithful = is_gradient_faithful(
        chains.kept_moves,
        partial(evaluate, target, chains.unconstraining),
        chains.tuning.transport,
        (last - chains.spent) // 3,  # The bridge keeps the rest.
        rng,
    )
    bridge = Bridge.planned(
        chains.held_out_draws, CHAINS, chains.tuning, target.spent, last
    )
    return replace(
        chains, bridge=bridge, is_gradient_faithful=is_faithful, spent=target.spent
    )


def _unstuck(
    chains: ChainState, recent: tuple[Move, ...], rng: np.random.Generator
) -> ChainState:
    """Restart at other chains' positions those that accepted no `recent` move.

    An old draw may lie on a cliff of the new target, too steep for any step. A chain
    that sticks where the target is high may be in a narrow mode, and is left there.
    """
    is_stuck = ~np.any([made.is_accepted for made in recent], axis=0)
    is_stuck &= chains.points.log_target < np.median(chains.points.log_target)
    if not is_stuck.any():
        return chains
    others = rng.choice(np.flatnonzero(~is_stuck), CHAINS)
    points = chains.points[np.where(is_stuck, others, np.arange(CHAINS))]
    return replace(chains, points=points, restarted_at=len(chains.moves))


def _bridged(
    chains: ChainState, target: Target, rng: np.random.Generator
) -> ChainState:
    """Add a batch of points, or of annealed paths, to the bridge for the evidence."""
    bridge = chains.bridge
    assert bridge is not None
    batches = min(FEWEST_BRIDGED, bridge.last_evaluation - chains.spent) // CHAINS
    for _ in range(1 if bridge.temperatures else batches):
        starts = _held_out_starts(chains, rng) if bridge.temperatures else chains.points
        bridge = bridge.extended(
            starts, partial(evaluate, target, chains.unconstraining), chains.tuning, rng
        )
    return replace(chains, bridge=bridge)


def _held_out_starts(chains: ChainState, rng: np.random.Generator) -> EvaluatedPoints:
    """Return the chains' states at a random move, long after the map's last fit."""
    first = max(chains.tuning.fitted_at, chains.mixing.warm_up)
    first = min(
        max(first + FORGETTING_MOVES, (first + len(chains.moves)) // 2),
        len(chains.moves) - 1,
    )
    return chains.moves[rng.integers(first, len(chains.moves))].ends

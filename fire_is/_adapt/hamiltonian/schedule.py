"""How long the trajectories are, and when the chains refit, stop and bridge."""

import numpy as np

from fire_is._adapt.budget import USUAL_ERROR, Budget
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.mixing import Mixing
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._adapt.search.unseen_mass import UnseenMass
from fire_is._numerics.arrays import Array

CHAINS = 32  # their spread gives an error to within 13%; more would each need a warm-up

# The chains stop at an effective sample size in this range, for a typical parameter.
# Balancing gains less on a target that is far from normal, so the Fisher divergence
# adds to the size. The error is then about 0.01 standard deviations on the models of
# benchmarks/models.py.
WANTED_SIZES, SIZE_PER_DIVERGENCE = (1000, 6000), 4000
# Stein's features need this much more, for each of the first parameters.
SIZE_PER_PARAMETER, FIRST_PARAMETERS = 0.8, 1000
LEAST_SIZE = 300  # for a coarse precision; R-hat says little of shorter chains
SIZE_PER_FAILURE = 200_000  # so 1% of failures buys a refit that reaches farther
# Later refits reach no farther, and more draws do not shrink the error from failures.
MOST_MOVES_FOR_FAILURES = 256
SLOWEST_SHARE = 0.3  # of that size, for the slowest parameter
FROZEN_MOVES = 60  # for one independent draw; chains so slow will never mix

FIRST_REFIT = 3  # moves; it is repeated whenever they have doubled
FIRST_COUPLING = 12  # moves, before which the points are too few to show a funnel
CLOSE_DIVERGENCE = 0.01  # the forces are then a normal's to within a tenth
UNSEEN_GROWTH = 1.5  # of the moves after the last refit, which the bridge rests on
REVIEW_GROWTHS = (1.05, 1.5)  # of the moves, from one look at the mixing to the next
MOST_LEAPFROGS = 128  # in a trajectory, as at depth 7 of NUTS
MOST_RECYCLED = 6  # points of a trajectory; any closer together add little
STORED_NUMBERS = 17_000_000  # of the first moves' points; later ones keep fewer
USUAL_MOVES = 128  # that share those numbers; most runs take fewer

# The search for unseen mass comes by this share of the budget at the latest, so that
# flows could still take over.
LATEST_PROFILE = 0.3
MOVES_BEFORE_PROFILE = 90  # An easy target is done by then, and a hard one may not end.
# It spends at most this share of the evaluations so far, or else the fewest that serve.
PROFILE_GROWTH, FEWEST_FOR_PROFILE = 0.15, 1200
# Less unseen mass than this is mostly a skewed tail or a shallow neck. Chains go on for
# it, but not once they have made so many moves.
REACHABLE_SHARE, MOST_MOVES_TO_REACH = 0.06, 400

BRIDGE_SHARE = 0.15  # of a given budget
MOST_BRIDGE_GROWTH = 1.0  # of the evaluations so far, with none given
WANTED_EVIDENCE_ERROR = 0.07  # nats; a fine precision lowers it in proportion
FEWEST_BRIDGED = 256  # paths, below which that error is itself too unsure


def left_for_moves(budget: Budget, spent: int) -> int:
    """Return the evaluations left for sampling, with the bridge's share set aside."""
    return int((1 - BRIDGE_SHARE) * budget.limit) - spent


def recycled_steps(leapfrogs: float, count: int, budget: Budget, spent: int) -> Array:
    """Return the numbers of the leapfrog steps whose points are kept.

    The last is the length of the trajectory: about `leapfrogs`, if the budget allows.
    `count` is the number of moves so far.
    """
    # At first, a tiny step is more often a poor start than a hard target.
    most = min(
        MOST_LEAPFROGS, 2 ** (count + 1), left_for_moves(budget, spent) // CHAINS
    )
    steps = max(min(np.ceil(leapfrogs), most), 1)
    room = STORED_NUMBERS // (budget.dimension * CHAINS * max(count, USUAL_MOVES))
    kept = np.clip(room, 1, MOST_RECYCLED)
    return np.unique(np.ceil(steps * np.arange(1, kept + 1) / kept).astype(int))


def moves_needed(
    count: int, mixing: Mixing, tuning: Tuning, budget: Budget, spent: int
) -> float:
    """Return the total moves until the chains are accurate or the budget is spent.

    `count` is the number so far. No more than that means that sampling should stop.
    """
    left = left_for_moves(budget, spent)
    is_frozen = mixing.between_share * mixing.kept > FROZEN_MOVES
    if left < CHAINS or (
        is_frozen and not budget.is_to_be_spent and count > tuning.fitted_at
    ):
        return count
    # A refit may well shorten the trajectories.
    cost = min(
        CHAINS * np.ceil(tuning.trajectory_length / tuning.step_size), spent / count
    )
    affordable = count + max(left / cost, 1)
    if budget.is_to_be_spent or mixing.is_drifting:
        return affordable

    def moves_for(failures: float) -> float:
        """Return the moves that give the wanted size, if so many trajectories fail."""
        more = SIZE_PER_DIVERGENCE * tuning.fisher_divergence
        more += SIZE_PER_FAILURE * failures
        more += SIZE_PER_PARAMETER * min(budget.dimension, FIRST_PARAMETERS)
        size = min(WANTED_SIZES[0] + more, WANTED_SIZES[1])
        if budget.aim:
            size = budget.aim**-2
        elif budget.precision:
            size = min(size, max(budget.precision**-2, LEAST_SIZE))
        growth = size / min(mixing.typical_size, mixing.least_size / SLOWEST_SHARE)
        return mixing.warm_up + growth * (count - mixing.warm_up)

    needed = max(moves_for(0), min(moves_for(mixing.failures), MOST_MOVES_FOR_FAILURES))
    return min(max(needed, UNSEEN_GROWTH * tuning.fitted_at), affordable)


def is_within_reach(unseen: UnseenMass) -> bool:
    """Return whether longer chains, on a better map, may well reach this mass."""
    return unseen.share < REACHABLE_SHARE and not unseen.is_endless


def moves_to_reach(unseen: UnseenMass, count: int, budget: Budget, spent: int) -> int:
    """Return twice the moves if that may reach the `unseen` mass, and else `count`."""
    # Flows can take over only while half of the budget is left.
    is_affordable = 2 * spent < budget.limit / 2
    goes_on = is_within_reach(unseen) and is_affordable and count < MOST_MOVES_TO_REACH
    return 2 * count if goes_on else count


def is_refit_due(count: int, tuning: Tuning, mixing: Mixing, needed: float) -> bool:
    """Return whether the moves have doubled, and enough remain to use a new map.

    A map that is already close, and on which no trajectory fails, is kept.
    """
    is_close = tuning.fisher_divergence < CLOSE_DIVERGENCE and not mixing.failures
    if is_close and tuning.fitted_at >= FIRST_COUPLING:
        return False
    return count >= 2 * tuning.fitted_at and needed > UNSEEN_GROWTH * count


def next_review(count: int, tuning: Tuning, needed: float) -> int:
    """Return the number of moves at which to measure the mixing again."""
    if count < 2 * tuning.fitted_at:
        needed = min(needed, 2 * tuning.fitted_at)
    soonest, latest = np.multiply(REVIEW_GROWTHS, count)
    return int(np.ceil(np.clip(needed, soonest, max(latest, 2 * tuning.fitted_at))))


def is_late(count: int, budget: Budget, spent: int) -> bool:
    """Return whether the search for unseen mass can wait no longer."""
    return spent > LATEST_PROFILE * budget.limit or count >= MOVES_BEFORE_PROFILE


def profile_allowance(budget: Budget, spent: int) -> int:
    """Return the evaluations that the search for unseen mass may spend."""
    wanted = max(PROFILE_GROWTH * spent, FEWEST_FOR_PROFILE)
    return int(min(wanted, BRIDGE_SHARE * budget.limit, (budget.limit - spent) / 2))


def last_evaluation(budget: Budget, spent: int) -> int:
    """Return the count at which the bridge must stop, if it starts at `spent`."""
    if budget.is_to_be_spent:
        return budget.limit
    return min(budget.limit, int((1 + MOST_BRIDGE_GROWTH) * spent))


def is_bridged(bridge: Bridge, budget: Budget, spent: int) -> bool:
    """Return whether the evidence is accurate enough, or no more can be spent."""
    if spent + CHAINS * bridge.evaluations_per_path > bridge.last_evaluation:
        return True
    if budget.is_to_be_spent or len(bridge.forward) < FEWEST_BRIDGED:
        return False
    finer = min((budget.precision or USUAL_ERROR) / USUAL_ERROR, 1)
    return bridge.log_evidence()[1] < finer * WANTED_EVIDENCE_ERROR

"""How many points the flows draw in their next round."""

from fire_is._adapt.budget import SMALL_BUDGET, TOLERANCE, USUAL_ERROR, Budget
from fire_is._adapt.flows.state import FlowState
from fire_is._density.flow_mixture import GOOD_FIT

# No run stops at a larger forecast error. It takes about 250 effective points, and the
# checks say little of fewer.
COARSEST_ERROR = 0.025
# A small budget is cut into so many, as a flow moves only between rounds.
FEWEST_ROUNDS = 12
MOST_ROUNDS = 100  # Rounds grow, so only a run that is stuck needs as many.
LAST_ROUND_STRETCH = 1.3  # A round grows by this much sooner than leave a small one.
SETTLED_ERROR = 0.25  # With a larger error, a fit may suit only a few points.

# These give the size of a round, as a share of the points so far.
GROWTH_WHILE_MOVING = 0.25  # Few points should fall where the target is not.
GROWTH_WHEN_SETTLED = 0.8
GROWTH_WHEN_EXACT = 2.0  # No refit would improve the proposal.
LEAST_GROWTH = 0.1  # Less would not be worth a refit.
SHARE_OF_SEARCH = 0.2  # A round is at least this share of what the searches spent.
OVERSHOOT = 1.05  # A last round is this much larger than needed, to be sure of ending.


def wanted_error(budget: Budget) -> float:
    """Return the forecast error at which to stop, in standard deviations.

    A fine precision starts with the usual aim, as the forecast is only rough. The
    answer's own errors then say how much farther to go.
    """
    first_aim = min(max(budget.precision or 0, USUAL_ERROR), COARSEST_ERROR)
    return budget.aim or first_aim


def next_size(state: FlowState) -> int:
    """Return the size of the next round: small while the flows move, then larger."""
    budget, points = state.budget, len(state.pool.values)
    left = budget.limit - state.spent
    if state.number == MOST_ROUNDS - 1 and budget.is_to_be_spent:
        return left
    searched = state.spent - budget.lost - points
    # Beside what a search has spent, a tiny round would save little.
    size = max(points * _growth(state), searched * SHARE_OF_SEARCH)
    # The rest may be needed for a mode that this round finds.
    size = min(size, budget.limit / 2)
    least = max(smallest_round(budget, len(state.density.modes)), budget.dimension + 2)
    size = max(size, least)
    return left if left < LAST_ROUND_STRETCH * size else int(size)


def smallest_round(budget: Budget, modes: int) -> float:
    """Return the points that fit each mode's location and scales, or some couplings."""
    d = budget.dimension
    return min(max(4 * d + 20, d * d / 5) * modes, budget.limit / FEWEST_ROUNDS)


def _growth(state: FlowState) -> float:
    """Return the size of the next round as a share of the points so far."""
    density, budget = state.density, state.budget
    if density.has_candidate_mode:
        return 0.0
    # On a small budget, the time of more refits is well spent.
    is_rough = budget.limit <= SMALL_BUDGET and density.misfit > GOOD_FIT
    if is_rough or not state.error < SETTLED_ERROR:
        return GROWTH_WHILE_MOVING
    growth = GROWTH_WHEN_EXACT if density.misfit < TOLERANCE else GROWTH_WHEN_SETTLED
    if not budget.is_to_be_spent:
        needed = OVERSHOOT * ((state.error / wanted_error(budget)) ** 2 - 1)
        return min(growth, max(needed, LEAST_GROWTH))
    return growth

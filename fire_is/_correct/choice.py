"""Flows or Hamiltonian chains: which to start with, and when to turn to the other."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._adapt.budget import LEAST_CHAIN_BUDGET, Budget
from fire_is._adapt.flows import loop
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian import chains
from fire_is._adapt.hamiltonian.chains import Chains
from fire_is._adapt.hamiltonian.other_modes import at_best_peak
from fire_is._adapt.hamiltonian.starts import some_draws, starting_points
from fire_is._correct.preconditions import suits_flows
from fire_is._density.fit_to_draws import fit_to_draws, off_the_bounds
from fire_is._density.flow.linear_part import MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
from fire_is._density.flow_mixture import USABLE_FIT
from fire_is._inputs.limits import MOST_PARAMETERS
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target
from fire_is._target.batches import TargetError
from fire_is._trust.checks import MOST_DIVERGENT
from fire_is._trust.of_chains import divergent_share

MOST_FOR_FLOWS_FIRST = 12  # parameters; at 15, flows took three times as long as chains
FEWEST_INSIDE = 8  # starting points; fewer give no scale
# Flows that can follow a target at all have arrived after the larger of these.
FLOW_TRIAL, FLOW_TRIAL_PER_ENTRY = 800, 5


@dataclass(frozen=True, eq=False)
class Origin:
    """What either of them starts from."""

    rows: Rows
    bounds: Array  # (d, 2)
    angles: Angles
    new_columns: tuple[int, ...]  # the parameters that the draws lacked


def prefers_chains(budget: Budget, rows: Rows, has_values: bool) -> bool:
    """Beyond a few parameters, a flow takes longer to fit than chains to run.

    `has_values` says that a checkpoint holds values which only flows can use.
    """
    is_large = budget.dimension > MOST_FOR_FLOWS_FIRST
    return not suits_flows(rows) or (
        is_large and budget.allows_chains and not has_values
    )


def are_flows_lost(state: FlowState) -> bool:
    """Whether chains would do better. They cannot weigh modes, nor follow walls."""
    density, budget = state.density, state.budget
    trial = max(FLOW_TRIAL, FLOW_TRIAL_PER_ENTRY * budget.dimension**2)
    is_simple = (
        len(density.modes) == len(state.start.modes) == 1
        and not density.has_learned_support
    )
    is_affordable = budget.limit - state.spent >= 2 * LEAST_CHAIN_BUDGET
    return (
        len(state.pool.values) >= trial
        and is_simple
        and is_affordable
        and density.misfit > USABLE_FIT / 2
    )


def are_chains_lost(state: Chains, rows: Rows) -> bool:
    """Whether they have failed, where flows are quick enough to try."""
    has_failed = state.is_done and (
        state.mixing.r_hat > state.mixing.highest_r_hat
        or divergent_share(state) > MOST_DIVERGENT
    )
    is_small = state.budget.dimension <= MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
    can_afford = state.budget.given is None or (
        state.lacks_modes and state.spent < state.budget.given / 2
    )
    return (
        (has_failed or state.lacks_modes)
        and is_small
        and suits_flows(rows)
        and can_afford
    )


def first_flows(origin: Origin, budget: Budget, seed: int, spent: int) -> FlowState:
    rng = np.random.default_rng(seed)
    start = fit_to_draws(origin.rows, origin.bounds, rng, origin.angles)
    state = loop.init(start, budget, seed, spent)
    return replace(state, has_new_params=bool(origin.new_columns))


def first_chains(
    origin: Origin, target: Target, budget: Budget, seed: int, spent: int
) -> Chains | int:
    """Or, if they cannot start and flows can, the evaluations `spent` by now."""
    rng, before = np.random.default_rng(seed), target.answered
    rows, bounds = origin.rows, origin.bounds
    x = off_the_bounds(some_draws(rows, rng), bounds)
    unconstraining = UnconstrainingTransform.around(x, bounds, origin.angles)
    try:
        with np.errstate(all="ignore"):
            x, has_rival = at_best_peak(
                x, np.array(origin.new_columns), unconstraining, target, budget, rng
            )
        unconstraining = UnconstrainingTransform.around(x, bounds, origin.angles)
        points = starting_points(x, unconstraining, target, budget)
    except TargetError as error:
        if not isinstance(error.__cause__, NotImplementedError):
            raise
        obstacle = f"The model has no gradient ({error.__cause__})"
    else:
        spent += target.answered - before
        if len(points) >= FEWEST_INSIDE:
            started = chains.init(points, unconstraining, budget, seed, spent)
            return replace(started, lacks_modes=has_rival)
        obstacle = "The target or its gradient is not finite at most of the draws"
    if not suits_flows(rows):
        raise ValueError(
            f"{obstacle}, so Hamiltonian moves cannot start, and flows take at most "
            f"{MOST_PARAMETERS} parameters. Mend that; or use fire_is.reweight with "
            "log_factor."
        )
    return spent

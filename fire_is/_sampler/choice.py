"""Which sampler starts, and which takes over when that one is lost.

This is the only module that compares the samplers. Flows need no gradient, and can
weigh separate modes and follow walls. Chains serve many parameters and awkward
geometry. Each may take over from the other, but flows that take over never give up.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._adapt.budget import LEAST_CHAIN_BUDGET, USUAL_ERROR, Budget
from fire_is._adapt.flows.peak_modes import candidate_modes
from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.schedule import is_within_reach
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._density.flow.linear_part import MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
from fire_is._density.flow_mixture import USABLE_FIT
from fire_is._inputs.limits import MOST_PARAMETERS
from fire_is._numerics.boxes import is_interior
from fire_is._sampler.chain_sampler import HAMILTONIAN_CHAINS
from fire_is._sampler.flow_sampler import FLOWS, suits_flows
from fire_is._sampler.protocol import CannotStartError, NoMassError, Run, Sampler
from fire_is._sampler.start import STARTING_DRAWS, Start
from fire_is._target import Target
from fire_is._trust.checks import MOST_DIVERGENT

SAMPLERS: tuple[Sampler[Any], ...] = (FLOWS, HAMILTONIAN_CHAINS)

MOST_FOR_FLOWS_FIRST = 12  # parameters; at 15, flows took three times as long as chains
# Flows that can follow a target at all have reached it after the larger of these many
# evaluations: a fixed number, and so many for each entry of a covariance matrix.
FLOW_TRIAL, FLOW_TRIAL_PER_ENTRY = 800, 5
# Flows that are on course to end within these evaluations go on, even after a round
# that fits badly, since new chains would need as many.
QUICK_FLOW_RUN = 20_000


def first_run(start: Start, target: Target, budget: Budget, seed: int) -> Run:
    """Choose a sampler for this start, target and budget, and initialise it."""
    if not (target.has_gradient and _prefers_chains(start, budget)):
        return Run(FLOWS, FLOWS.init(start, target, budget, seed))
    chains = _started_chains(start, target, budget, seed)
    return chains or _as_last_resort(FLOWS.init(start, target, budget, seed), target)


def replacement(run: Run, start: Start, target: Target) -> Run | None:
    """Return the run that takes over if this one is lost, and otherwise None."""
    state = run.state
    if run.sampler is FLOWS and target.has_gradient and _are_flows_lost(state):
        chains = _started_chains(
            start, target, replace(state.budget, aim=None), state.seed
        )
        return chains or _as_last_resort(state, target)
    if run.sampler is HAMILTONIAN_CHAINS and _are_chains_lost(state, start):
        budget = replace(state.budget, lost=state.spent, is_for_chains=False, aim=None)
        start = _with_unseen_mass(state) if state.unseen.matters else start
        return _as_last_resort(FLOWS.init(start, target, budget, state.seed), target)
    return None


def _with_unseen_mass(chains: ChainState) -> Start:
    """Return a start for flows on the chains' fit, and on the mass that they missed.

    That fit is to gradients, and is far closer than one to the chains' points would be.
    """
    transform, rng = chains.unconstraining, np.random.default_rng(chains.seed)
    d = chains.budget.dimension
    z = GaussianMode(np.zeros(d), np.eye(d), 0.0).draw(STARTING_DRAWS, rng)
    x = transform.constrain(chains.tuning.transport.forward(z).points)
    x = x[is_interior(x, transform.bounds)]
    start = Start.from_draws(x, transform.bounds, transform.angles)
    return replace(
        start, missed=tuple(candidate_modes(chains.unseen.gaussians, transform, rng))
    )


def _prefers_chains(start: Start, budget: Budget) -> bool:
    """Beyond a few parameters, a flow takes longer to fit than chains take to run."""
    if not suits_flows(start.rows):
        return True
    if start.known is not None or not budget.allows_chains:
        return False
    if start.tunings:
        return HAMILTONIAN_CHAINS.name in start.tunings
    return start.is_cheap or start.dimension > MOST_FOR_FLOWS_FIRST


def _started_chains(
    start: Start, target: Target, budget: Budget, seed: int
) -> Run | None:
    """Initialise chains. Return None if they cannot start, but flows can."""
    try:
        state = HAMILTONIAN_CHAINS.init(start, target, budget, seed)
    except CannotStartError as obstacle:
        if suits_flows(start.rows):
            return None
        raise NoMassError(
            f"{obstacle}, so Hamiltonian moves cannot start, and flows take at most "
            f"{MOST_PARAMETERS} parameters. Mend that; or use fire_is.reweight with "
            "log_factor."
        ) from None
    return Run(HAMILTONIAN_CHAINS, state)


def _as_last_resort(state: FlowState, target: Target) -> Run:
    return Run(FLOWS, replace(state, spent=target.spent, is_last_resort=True))


def _are_flows_lost(state: FlowState) -> bool:
    """Return whether flows have failed to reach a target that chains could serve.

    Chains can neither weigh modes nor follow walls, so flows keep such targets.
    """
    density, budget = state.density, state.budget
    trial = max(FLOW_TRIAL, FLOW_TRIAL_PER_ENTRY * budget.dimension**2)
    is_simple = (
        len(density.modes) == len(state.start.modes) == 1
        and not density.has_learned_support
    )
    is_affordable = budget.limit - state.spent >= 2 * LEAST_CHAIN_BUDGET
    return (
        not (state.is_done or state.is_last_resort)
        and len(state.pool.values) >= trial
        and is_simple
        and is_affordable
        and density.misfit > USABLE_FIT / 2
        and not state.spent * (state.error / USUAL_ERROR) ** 2 < QUICK_FLOW_RUN
    )


def _are_chains_lost(state: ChainState, start: Start) -> bool:
    """Return whether chains have failed, on a target where flows are quick to try."""
    has_failed = state.is_done and (
        state.mixing.r_hat > state.mixing.highest_r_hat
        or state.divergent_share > MOST_DIVERGENT
    )
    is_small = start.dimension <= MOST_DENSE_DIMENSIONS_FOR_FEW_POINTS
    may_reach = state.bridge is None and is_within_reach(state.unseen)
    lacks_mass = state.lacks_modes or (state.unseen.matters and not may_reach)
    is_affordable = state.budget.given is None or state.spent < state.budget.given / 2
    return (
        (has_failed or lacks_mass)
        and not state.unseen.is_endless
        and is_small
        and suits_flows(start.rows)
        and is_affordable
    )

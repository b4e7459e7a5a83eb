"""When the flows' loop searches for unseen mass, and what it makes of any."""

from dataclasses import replace
from functools import partial

import numpy as np

from fire_is._adapt.flows.new_modes import LATEST_SEARCH
from fire_is._adapt.flows.peak_modes import objective_of, with_modes
from fire_is._adapt.flows.pool import REPLICATES
from fire_is._adapt.flows.rounds import WANTED_ERROR
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.search.coverage import Coverage, SampledPoints
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.unseen_mass import find_unseen_mass
from fire_is._density.flow_mixture import FlowMixture, Mode
from fire_is._density.proposal import Proposal
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import log_sum_exp, normalised
from fire_is._target import Target

PROFILE_SHARE = 0.12  # One search spends at most this share of the budget.
# The search waits until the error is within this factor of the wanted one, since a good
# fit explains most of what it would otherwise have to measure.
NEARLY_DONE = 3.0
# After a search that found mass, the evaluations grow by this factor before the next.
PROFILE_GROWTH = 1.5
# The larger of these numbers of points gives the main mode's moments to about 5%.
BULK_POINTS, BULK_POINTS_PER_PARAMETER = 2048, 40


def is_profile_due(state: FlowState) -> bool:
    """Return whether to search: when the answer is nearly accurate, or it is late."""
    budget = state.budget
    if (
        state.next_profile_at < 0
        or budget.is_for_probes
        or state.density.has_candidate_mode
        or state.label_switching.orders > 1
    ):
        return False
    is_late = state.spent > LATEST_SEARCH * budget.limit
    is_ready = is_late or state.error < NEARLY_DONE * WANTED_ERROR
    is_ending = budget.given is None and state.error < WANTED_ERROR
    return is_ending or (is_ready and state.spent >= state.next_profile_at)


def with_unseen_mass(state: FlowState, target: Target) -> FlowState:
    """Search around the heaviest mode, and give what is found candidate modes."""
    density, values = state.density, state.pool.values
    rng = state.random_stream(Stream.PROFILING)
    objective = objective_of(state, target, PROFILE_SHARE)
    main = density.modes[int(density.shares.argmax())].fit
    own = FlowMixture((Mode(main.with_normal_base()),), density.support)
    count = max(BULK_POINTS, BULK_POINTS_PER_PARAMETER * values.dimension)
    cloud = Proposal.of(own).draw(count, rng).x
    inside = values[is_interior(values.x, state.bounds) & ~values.is_zero]
    bulk = GaussianMode.of_points(
        cloud if len(cloud) > 2 else values.x, objective, main.log_mass
    )
    sampled = SampledPoints(
        *objective.from_values(inside.x, inside.log_target),
        normalised(inside.log_weights),
        np.arange(len(inside)) % REPLICATES,
    )
    log_mass = float(log_sum_exp(values.log_weights))
    log_fit = partial(objective.pull_back, density.log_density)
    patches = find_unseen_mass(Coverage(objective, bulk, log_fit, log_mass, sampled, rng))
    again_at = int(PROFILE_GROWTH * target.spent) if patches else -1
    state = replace(state, next_profile_at=again_at)
    return with_modes(state, density.modes, patches, objective, log_mass, rng)

"""When the flows' loop searches for unseen mass, and what it makes of any."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from fire_is._adapt.flows.new_modes import LATEST_SEARCH, ROUNDS_FOR_NEW_MODE
from fire_is._adapt.flows.peak_modes import candidate_modes, objective_of
from fire_is._adapt.flows.pool import REPLICATES
from fire_is._adapt.flows.rounds import smallest_round, wanted_error
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.search.covered_mass import (
    MEASURING_POINTS,
    MOST_UNSEEN_SHARE,
    CoveredMass,
    SampledPoints,
    beyond_reach,
)
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.unseen_mass import find_unseen_mass
from fire_is._density.flow_mixture import MOST_MODES, USABLE_FIT, FlowMixture, Mode
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import log_sum_exp, normalised
from fire_is._target import Target

PROFILE_SHARE = 0.2  # One search spends at most this share of the budget.
FEWEST_PER_PARAMETER = 50  # A budget with fewer evaluations is all needed for the fit.
# The search waits until the error is within this factor of the wanted one, since a good
# fit explains most of what it would otherwise have to measure.
NEARLY_DONE = 3.0
# After a search that found mass, the evaluations grow by this factor before the next.
PROFILE_GROWTH = 1.5
# The larger of these numbers of points gives the main mode's moments to about 5%.
BULK_POINTS, BULK_POINTS_PER_PARAMETER = 2048, 40
# Each flow is refitted in every round, so only a few patches with this share get one.
MOST_PATCH_MODES, WORTH_A_FLOW = 2, 0.01


def is_profile_due(state: FlowState) -> bool:
    """Return whether to search: when the answer is nearly accurate, or it is late."""
    budget = state.budget
    if (
        state.next_profile_at < 0
        or budget.limit < FEWEST_PER_PARAMETER * budget.dimension
        or state.label_switching.orders > 1
    ):
        return False
    density, values = state.density, state.pool.values
    is_usable = density.misfit < USABLE_FIT and values.effective_size > values.dimension
    progress = (state.spent - budget.lost) / max(budget.limit - budget.lost, 1)
    is_late = progress > LATEST_SEARCH * (1 if is_usable else 2)
    wanted = wanted_error(budget)
    is_near = state.error < NEARLY_DONE * wanted and not density.has_candidate_mode
    is_ready = is_late or is_near
    is_ending = not budget.is_to_be_spent and state.error < wanted
    return is_ending or (is_ready and state.spent >= state.next_profile_at)


def with_unseen_mass(state: FlowState, target: Target) -> FlowState:
    """Search around the heaviest mode, and give what is found candidate modes."""
    density, values = state.density, state.pool.values
    rng = state.random_stream(Stream.PROFILING)
    objective = objective_of(state, target, PROFILE_SHARE, of_rest=1.0)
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

    def log_known(x: Array) -> Array:
        """Return the log of the density plus the earlier patches."""
        if not state.patches:
            return density.log_density(x)
        of_patches = FlowMixture(state.patches).log_density(x) + log_mass
        return np.asarray(np.logaddexp(density.log_density(x), of_patches))

    log_fit = partial(objective.pull_back, log_known)
    unseen = find_unseen_mass(
        CoveredMass(objective, bulk, log_fit, log_mass, sampled, rng)
    )
    if not unseen.gaussians:
        # A search that spent all it had does not settle an earlier one's doubts.
        has_spare = (
            objective.evaluations_left > 2 * objective.hessian_cost + MEASURING_POINTS
        )
        if not has_spare:
            is_cut_short = state.unseen.is_cut_short or not state.patches
            unseen = replace(state.unseen, is_cut_short=is_cut_short)
        return replace(state, next_profile_at=-1, unseen=unseen)
    lost = state.budget.lost
    again_at = lost + int(PROFILE_GROWTH * (target.spent - lost))
    state = replace(state, next_profile_at=again_at, unseen=unseen)
    found = candidate_modes(unseen.gaussians, objective.transform, rng)
    return with_patches(state, found, log_mass)


def with_patches(state: FlowState, found: Sequence[Mode], log_mass: float) -> FlowState:
    """Send points to the `found` Gaussians from now on, and let the density try them.

    They come heaviest first. Their masses are relative to `log_mass`, which is that of
    the density.
    """
    total = np.logaddexp.reduce([0.0, *(mode.fit.log_mass for mode in found)])

    def scaled(mode: Mode, log_factor: float) -> Mode:
        return replace(
            mode, fit=replace(mode.fit, log_mass=mode.fit.log_mass + log_factor)
        )

    patches = (*state.patches, *(scaled(mode, -total) for mode in found))
    state = replace(state, patches=patches, mode_found_at=state.number)
    room = min(MOST_PATCH_MODES, MOST_MODES - len(state.density.modes))
    heavy = [mode for mode in found if mode.fit.log_mass > total + np.log(WORTH_A_FLOW)]
    new = [scaled(mode, log_mass) for mode in heavy]
    needed = ROUNDS_FOR_NEW_MODE * smallest_round(state.budget, modes=2)
    if not new[:room] or state.budget.limit - state.spent < needed:
        return state
    # The support is dropped, since it was learned with no point on the new modes.
    modes = (*new[:room], *state.density.modes)
    return replace(state, density=replace(state.density, modes=modes, support=None))


def unseen_share(state: FlowState, log_density: Callable[[Array], Array]) -> float:
    """Return the patches' share of the mass that a normalised density does not reach.

    It is 0 if that is too little to matter. If the last search ran out of evaluations
    while it was finding mass, or no fit has come near the target, more may lie beyond,
    and all of theirs counts.
    """
    if not state.patches:
        return 0.0
    patches = FlowMixture(state.patches)
    if state.unseen.is_cut_short or state.density.misfit > USABLE_FIT:
        return float(min(sum(np.exp(own.fit.log_mass) for own in state.patches), 1))
    rng = state.random_stream(Stream.PROFILING)
    batch = Proposal.of(patches).draw(BULK_POINTS, rng)
    log_patches = patches.log_density(batch.x)
    share = beyond_reach(log_patches, log_density(batch.x), batch.log_sampler).sum()
    return float(share * (share > MOST_UNSEEN_SHARE))

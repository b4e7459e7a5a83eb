"""When the flows look for modes and for seams, and from where."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import SMALL_BUDGET
from fire_is._adapt.flows.peak_modes import (
    COVERED,
    MOST_NEW_MODES,
    allowance_of,
    can_climb,
    cloud_size,
    is_covered,
    landscape_of,
    search_beside,
    with_modes,
    with_unexplained,
)
from fire_is._adapt.flows.rounds import smallest_round
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.search.global_search import (
    PATIENCE,
    narrowest_rival,
    search_box,
    search_widely,
)
from fire_is._adapt.search.label_switching import search_label_switching
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import LEAST_SHARE, ModeSearch
from fire_is._adapt.search.periodicity import (
    POINTS_PER_SEAM,
    columns_with_mass_at_bounds,
    periodic_columns,
)
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.flow_mixture import USABLE_FIT, Mode
from fire_is._density.hidden_mode import core_fit, find_lead
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import log_sum_exp, truncated
from fire_is._target import Target

# Of the budget, at the most: over new parameters, for far modes, and after a lead.
WIDE_SHARE, FAR_SHARE_OF_BUDGET, LEAD_SHARE = 0.5, 0.12, 0.05
GLANCE_SHARE = 0.04  # for far modes, where the budget pays for no whole climb
SEAM_SHARE = 0.03  # of the budget, in one round
LATEST_SEARCH = 1 / 3  # of the budget; a flow that has not arrived by then may never
ENOUGH_TO_SEE = 3.0  # points on a peak, with which it is missed once in twenty
FEWEST_FOR_BACKGROUND = 3  # peaks; fewer are most often the ends of one valley
LEAST_REST = 0.003  # of the mass; the screen's points on a peak's side can give as much
LEVELLED = 5  # the heaviest points of the screen, which may lie on a peak's side

ROUNDS_FOR_NEW_MODE = 4  # small ones, to climb it and fit it
LEAST_EXPLAINED = 0.5  # of the outstanding residuals, by a mode that is worth a try
# By a first lead: that of one point ten times its expected residual. It is tripled for
# each lead that came to nothing, since each costs evaluations.
LEAST_GAIN, GAIN_GROWTH = 100.0, 3.0
LEAST_LATE_SHARE = 0.01  # of a lead that comes too late to follow, and so can only flag


def with_peaks_of_new_parameters(state: FlowState, target: Target) -> FlowState:
    """Before any fit, since a flow would settle on the nearest peak, however false."""
    if not can_climb(state, WIDE_SHARE / 2):
        return state
    rng, start = state.random_stream(Stream.SEARCHING), state.start
    objective = landscape_of(state, target, WIDE_SHARE)
    proposal = Proposal.of(start)
    cloud = proposal.draw(cloud_size(state), rng).x
    search = ModeSearch(
        objective, [], rough=GaussianMode.of_points(cloud, objective, 0.0)
    )
    y, heights, is_crowded = search_widely(
        search, lambda n: rng.permutation(proposal.draw(n, rng).x)
    )
    if not search.peaks:
        return state

    def log_sampler(x: Array) -> Array:
        return proposal.log_density(x) + np.log(len(y))

    log_weights = np.sort(
        heights - objective.log_jacobian(y) - log_sampler(objective.constrain(y))
    )
    log_rest = float(
        log_sum_exp(log_weights.clip(max=log_weights[-min(LEVELLED, len(y))]))
    )
    # A higher peak may yet lie unseen, unless the budget will cover one like it.
    growth = np.log(state.budget.limit / len(y) * COVERED / ENOUGH_TO_SEE)
    narrowest = narrowest_rival(search)
    is_seen = is_covered(narrowest, objective, lambda x: log_sampler(x) + growth)
    state = replace(state, lacks_modes=is_crowded and not is_seen)
    peaks = search.weighty()
    rest_share = np.exp(log_rest - np.logaddexp(log_rest, search.log_mass))
    # Faint peaks that lie far apart may together set a variance.
    faint = [p.log_mass for p in search.peaks if p not in peaks] + [-np.inf]
    is_spread = log_sum_exp(np.array(faint)) > search.log_mass + np.log(LEAST_SHARE)
    if rest_share < LEAST_REST and not (is_spread or len(peaks) > MOST_NEW_MODES):
        return with_modes(state, (), peaks, search, rng)
    if len(peaks) < FEWEST_FOR_BACKGROUND and rest_share > 1 / FEWEST_FOR_BACKGROUND:
        return state  # the start covers them
    heaviest = start.modes[start.shares.argmax()].fit
    background = Mode(replace(heaviest, log_mass=log_rest), is_background=True)
    missed = [peak for peak in peaks if not is_covered(peak, objective, log_sampler)]
    return with_modes(state, (background,), missed, search, rng)


def is_search_due(state: FlowState) -> bool:
    density, values = state.density, state.pool.values
    has_arrived = (
        density.misfit < USABLE_FIT and values.effective_size > values.dimension + 2
    )
    is_late = state.spent > LATEST_SEARCH * state.budget.limit
    return not (state.has_searched or density.has_candidate_mode) and (
        has_arrived or is_late
    )


def with_far_modes(state: FlowState, target: Target) -> FlowState:
    """Once: from swapped labels, from the points so far, and from all over the box."""
    rng, values = state.random_stream(Stream.SEARCHING), state.pool.values
    state = replace(state, has_searched=True)
    is_ample = can_climb(state, FAR_SHARE_OF_BUDGET)
    search = search_beside(
        state, target, FAR_SHARE_OF_BUDGET if is_ample else GLANCE_SHARE, rng
    )
    twins = search_label_switching(search, can_hold=True)
    if twins.orders == 1:
        inside = values[is_interior(values.x, state.bounds)]
        y = search.objective.unconstrain(inside.x)
        heights = inside.log_target + search.objective.log_jacobian(y)
        search.optimise_from_best(y, heights, PATIENCE * is_ample)
        search_box(search, rng)
    return with_unexplained(replace(state, label_switching=twins), search, rng)


def with_candidate_mode(state: FlowState, target: Target) -> FlowState:
    """Follow up a point that stands out, before the flows bend toward it.

    A climb shows whether there is a mode. If that costs too much, its foot must do.
    """
    density, budget = state.density, state.budget
    if density.has_candidate_mode or state.label_switching.orders > 1:
        return state
    values, core, is_small = state.pool.values, None, budget.limit <= SMALL_BUDGET
    # The start's seams may since have come to lie in the mass.
    if is_small and len(density.modes) == len(state.start.modes) and not density.angles:
        core = core_fit(state.start, values, state.random_stream(Stream.FITTING))
    lead = find_lead(core or density, values)
    if lead is None or lead.explained < LEAST_EXPLAINED:
        return state
    failures = max(
        state.candidates_tried - len(density.modes) + len(state.start.modes), 0
    )
    needed = ROUNDS_FOR_NEW_MODE * smallest_round(budget, modes=2)
    is_late = budget.limit - state.spent < needed
    if lead.gain < LEAST_GAIN * GAIN_GROWTH**failures:
        return state
    if is_late and lead.density.shares[0] < LEAST_LATE_SHARE:
        return state
    state = replace(state, candidates_tried=state.candidates_tried + 1)
    if is_late or not can_climb(state, LEAD_SHARE):
        return replace(state, density=lead.density)
    if lead.row < len(values) - len(state.pool.batches[-1].x) and failures:
        return state  # it has stood out before
    rng = state.random_stream(Stream.SEARCHING)
    search = search_beside(state, target, LEAD_SHARE, rng)
    y = search.objective.unconstrain(values.x[[lead.row]])
    search.optimise(
        y[0], values.log_target[lead.row] + search.objective.log_jacobian(y)[0]
    )
    return with_unexplained(state, search, rng)


def with_periodicity_tested(state: FlowState, target: Target) -> FlowState:
    """Each parameter once, when mass is first piled on one of its bounds."""
    values, done = (
        state.pool.values,
        (*state.tested_for_periodicity, *state.density.angles),
    )
    weights = truncated(values.log_weights, fewest_for_gaussian(values.dimension))
    piled = [
        at
        for at in columns_with_mass_at_bounds(values.x, weights, state.bounds)
        if at not in done
    ]
    piled = piled[: allowance_of(state, SEAM_SHARE) // POINTS_PER_SEAM]
    if angles := periodic_columns(piled, values.x, weights, state.bounds, target):
        start, density = (
            own.with_angles(angles) for own in (state.start, state.density)
        )
        state = replace(state, start=start, density=density)
    return replace(
        state, tested_for_periodicity=(*state.tested_for_periodicity, *piled)
    )

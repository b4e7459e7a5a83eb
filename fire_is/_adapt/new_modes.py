"""When the flows look for modes, and what becomes of those that are found."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import SMALL_BUDGET
from fire_is._adapt.search.hills import Hill
from fire_is._adapt.search.landscape import Landscape
from fire_is._adapt.search.peaks import LEAST_SHARE, Search
from fire_is._adapt.search.places import (
    PATIENCE,
    search_box,
    search_twins,
    search_widely,
)
from fire_is._adapt.search.seams import POINTS_PER_SEAM, piled_columns, seamless
from fire_is._adapt.state import State, Stream
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.density import ARRIVED, Density, Mode
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.mode_search import MOST_MODES, core_fit, find_lead
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.opening import Opening
from fire_is._numerics.weights import log_sum_exp, truncated
from fire_is._target import Target

# Of the budget, at the most: over new parameters, for far modes, and after a lead.
WIDE_SHARE, FAR_SHARE_OF_BUDGET, LEAD_SHARE = 0.3, 0.12, 0.05
GLANCE_SHARE = (
    0.04  # for far modes, on a budget that pays for starts but no whole climb
)
SLOPES_PER_CLIMB = 16  # about what one takes, with the shape of its peak
SEAM_SHARE = 0.03  # of the budget, in one round
LATEST_SEARCH = 1 / 3  # of the budget; a flow that has not arrived by then may never
CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER = 256, 8  # that stand for a mode
MOST_NEW_MODES = 8  # at once; each is refitted in every round
MOST_MASS_LEFT_OUT = 0.02  # in the peaks beyond those, unless a background samples them
UNEXPLAINED = 1.0  # nats by which a peak exceeds the density, beyond twice its misfit
COVERED = 10.0  # points on a peak, from which the flows can learn it unaided
FEWEST_FOR_BACKGROUND = 3  # peaks; fewer are most often the ends of one valley
LEVELLED = 5  # the heaviest points of the screen, which may lie on a peak's side

ROUNDS_FOR_NEW_MODE = 4  # small ones, to climb it and fit it
LEAST_EXPLAINED = 0.5  # of the outstanding residuals, by a mode that is worth a try
# By a first lead: that of one point ten times its expected residual. It is tripled for
# each lead that came to nothing, since each costs evaluations.
LEAST_GAIN, GAIN_GROWTH = 100.0, 3.0
LEAST_LATE_SHARE = 0.01  # of a lead that comes too late to follow, and so can only flag


def with_peaks_of_new_parameters(state: State, target: Target) -> State:
    """Before any fit, since a flow would settle on the nearest peak, however false."""
    rng, start = state.random_stream(Stream.SEARCHING), state.start
    land = _landscape(state, target, WIDE_SHARE)
    proposal = Proposal.of(start)
    cloud = proposal.draw(_cloud_size(state), rng).x
    search = Search(land, [], rough=Hill.of_points(cloud, land, 0.0))
    y, heights = search_widely(
        search, lambda n: rng.permutation(proposal.draw(n, rng).x)
    )
    if not search.peaks:
        return state

    def log_sampler(x: Array) -> Array:
        return proposal.log_density(x) + np.log(len(y))

    log_weights = np.sort(heights - land.log_jacobian(y) - log_sampler(land.closed(y)))
    log_rest = float(
        log_sum_exp(log_weights.clip(max=log_weights[-min(LEVELLED, len(y))]))
    )
    peaks = search.weighty(search.peaks)
    rest_share = np.exp(log_rest - np.logaddexp(log_rest, search.log_mass))
    if rest_share < np.sqrt(LEAST_SHARE):
        return _with_modes(state, (), peaks, search, rng)
    if len(peaks) < FEWEST_FOR_BACKGROUND and rest_share > 1 / FEWEST_FOR_BACKGROUND:
        return state  # the start covers them
    heaviest = start.modes[start.shares.argmax()].fit
    background = Mode(replace(heaviest, log_mass=log_rest), is_background=True)
    missed = [peak for peak in peaks if not _is_covered(peak, land, log_sampler)]
    return _with_modes(state, (background,), missed, search, rng)


def _is_covered(
    peak: Hill, land: Landscape, log_sampler: Callable[[Array], Array]
) -> bool:
    """Whether points of that density would have fallen on it in numbers."""
    y = peak.centre[None]
    log_density = log_sampler(land.closed(y)) + land.log_jacobian(y)
    return bool(log_density[0] + peak.log_mass - peak.height > np.log(COVERED))


def is_search_due(state: State) -> bool:
    density, values = state.density, state.pool.values
    has_arrived = (
        density.misfit < ARRIVED and values.effective_size > values.dimension + 2
    )
    is_late = state.spent > LATEST_SEARCH * state.budget.limit
    return not (state.has_searched or density.has_open_mode) and (
        has_arrived or is_late
    )


def with_far_modes(state: State, target: Target) -> State:
    """Once: from swapped labels, from the points so far, and from all over the box."""
    rng, values = state.random_stream(Stream.SEARCHING), state.pool.values
    state = replace(state, has_searched=True)
    can_climb = _can_climb(state, FAR_SHARE_OF_BUDGET)
    search = _search_beside(
        state, target, FAR_SHARE_OF_BUDGET if can_climb else GLANCE_SHARE, rng
    )
    twins = search_twins(search, can_hold=True)
    if twins.orders == 1:
        inside = values[is_interior(values.x, state.bounds)]
        y = search.land.opened(inside.x)
        heights = inside.log_target + search.land.log_jacobian(y)
        search.climb_from(y, heights, PATIENCE * can_climb)
        search_box(search, rng)
    return _with_unexplained(replace(state, twins=twins), search, rng)


def with_lead(state: State, target: Target) -> State:
    """Follow up a point that stands out, before the flows bend toward it.

    A climb shows whether there is a mode. If that costs too much, its foot must do.
    """
    density, budget = state.density, state.budget
    if density.has_open_mode or state.twins.orders > 1:
        return state
    values, core, is_small = state.pool.values, None, budget.limit <= SMALL_BUDGET
    # The start's seams may since have come to lie in the mass.
    if is_small and len(density.modes) == len(state.start.modes) and not density.angles:
        core = core_fit(state.start, values, state.random_stream(Stream.FITTING))
    lead = find_lead(core or density, values)
    if lead is None or lead.explained < LEAST_EXPLAINED:
        return state
    failures = max(state.leads - len(density.modes) + len(state.start.modes), 0)
    is_late = budget.limit - state.spent < ROUNDS_FOR_NEW_MODE * budget.smallest_round(
        2
    )
    if lead.gain < LEAST_GAIN * GAIN_GROWTH**failures:
        return state
    if is_late and lead.density.shares[0] < LEAST_LATE_SHARE:
        return state
    state = replace(state, leads=state.leads + 1)
    if is_late or not _can_climb(state, LEAD_SHARE):
        return replace(state, density=lead.density)
    if lead.row < len(values) - len(state.pool.batches[-1].x) and failures:
        return state  # it has stood out before
    rng = state.random_stream(Stream.SEARCHING)
    search = _search_beside(state, target, LEAD_SHARE, rng)
    y = search.land.opened(values.x[[lead.row]])
    search.climb(y[0], values.log_target[lead.row] + search.land.log_jacobian(y)[0])
    return _with_unexplained(state, search, rng)


def with_seams_tested(state: State, target: Target) -> State:
    """Each parameter once, when mass is first piled on one of its bounds."""
    values, done = state.pool.values, (*state.tested_seams, *state.density.angles)
    weights = truncated(values.log_weights, fewest_for_gaussian(values.dimension))
    piled = [
        at for at in piled_columns(values.x, weights, state.bounds) if at not in done
    ]
    piled = piled[: _allowance(state, SEAM_SHARE) // POINTS_PER_SEAM]
    if angles := seamless(piled, values.x, weights, state.bounds, target):
        start, density = (
            own.with_angles(angles) for own in (state.start, state.density)
        )
        state = replace(state, start=start, density=density)
    return replace(state, tested_seams=(*state.tested_seams, *piled))


def _allowance(state: State, share: float) -> int:
    limit = state.budget.limit
    return int(max(min(share * limit, (limit - state.spent) / 2), 0))


def _can_climb(state: State, share: float) -> bool:
    return _allowance(state, share) >= SLOPES_PER_CLIMB * (state.budget.dimension + 1)


def _cloud_size(state: State) -> int:
    return max(CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER * state.budget.dimension)


def _landscape(state: State, target: Target, share: float) -> Landscape:
    values = state.pool.values
    weights = truncated(values.log_weights, fewest_for_gaussian(values.dimension))
    heavy = values.x[np.argsort(-weights)[: _cloud_size(state)]]
    opening = Opening.around(heavy, state.bounds, state.density.angles)
    return Landscape(target, opening, heavy[0], _allowance(state, share))


def _search_beside(
    state: State, target: Target, share: float, rng: np.random.Generator
) -> Search:
    """One that knows the density's modes."""
    density, land, known = state.density, _landscape(state, target, share), []
    for mode in density.modes:
        light = replace(mode.fit, flow=replace(mode.fit.flow, kurtosis=0.0))
        own = Density((Mode(light),), density.support)
        cloud = Proposal.of(own).draw(_cloud_size(state), rng).x
        cloud = cloud if len(cloud) > 2 else state.pool.values.x
        known.append(Hill.of_points(cloud, land, mode.fit.log_mass))

    def is_explained(y: Array, height: float) -> bool:
        log_fit = density.log_density(land.closed(y[None])) + land.log_jacobian(y[None])
        return bool(
            height - log_fit[0] < UNEXPLAINED + 2 * min(density.misfit, ARRIVED)
        )

    return Search(land, known, is_explained)


def _with_unexplained(state: State, search: Search, rng: np.random.Generator) -> State:
    peaks = [
        peak
        for peak in search.weighty(search.peaks)
        if not search.is_explained(peak.centre, peak.height)
        and not _is_covered(peak, search.land, state.pool.log_sampler)
    ]
    return (
        _with_modes(state, state.density.modes, peaks, search, rng) if peaks else state
    )


def _with_modes(
    state: State,
    old: tuple[Mode, ...],
    peaks: list[Hill],
    search: Search,
    rng: np.random.Generator,
) -> State:
    """With an open mode at each of the heaviest `peaks`, beside the `old` modes."""
    room, new = max(min(MOST_NEW_MODES, MOST_MODES - len(old)), 0), []
    for peak in peaks[:room]:
        cloud = peak.points(_cloud_size(state), search.land, rng)
        cloud = cloud[is_interior(cloud, state.bounds)]
        if len(cloud) > fewest_for_gaussian(state.budget.dimension):
            fit = gaussian_fit(
                cloud, np.ones(len(cloud)), state.bounds, state.density.angles
            )
            new.append(Mode(replace(fit, log_mass=peak.log_mass), is_open=True))
    masses = [np.exp(peak.log_mass - search.log_mass) for peak in peaks[room:]]
    if sum(masses) > MOST_MASS_LEFT_OUT and not any(mode.is_background for mode in old):
        state = replace(state, lacks_modes=True)
    # The support was learned with no point on the new modes.
    density = replace(state.density, modes=(*new, *old), support=None)
    return (
        replace(state, density=density, climbed_at=state.number, fitted_size=0.0)
        if new
        else state
    )

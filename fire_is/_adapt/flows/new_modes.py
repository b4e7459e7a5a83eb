"""When the flows' loop searches for modes and periodic parameters, and from where."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import SMALL_BUDGET
from fire_is._adapt.flows.peak_modes import (
    MOST_NEW_MODES,
    allowance_of,
    can_optimise,
    cloud_size,
    is_covered,
    objective_of,
    search_beside,
    with_modes,
    with_unexplained_peaks,
)
from fire_is._adapt.flows.rounds import smallest_round
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.search.global_search import search_box, search_widely
from fire_is._adapt.search.label_switching import search_label_switching
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import (
    LEAST_UNVERIFIED_SHARE,
    PATIENCE,
    ModeSearch,
)
from fire_is._adapt.search.periodicity import (
    TEST_PLACES,
    columns_with_mass_at_bounds,
    periodic_columns,
)
from fire_is._adapt.search.restarts import search_by_restarts
from fire_is._density.flow_mixture import GOOD_FIT, USABLE_FIT, Mode
from fire_is._density.hidden_mode import core_fit, find_hidden_mode
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.weights import NEGLIGIBLE_SHARE, log_sum_exp
from fire_is._target import Target

# These are the most of the budget that each search may spend.
NEW_PARAMETERS_SHARE = 0.5
FAR_MODES_SHARE = 0.12
GLANCE_SHARE = 0.04  # It replaces the last, if that would buy no whole optimisation.
SPARE_SHARE = 0.4  # It is for a second search, once the fit needs no more points.
OUTLIER_SHARE = 0.05
PERIODICITY_SHARE = 0.03

LATEST_SEARCH = 1 / 3  # Far modes are sought by this share of the budget at the latest.
FEWEST_FOR_BACKGROUND = 3  # Fewer rival peaks are most often the ends of one ridge.
TRUNCATED_STARTS = 5  # So many of the heaviest starts may lie on the side of a peak.

ROUNDS_FOR_NEW_MODE = 4  # It takes so many small rounds to reach a mode and fit it.
LEAST_EXPLAINED = 0.5  # A hidden mode must explain this share of the large residuals.
# It must also gain as much as one point with ten times its expected residual. That is
# tripled for each earlier candidate that came to nothing, since each costs evaluations.
LEAST_GAIN, GAIN_GROWTH = 100.0, 3.0


def with_peaks_of_new_parameters(state: FlowState, target: Target) -> FlowState:
    """Search the ranges of the new parameters, and give the peaks flows of their own.

    This comes before any fit, since a flow would settle on the nearest peak, however
    false. If those peaks leave any mass over, the starting density stays beside them to
    hold it: as a background if there are many peaks, and else as an ordinary mode.
    """
    if not can_optimise(state, NEW_PARAMETERS_SHARE / 2):
        return state
    rng, start = state.random_stream(Stream.SEARCHING), state.start
    objective = objective_of(state, target, NEW_PARAMETERS_SHARE)
    proposal = Proposal.of(start)
    cloud = proposal.draw(cloud_size(state.budget.dimension), rng).x
    rough = GaussianMode.of_points(cloud, objective, 0.0)
    search = ModeSearch(objective, [], rough=rough)
    y, values, is_cut_short = search_widely(
        search, lambda n: rng.permutation(proposal.draw(n, rng).x)
    )
    if not search.peaks:
        return state
    state = replace(state, lacks_modes=is_cut_short)

    def log_sampler(x: Array) -> Array:
        """Return the starts' log density, with their number as its mass."""
        return proposal.log_density(x) + np.log(len(y))

    # The starts, with truncated weights, estimate the mass away from the peaks. Faint
    # peaks count too, since those that lie far apart may together set a variance.
    peaks = search.important_peaks()
    log_weights = np.sort(values - objective.pull_back(log_sampler, y))
    log_weights = log_weights.clip(max=log_weights[-min(TRUNCATED_STARTS, len(y))])
    faint = [p.log_mass for p in search.peaks if p not in peaks[:MOST_NEW_MODES]]
    log_rest = float(log_sum_exp(np.r_[log_weights, faint]))
    if log_rest < search.log_mass + np.log(NEGLIGIBLE_SHARE):
        return with_modes(state, (), peaks, objective, search.log_mass, rng)
    has_many = len(search.rivals(search.peaks)) >= FEWEST_FOR_BACKGROUND
    rest = tuple(
        Mode(
            replace(mode.fit, log_mass=log_rest + np.log(share)), is_background=has_many
        )
        for mode, share in zip(start.modes, start.shares, strict=True)
    )
    missed = [peak for peak in peaks if not is_covered(peak, objective, log_sampler)]
    return with_modes(state, rest, missed, objective, search.log_mass, rng)


def is_search_due(state: FlowState) -> bool:
    """Return whether to search for far modes: once the fit is usable, or it is late.

    A search that ran out of evaluations is made again if the fit can spare more.
    """
    density, values = state.density, state.pool.values
    if density.has_candidate_mode:
        return False
    if state.has_searched:
        is_exact = density.misfit < GOOD_FIT and len(values) > density.parameters
        # With blobs or walls, the answer rests on the points, however good the fit is.
        needs_points = (
            state.pool.returns.blobs is not None or density.has_learned_support
        )
        is_spare = is_exact and not needs_points
        return state.owes_search and is_spare and can_optimise(state, SPARE_SHARE)
    return state.spent > LATEST_SEARCH * state.budget.limit or (
        density.misfit < USABLE_FIT and values.effective_size > values.dimension + 2
    )


def with_far_modes(state: FlowState, target: Target) -> FlowState:
    """Search for modes from swapped labels, the points so far, the box and far off."""
    rng, values = state.random_stream(Stream.SEARCHING), state.pool.values
    share = SPARE_SHARE if state.has_searched else FAR_MODES_SHARE
    is_ample = can_optimise(state, share)
    search = search_beside(state, target, share if is_ample else GLANCE_SHARE, rng)
    label_switching = search_label_switching(search, can_hold=True)
    if label_switching.orders == 1:
        if is_ample and not state.has_searched:
            inside = values[is_interior(values.x, state.bounds)]
            starts = search.objective.from_values(inside.x, inside.log_target)
            search.optimise_from_best(*starts, PATIENCE)
        search_box(search, rng)
        # The search of new parameters has already started from all over a whole box,
        # but only from high points, which may all lie on the widest of several modes.
        is_boxed = state.has_new_params and np.isfinite(state.bounds).all()
        if is_ample and (len(search.heavy_modes()) > 1 or not is_boxed):
            search_by_restarts(search, rng)
    has_run_out = search.objective.has_run_out
    state = replace(
        state,
        has_searched=True,
        owes_search=not state.has_searched and (has_run_out or not is_ample),
        label_switching=label_switching,
        lacks_modes=state.lacks_modes or (has_run_out and _is_crowded(search)),
    )
    return with_unexplained_peaks(state, search, rng)


def _is_crowded(search: ModeSearch) -> bool:
    """Return whether a search that ended now would surely have missed some peaks."""
    found = len(search.important_peaks())
    return found > MOST_NEW_MODES or bool(found and search.crowd())


def with_hidden_mode(state: FlowState, target: Target) -> FlowState:
    """Follow up a point where the target far exceeds the fit, before a flow bends.

    An optimisation from that point shows whether there is a mode. When that is too
    costly, the mode that the residuals suggest joins the density as a candidate.
    """
    density, budget, values = state.density, state.budget, state.pool.values
    if density.has_candidate_mode or state.label_switching.orders > 1:
        return state
    added, core = len(density.modes) - len(state.start.modes), None
    # With angles, the start's branch cuts may since have come to lie in the mass.
    if budget.limit <= SMALL_BUDGET and not added and not density.angles:
        core = core_fit(state.start, values, state.random_stream(Stream.FITTING))
    hidden = find_hidden_mode(core or density, values)
    failures = max(state.candidates_tried - added, 0)
    needed = ROUNDS_FOR_NEW_MODE * smallest_round(budget, modes=2)
    # A mode that is found too late to be sampled can only flag the answer.
    is_late = budget.limit - state.spent < needed
    if (
        hidden is None
        or hidden.explained < LEAST_EXPLAINED
        or hidden.gain < LEAST_GAIN * GAIN_GROWTH**failures
        or (is_late and hidden.density.shares[0] < LEAST_UNVERIFIED_SHARE)
    ):
        return state
    state = replace(state, candidates_tried=state.candidates_tried + 1)
    if is_late or not can_optimise(state, OUTLIER_SHARE):
        return replace(state, density=hidden.density)
    if hidden.row < len(values) - len(state.pool.batches[-1].x) and failures:
        return state  # The point is from an earlier round, so it has been tried.
    rng = state.random_stream(Stream.SEARCHING)
    search = search_beside(state, target, OUTLIER_SHARE, rng)
    outlier = values[np.array([hidden.row])]
    (y,), (value,) = search.objective.from_values(outlier.x, outlier.log_target)
    search.optimise(y, value)
    return with_unexplained_peaks(state, search, rng)


def with_periodicity_tested(state: FlowState, target: Target) -> FlowState:
    """Test each parameter for periodicity, once mass reaches one of its bounds."""
    if not np.isfinite(state.bounds).all(axis=1).any():
        return state
    x, weights = state.pool.values.x, state.pool.values.truncated_weights
    tested, known = state.tested_for_periodicity, state.density.angles
    at_bounds = columns_with_mass_at_bounds(x, weights, state.bounds)
    affordable = allowance_of(state, PERIODICITY_SHARE) // len(TEST_PLACES)
    columns = [at for at in at_bounds if at not in tested + known][:affordable]
    if angles := periodic_columns(columns, x, weights, state.bounds, target):
        start, density = state.start.with_angles(angles), state.density
        state = replace(state, start=start, density=density.with_angles(angles))
    return replace(state, tested_for_periodicity=(*tested, *columns))

"""Passing modes between the fitted flows and the search, which holds Gaussians."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.search.global_search import GRADIENTS_PER_OPTIMISATION
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import HEAVY_SHARE, RIVAL_GAP, ModeSearch
from fire_is._adapt.search.objective import Objective
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.flow_mixture import MOST_MODES, USABLE_FIT, FlowMixture, Mode
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

# The larger of these numbers of points gives a mode's moments.
CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER = 256, 8
# Each mode is refitted in every round, so beyond this many a peak must be heavy.
MOST_NEW_MODES = 8
MOST_MASS_LEFT_OUT = 0.02  # The answer is flagged if the other peaks hold more.
UNEXPLAINED = 1.0  # A new peak exceeds the density by so many nats, beyond its misfit.
COVERED = 10.0  # The flows can learn a peak unaided once so many points fall on it.


def allowance_of(state: FlowState, share: float, of_rest: float = 0.5) -> int:
    """Return this `share` of the budget, but at most `of_rest` of what is left."""
    limit = state.budget.limit
    return int(max(min(share * limit, of_rest * (limit - state.spent)), 0))


def can_optimise(state: FlowState, share: float) -> bool:
    """Return whether this `share` of the budget pays for a whole optimisation."""
    cost = GRADIENTS_PER_OPTIMISATION * (state.budget.dimension + 1)
    return allowance_of(state, share) >= cost


def cloud_size(dimension: int) -> int:
    """Return the number of points from which a mode's moments are taken."""
    return max(CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER * dimension)


def objective_of(
    state: FlowState, target: Target, share: float, of_rest: float = 0.5
) -> Objective:
    """Return the target for a search that may spend this `share` of the budget."""
    values = state.pool.values
    heavy = values.x[
        np.argsort(-values.truncated_weights)[: cloud_size(state.budget.dimension)]
    ]
    transform = UnconstrainingTransform.around(
        heavy, state.bounds, state.density.angles
    )
    return Objective(target, transform, heavy[0], allowance_of(state, share, of_rest))


def search_beside(
    state: FlowState, target: Target, share: float, rng: np.random.Generator
) -> ModeSearch:
    """Begin a search that knows the fitted modes, on this `share` of the budget."""
    density, objective, known = state.density, objective_of(state, target, share), []
    for mode in density.modes:
        own = FlowMixture((Mode(mode.fit.with_normal_base()),), density.support)
        cloud = Proposal.of(own).draw(cloud_size(state.budget.dimension), rng).x
        cloud = cloud if len(cloud) > 2 else state.pool.values.x
        known.append(GaussianMode.of_points(cloud, objective, mode.fit.log_mass))

    def is_explained(y: Array, value: float) -> bool:
        """Return whether the fit is about as high as this log density at y."""
        gap = value - objective.pull_back(density.log_density, y[None])[0]
        return bool(gap < UNEXPLAINED + 2 * min(density.misfit, USABLE_FIT))

    return ModeSearch(objective, known, is_explained)


def is_covered(
    peak: GaussianMode, objective: Objective, log_sampler: Callable[[Array], Array]
) -> bool:
    """Return whether a sample has enough points on a peak for the flows to learn it.

    `log_sampler` is the sample's log density, with the number of points as its mass.
    """
    log_density = objective.pull_back(log_sampler, peak.centre[None])[0]
    return bool(log_density + peak.log_volume > np.log(COVERED))


def with_unexplained_peaks(
    state: FlowState, search: ModeSearch, rng: np.random.Generator
) -> FlowState:
    """Add a mode for each peak that the density lacks and the points do not cover."""
    peaks = [
        peak
        for peak in search.important_peaks()
        if not search.is_explained(peak.centre, peak.log_peak)
        and not is_covered(peak, search.objective, state.pool.log_sampler)
    ]
    if not peaks:
        return state
    if peaks[0].log_mass > max(mode.log_mass for mode in search.known) + RIVAL_GAP:
        # It towers over the modes that were left out, so they do not matter.
        state = replace(state, lacks_modes=False)
    modes = state.density.modes
    return with_modes(state, modes, peaks, search.objective, search.log_mass, rng)


def with_modes(
    state: FlowState,
    old: tuple[Mode, ...],
    peaks: list[GaussianMode],
    objective: Objective,
    log_mass: float,
    rng: np.random.Generator,
) -> FlowState:
    """Give the density a candidate mode at each of the `peaks`, beside the `old` modes.

    The peaks come heaviest first. If there is no room for some that matter beside the
    total `log_mass`, the state records that it lacks modes. A background mode can stand
    for faint peaks, but its points may all miss a heavy one.
    """
    shares = np.exp(np.array([peak.log_mass for peak in peaks]) - log_mass)
    wanted = max(MOST_NEW_MODES, int(np.sum(shares > HEAVY_SHARE)))
    room = max(min(wanted, MOST_MODES - len(old)), 0)
    new = candidate_modes(peaks[:room], objective.transform, rng)
    has_background = any(mode.is_background for mode in old)
    if (shares[room:] > HEAVY_SHARE).any() or (
        shares[room:].sum() > MOST_MASS_LEFT_OUT and not has_background
    ):
        state = replace(state, lacks_modes=True)
    if not new:
        return state
    # The support is dropped, since it was learned with no point on the new modes.
    density = replace(state.density, modes=(*new, *old), support=None)
    return replace(state, density=density, mode_found_at=state.number)


def candidate_modes(
    peaks: Sequence[GaussianMode],
    transform: UnconstrainingTransform,
    rng: np.random.Generator,
) -> list[Mode]:
    """Return a Gaussian flow for each of the `peaks` that lies within the bounds."""
    modes, d = [], len(transform.bounds)
    for peak in peaks:
        cloud = transform.constrain(peak.draw(cloud_size(d), rng))
        cloud = cloud[is_interior(cloud, transform.bounds)]
        if len(cloud) > fewest_for_gaussian(d):
            even = np.ones(len(cloud))
            fit = gaussian_fit(cloud, even, transform.bounds, transform.angles)
            modes.append(Mode(replace(fit, log_mass=peak.log_mass), is_candidate=True))
    return modes

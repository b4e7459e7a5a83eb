"""Between the flows and the search: modes as hills, and peaks as new modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.state import FlowState
from fire_is._adapt.search.global_search import (
    RIVAL_GAP,
    SLOPES_PER_CLIMB,
)
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import ModeSearch
from fire_is._adapt.search.objective import Objective
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.flow_mixture import USABLE_FIT, FlowMixture, Mode
from fire_is._density.hidden_mode import MOST_MODES
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._numerics.weights import truncated
from fire_is._target import Target

CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER = 256, 8  # that stand for a mode
MOST_NEW_MODES = 8  # at once; each is refitted in every round
MOST_MASS_LEFT_OUT = 0.02  # in the peaks beyond those, unless a background samples them
UNEXPLAINED = 1.0  # nats by which a peak exceeds the density, beyond twice its misfit
COVERED = 10.0  # points on a peak, from which the flows can learn it unaided


def is_covered(
    peak: GaussianMode, objective: Objective, log_sampler: Callable[[Array], Array]
) -> bool:
    """Whether points of that density would have fallen on it in numbers."""
    y = peak.centre[None]
    log_density = log_sampler(objective.constrain(y)) + objective.log_jacobian(y)
    return bool(log_density[0] + peak.log_mass - peak.log_peak > np.log(COVERED))


def allowance_of(state: FlowState, share: float) -> int:
    limit = state.budget.limit
    return int(max(min(share * limit, (limit - state.spent) / 2), 0))


def can_climb(state: FlowState, share: float) -> bool:
    return allowance_of(state, share) >= SLOPES_PER_CLIMB * (state.budget.dimension + 1)


def cloud_size(state: FlowState) -> int:
    return max(CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER * state.budget.dimension)


def landscape_of(state: FlowState, target: Target, share: float) -> Objective:
    values = state.pool.values
    weights = truncated(values.log_weights, fewest_for_gaussian(values.dimension))
    heavy = values.x[np.argsort(-weights)[: cloud_size(state)]]
    unconstraining = UnconstrainingTransform.around(
        heavy, state.bounds, state.density.angles
    )
    return Objective(target, unconstraining, heavy[0], allowance_of(state, share))


def search_beside(
    state: FlowState, target: Target, share: float, rng: np.random.Generator
) -> ModeSearch:
    """One that knows the density's modes."""
    density, objective, known = state.density, landscape_of(state, target, share), []
    for mode in density.modes:
        light = replace(mode.fit, flow=replace(mode.fit.flow, kurtosis=0.0))
        own = FlowMixture((Mode(light),), density.support)
        cloud = Proposal.of(own).draw(cloud_size(state), rng).x
        cloud = cloud if len(cloud) > 2 else state.pool.values.x
        known.append(GaussianMode.of_points(cloud, objective, mode.fit.log_mass))

    def is_explained(y: Array, height: float) -> bool:
        log_fit = density.log_density(
            objective.constrain(y[None])
        ) + objective.log_jacobian(y[None])
        return bool(
            height - log_fit[0] < UNEXPLAINED + 2 * min(density.misfit, USABLE_FIT)
        )

    return ModeSearch(objective, known, is_explained)


def with_unexplained(
    state: FlowState, search: ModeSearch, rng: np.random.Generator
) -> FlowState:
    peaks = [
        peak
        for peak in search.weighty()
        if not search.is_explained(peak.centre, peak.log_peak)
        and not is_covered(peak, search.objective, state.pool.log_sampler)
    ]
    if peaks and peaks[0].log_mass > max(h.log_mass for h in search.known) + RIVAL_GAP:
        state = replace(state, lacks_modes=False)  # it towers over all that were left
    return (
        with_modes(state, state.density.modes, peaks, search, rng) if peaks else state
    )


def with_modes(
    state: FlowState,
    old: tuple[Mode, ...],
    peaks: list[GaussianMode],
    search: ModeSearch,
    rng: np.random.Generator,
) -> FlowState:
    """With an open mode at each of the heaviest `peaks`, beside the `old` modes."""
    room, new = max(min(MOST_NEW_MODES, MOST_MODES - len(old)), 0), []
    for peak in peaks[:room]:
        cloud = peak.points(cloud_size(state), search.objective, rng)
        cloud = cloud[is_interior(cloud, state.bounds)]
        if len(cloud) > fewest_for_gaussian(state.budget.dimension):
            fit = gaussian_fit(
                cloud, np.ones(len(cloud)), state.bounds, state.density.angles
            )
            new.append(Mode(replace(fit, log_mass=peak.log_mass), is_candidate=True))
    masses = [np.exp(peak.log_mass - search.log_mass) for peak in peaks[room:]]
    if sum(masses) > MOST_MASS_LEFT_OUT and not any(mode.is_background for mode in old):
        state = replace(state, lacks_modes=True)
    # The support was learned with no point on the new modes.
    density = replace(state.density, modes=(*new, *old), support=None)
    return (
        replace(state, density=density, mode_found_at=state.number, fitted_size=0.0)
        if new
        else state
    )

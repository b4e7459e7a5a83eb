"""Between the flows and the search: modes as hills, and peaks as new modes."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.state import State
from fire_is._adapt.search.hills import Hill
from fire_is._adapt.search.landscape import Landscape
from fire_is._adapt.search.peaks import Search
from fire_is._adapt.search.places import (
    RIVAL_GAP,
    SLOPES_PER_CLIMB,
)
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.density import ARRIVED, Density, Mode
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.foot import MOST_MODES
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
    peak: Hill, land: Landscape, log_sampler: Callable[[Array], Array]
) -> bool:
    """Whether points of that density would have fallen on it in numbers."""
    y = peak.centre[None]
    log_density = log_sampler(land.constrain(y)) + land.log_jacobian(y)
    return bool(log_density[0] + peak.log_mass - peak.height > np.log(COVERED))


def allowance_of(state: State, share: float) -> int:
    limit = state.budget.limit
    return int(max(min(share * limit, (limit - state.spent) / 2), 0))


def can_climb(state: State, share: float) -> bool:
    return allowance_of(state, share) >= SLOPES_PER_CLIMB * (state.budget.dimension + 1)


def cloud_size(state: State) -> int:
    return max(CLOUD_POINTS, CLOUD_POINTS_PER_PARAMETER * state.budget.dimension)


def landscape_of(state: State, target: Target, share: float) -> Landscape:
    values = state.pool.values
    weights = truncated(values.log_weights, fewest_for_gaussian(values.dimension))
    heavy = values.x[np.argsort(-weights)[: cloud_size(state)]]
    unconstraining = UnconstrainingTransform.around(
        heavy, state.bounds, state.density.angles
    )
    return Landscape(target, unconstraining, heavy[0], allowance_of(state, share))


def search_beside(
    state: State, target: Target, share: float, rng: np.random.Generator
) -> Search:
    """One that knows the density's modes."""
    density, land, known = state.density, landscape_of(state, target, share), []
    for mode in density.modes:
        light = replace(mode.fit, flow=replace(mode.fit.flow, kurtosis=0.0))
        own = Density((Mode(light),), density.support)
        cloud = Proposal.of(own).draw(cloud_size(state), rng).x
        cloud = cloud if len(cloud) > 2 else state.pool.values.x
        known.append(Hill.of_points(cloud, land, mode.fit.log_mass))

    def is_explained(y: Array, height: float) -> bool:
        log_fit = density.log_density(land.constrain(y[None])) + land.log_jacobian(
            y[None]
        )
        return bool(
            height - log_fit[0] < UNEXPLAINED + 2 * min(density.misfit, ARRIVED)
        )

    return Search(land, known, is_explained)


def with_unexplained(state: State, search: Search, rng: np.random.Generator) -> State:
    peaks = [
        peak
        for peak in search.weighty()
        if not search.is_explained(peak.centre, peak.height)
        and not is_covered(peak, search.land, state.pool.log_sampler)
    ]
    if peaks and peaks[0].log_mass > max(h.log_mass for h in search.known) + RIVAL_GAP:
        state = replace(state, lacks_modes=False)  # it towers over all that were left
    return (
        with_modes(state, state.density.modes, peaks, search, rng) if peaks else state
    )


def with_modes(
    state: State,
    old: tuple[Mode, ...],
    peaks: list[Hill],
    search: Search,
    rng: np.random.Generator,
) -> State:
    """With an open mode at each of the heaviest `peaks`, beside the `old` modes."""
    room, new = max(min(MOST_NEW_MODES, MOST_MODES - len(old)), 0), []
    for peak in peaks[:room]:
        cloud = peak.points(cloud_size(state), search.land, rng)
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

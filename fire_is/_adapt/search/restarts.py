"""The search for modes by optimising from overdispersed starts.

Such a start need not be high to lie in another mode's basin, and needs no bounds. It
finds what a user would find by starting a sampler's chains far apart.
"""

from collections.abc import Iterator

import numpy as np

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import PATIENCE, ModeSearch
from fire_is._adapt.search.objective import MOST_RETREATS
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import NEGLIGIBLE_SHARE

# Pairs of starts take turns to spread over so many of a mode's standard deviations.
DISPERSIONS = (30.0, 10.0)
# The search ends after so many starts in a row have found nothing: the first number
# without a gradient, and the second with one, which makes an optimisation cheap.
IDLE_STARTS, IDLE_STARTS_WITH_GRADIENT = 4, 8
# Each heavy mode after the second adds so many, since some of many have small basins.
IDLE_STARTS_PER_MODE = 8
MOST_STARTS = 400  # By then there are more modes than can be given flows.
# The offsets among so many of the heaviest modes are repeated, in so many passes.
MOST_REPEATED, MOST_REPEATS = 5, 3


def search_by_restarts(search: ModeSearch, rng: np.random.Generator) -> None:
    """Optimise from starts around the modes, for as long as they find new ones."""
    objective, idle, found = search.objective, 0, 0
    patience = IDLE_STARTS_WITH_GRADIENT if objective.has_gradient else IDLE_STARTS
    for mode, y in _starts(search, rng):
        # Each mode that is found makes it likelier that more remain.
        further = max(len(search.heavy_modes()) - 2, 0)
        if (
            objective.has_run_out
            or idle >= patience + found + IDLE_STARTS_PER_MODE * further
        ):
            return
        is_new = _finds_mode(search, mode, y)
        idle, found = (0, found + 1) if is_new else (idle + 1, found)
        if is_new:
            _repeat_offsets(search)


def _repeat_offsets(search: ModeSearch) -> None:
    """Search where the offset between two modes leads from a third, and so on.

    Aliases lie on a lattice, and so do the signs of parameters that flip separately.
    """
    objective = search.objective
    for _ in range(MOST_REPEATS):
        modes = sorted([*search.known, *search.peaks], key=lambda mode: -mode.log_mass)
        centres = np.array([mode.centre for mode in modes[:MOST_REPEATED]])
        offsets = (centres[:, None] - centres).reshape(-1, centres.shape[1])
        y = (centres[:2, None] + offsets).reshape(-1, centres.shape[1])
        y = y[[not any(search.is_on(mode, one) for mode in modes) for one in y]]
        y, values = search.screen(objective.constrain(np.unique(y, axis=0)))
        values[values < modes[0].log_peak + np.log(NEGLIGIBLE_SHARE)] = -np.inf
        if not search.optimise_from_best(y, values, PATIENCE):
            return


def _starts(
    search: ModeSearch, rng: np.random.Generator
) -> Iterator[tuple[GaussianMode, Array]]:
    """Yield a mode and a start, in opposite pairs, so that no half-space is missed.

    A parameter with two finite bounds is spread over its range instead. The very first
    start changes the sign of each unbounded one, which is the commonest symmetry.
    """
    objective = search.objective
    bounds = objective.transform.bounds
    is_open, is_ranged = np.isinf(bounds).all(axis=1), np.isfinite(bounds).all(axis=1)
    low, high = bounds[is_ranged].T
    mirrored = np.where(is_open, -1, 1) * search.heaviest.centre
    if not search.is_on(search.heaviest, mirrored):
        yield search.heaviest, mirrored
    for pair in range(MOST_STARTS // 2):
        modes = [*search.known, *search.important_peaks()]
        mode = modes[pair % len(modes)] if pair else search.heaviest
        step = mode.axes @ rng.standard_normal(len(mode.centre))
        step *= DISPERSIONS[pair % len(DISPERSIONS)]
        y = mode.centre + np.array([step, -step])
        x, place = objective.constrain(mode.centre + 0 * y), rng.random(len(low))
        x[:, is_ranged] = low + (high - low) * np.array([place, 1 - place])
        for start in np.where(is_ranged, objective.unconstrain(x), y):
            yield mode, start


def _finds_mode(search: ModeSearch, mode: GaussianMode, y: Array) -> bool:
    """Optimise from a start near `mode`, and return whether a new mode has mass."""
    objective = search.objective
    for _ in range(MOST_RETREATS + 1):
        if np.isfinite(value := objective.log_density(y[None])[0]):
            break
        y = (y + mode.centre) / 2
    else:
        return False
    count = len(search.peaks)
    search.optimise(y, value)
    if len(search.peaks) == count:
        return False
    peak = search.peaks[-1]
    if not (peak.has_converged and search.is_beyond_valley(peak)):
        search.peaks.pop()  # From so far away, an optimiser often stalls.
        return False
    return bool(peak.log_mass > search.log_mass + np.log(NEGLIGIBLE_SHARE))

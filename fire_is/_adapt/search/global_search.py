"""Where modes are looked for: over new parameters, swapped labels and the whole box."""

from collections.abc import Callable

import numpy as np

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import ModeSearch
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube

PATIENCE = 3  # climbs in a row that find nothing
SLOPES_PER_CLIMB = 16  # about what one takes, with the shape of its peak
BOX_PATIENCE = 5  # a mode that drains half of the box is then missed once in 32
BOX_POINTS_PER_PARAMETER, MOST_BOX_POINTS = 24, 400
FIRST_SCREEN_PER_PARAMETER = 60  # it is doubled for as long as new rivals turn up
RIVALS, RIVAL_GAP = 2, 16.0  # so many new peaks, within so many nats of the best
BASIN_SIZE = 10.0  # times a peak's own volume: where starts are high enough to climb


def search_widely(
    search: ModeSearch, draw: Callable[[int], Array]
) -> tuple[Array, Array, bool]:
    """From ever more points that `draw` makes.

    It returns them opened, with their heights; and whether the evaluations ran out
    while rival peaks were still turning up.
    """
    objective, is_crowded = search.objective, False
    screens: list[tuple[Array, Array]] = []
    count = FIRST_SCREEN_PER_PARAMETER * len(objective.columns)
    while (
        not screens
        or objective.evaluations_left > 2 * SLOPES_PER_CLIMB * objective.gradient_cost
    ):
        screens.append(search.screen(draw(count)))
        # A start that is high is worth more than a climb from one that is not.
        most = max(
            objective.evaluations_left
            // (3 * SLOPES_PER_CLIMB * objective.gradient_cost),
            RIVALS,
        )
        found = search.optimise_from_best(*screens[-1], BOX_PATIENCE, most)
        floor = search.log_mass - RIVAL_GAP
        rivals = [
            peak for peak in found if peak.has_converged and peak.log_mass > floor
        ]
        is_crowded = len(rivals) >= RIVALS or (
            is_crowded and len(screens[-1][0]) < count
        )
        if is_crowded and _would_be_seen(search, sum(len(own) for _, own in screens)):
            is_crowded = False
            break
        # A lone peak that towers over false ones may itself be false.
        if not is_crowded and (len(screens) > 1 or len(found) < RIVALS):
            break
        count *= 2
    y, heights = zip(*screens, strict=True)
    masses = sorted(peak.log_mass for peak in search.peaks)
    is_crowded = is_crowded and masses[-1] - masses[-2] < RIVAL_GAP
    return np.vstack(y), np.concatenate(heights), is_crowded


def narrowest_rival(search: ModeSearch) -> GaussianMode:
    """Of the peaks near the heaviest in mass, the one that is easiest to miss."""
    floor = search.heaviest.log_mass - RIVAL_GAP
    rivals = [peak for peak in search.peaks if peak.log_mass > floor]
    return min(rivals, key=lambda peak: peak.log_mass - peak.log_peak)


def _would_be_seen(search: ModeSearch, screened: int) -> bool:
    """Whether so many starts would have met a peak as narrow as any of the rivals."""
    assert search.rough is not None
    narrowest = narrowest_rival(search)
    least = narrowest.log_mass - narrowest.log_peak
    share = np.exp(least - search.rough.log_mass + search.rough.log_peak)
    return bool(screened * share * BASIN_SIZE > 1)


def search_box(search: ModeSearch, rng: np.random.Generator) -> None:
    """Over the parameters that have both bounds: all at once, and a few at a time."""
    objective = search.objective
    ranged = np.flatnonzero(np.isfinite(objective.unconstraining.bounds).all(axis=1))
    if not len(ranged):
        return
    count = min(BOX_POINTS_PER_PARAMETER * len(ranged), MOST_BOX_POINTS)
    low, high = objective.unconstraining.bounds[ranged].T
    x = np.repeat(objective.constrain(search.heaviest.centre[None]), count, axis=0)
    anywhere = low + (high - low) * sobol_cube(len(ranged), count, rng)
    # The opposite bound is the likeliest place for an angle, or for a change of sign.
    elsewhere = np.where(
        rng.random((count, 1)) < 0.2, low + high - x[:, ranged], anywhere
    )
    ranks = rng.random(anywhere.shape).argsort(axis=1)
    is_moved = ranks < rng.choice([1, 2, len(ranged), len(ranged)], (count, 1))
    x[:, ranged] = np.where(is_moved, elsewhere, x[:, ranged])
    x = rng.permutation(np.unique(x, axis=0))
    search.optimise_from_best(*search.screen(x), BOX_PATIENCE)

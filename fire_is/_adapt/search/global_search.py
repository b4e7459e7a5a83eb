"""Searches for modes from starts that are spread over new parameters or the bounds."""

from collections.abc import Callable

import numpy as np

from fire_is._adapt.search.multistart import RIVAL_GAP, ModeSearch
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube

GRADIENTS_PER_OPTIMISATION = 16  # One takes about so many, with its Hessian.
WIDE_PATIENCE = 5  # A mode that attracts half of the starts is missed once in 32.
FIRST_STARTS_PER_PARAMETER = 60  # They are doubled while new rivals keep turning up.
RIVALS = 2  # So many new rivals from one set of starts suggest that there are more.
# A start is high enough to be chosen if it lies within so many times a peak's volume.
BASIN_SIZE = 10.0
BOX_STARTS_PER_PARAMETER, MOST_BOX_STARTS = 24, 400
# This share of the starts in a box mirror the known mode about the box's middle. That
# is the likeliest place for the far side of an angle, or for a change of sign.
MIRRORED_SHARE = 0.2


def search_widely(
    search: ModeSearch, draw: Callable[[int], Array]
) -> tuple[Array, Array, bool]:
    """Search from ever more starts, for as long as they keep finding rival modes.

    `draw(n)` returns (n, d) starts. The results are the starts that were evaluated,
    unconstrained; their log densities; and whether the evaluations ran out while rivals
    were still turning up, so that a better mode may have been missed.
    """
    objective, is_crowded = search.objective, False
    screens: list[tuple[Array, Array]] = []
    count = FIRST_STARTS_PER_PARAMETER * len(objective.columns)

    def affordable() -> float:
        """Return the number of optimisations that the evaluations left would buy."""
        cost = GRADIENTS_PER_OPTIMISATION * objective.gradient_cost
        return objective.evaluations_left / cost

    while not screens or affordable() > RIVALS:
        y, values = search.screen(draw(count))
        screens.append((y, values))
        # Most evaluations are kept for more starts, since a poor start is of no use.
        most = max(int(affordable() / 3), RIVALS)
        found = search.optimise_from_best(y, values, WIDE_PATIENCE, most)
        is_partial = len(y) < count
        is_crowded = len(search.rivals(found)) >= RIVALS or (is_crowded and is_partial)
        starts_so_far = sum(len(own) for own, _ in screens)
        if is_crowded and not search.crowd() and _would_be_seen(search, starts_so_far):
            is_crowded = False
            break
        # A lone peak that towers over false ones may itself be false, so a first set of
        # starts that finds several peaks of any mass is followed by a second.
        if not is_crowded and (len(screens) > 1 or len(found) < RIVALS):
            break
        count *= 2
    starts, log_densities = zip(*screens, strict=True)
    masses = sorted(peak.log_mass for peak in search.peaks)
    is_crowded = is_crowded and masses[-1] - masses[-2] < RIVAL_GAP
    return np.vstack(starts), np.concatenate(log_densities), is_crowded


def _would_be_seen(search: ModeSearch, starts: int) -> bool:
    """Return whether so many starts would find a mode as narrow as any rival."""
    assert search.rough is not None
    volumes = [peak.log_volume for peak in search.rivals(search.peaks)]
    share = np.exp(min(volumes, default=-np.inf) - search.rough.log_volume)
    return bool(starts * share * BASIN_SIZE > 1)


def search_box(search: ModeSearch, rng: np.random.Generator) -> None:
    """Search over the parameters that have two finite bounds.

    Among many heavy peaks, the starts are doubled for as long as they find more.
    """
    ranged = np.flatnonzero(np.isfinite(search.objective.transform.bounds).all(axis=1))
    count = min(BOX_STARTS_PER_PARAMETER * len(ranged), MOST_BOX_STARTS)
    while count:
        before = len(search.crowd())
        _search_box_once(search, ranged, count, rng)
        count = 2 * count if len(search.crowd()) > before else 0


def _search_box_once(
    search: ModeSearch, ranged: Array, count: int, rng: np.random.Generator
) -> None:
    """Optimise from the best of so many starts.

    Each start is the heaviest mode's centre, with one, two or all of the `ranged`
    columns moved.
    """
    objective = search.objective
    low, high = objective.transform.bounds[ranged].T
    x = np.repeat(objective.constrain(search.heaviest.centre[None]), count, axis=0)
    anywhere = low + (high - low) * sobol_cube(len(ranged), count, rng)
    is_mirrored = rng.random((count, 1)) < MIRRORED_SHARE
    elsewhere = np.where(is_mirrored, low + high - x[:, ranged], anywhere)
    ranks = rng.random(anywhere.shape).argsort(axis=1)
    is_moved = ranks < rng.choice([1, 2, len(ranged), len(ranged)], (count, 1))
    x[:, ranged] = np.where(is_moved, elsewhere, x[:, ranged])
    x = rng.permutation(np.unique(x, axis=0))
    search.optimise_from_best(*search.screen(x), WIDE_PATIENCE)

"""Where modes are looked for: over new parameters, swapped labels and the whole box."""

from collections.abc import Callable
from dataclasses import dataclass
from math import factorial

import numpy as np

from fire_is._adapt.search.hills import Hill
from fire_is._adapt.search.peaks import Search
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube

PATIENCE = 3  # climbs in a row that find nothing
SLOPES_PER_CLIMB = 16  # about what one takes, with the shape of its peak
BOX_PATIENCE = 5  # a mode that drains half of the box is then missed once in 32
BOX_POINTS_PER_PARAMETER, MOST_BOX_POINTS = 24, 400
FIRST_SCREEN_PER_PARAMETER = 60  # it is doubled for as long as new rivals turn up
RIVALS, RIVAL_GAP = 2, 16.0  # so many new peaks, within so many nats of the best
BASIN_SIZE = 10.0  # times a peak's own volume: where starts are high enough to climb
MOST_SWAPS = 150  # every pair of 17 parameters; beyond, those that are nearest in order
FAR_APART = (
    4.0  # standard deviations; the twin of a closer pair is part of its own mode
)
TWIN_GAP = 3.0  # nats of mass; priors may tell two labels a little apart
MOST_EXCHANGES = 3  # those of three labels, which have six orders; four have 24
MOST_TWINS = 8


@dataclass(frozen=True)
class Twins:
    """Modes that are the known one with its labels swapped, and that are left out."""

    orders: int = 1  # of the labels, so the factor by which the evidence may be short
    columns: tuple[int, ...] = ()  # that were seen to swap


def search_widely(
    search: Search, draw: Callable[[int], Array]
) -> tuple[Array, Array, bool]:
    """From ever more points that `draw` makes.

    It returns them opened, with their heights; and whether the evaluations ran out
    while rival peaks were still turning up.
    """
    land, is_crowded = search.land, False
    screens: list[tuple[Array, Array]] = []
    count = FIRST_SCREEN_PER_PARAMETER * len(land.columns)
    while not screens or land.left > 2 * SLOPES_PER_CLIMB * land.cost_of_slope:
        screens.append(search.screen(draw(count)))
        # A start that is high is worth more than a climb from one that is not.
        most = max(land.left // (3 * SLOPES_PER_CLIMB * land.cost_of_slope), RIVALS)
        found = search.climb_from(*screens[-1], BOX_PATIENCE, most)
        floor = search.log_mass - RIVAL_GAP
        rivals = [peak for peak in found if peak.is_climbed and peak.log_mass > floor]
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


def narrowest_rival(search: Search) -> Hill:
    """Of the peaks near the heaviest in mass, the one that is easiest to miss."""
    floor = search.heaviest.log_mass - RIVAL_GAP
    rivals = [peak for peak in search.peaks if peak.log_mass > floor]
    return min(rivals, key=lambda peak: peak.log_mass - peak.height)


def _would_be_seen(search: Search, screened: int) -> bool:
    """Whether so many starts would have met a peak as narrow as any of the rivals."""
    assert search.rough is not None
    narrowest = narrowest_rival(search)
    least = narrowest.log_mass - narrowest.height
    share = np.exp(least - search.rough.log_mass + search.rough.height)
    return bool(screened * share * BASIN_SIZE > 1)


def search_twins(search: Search, can_hold: bool) -> Twins:
    """They join the search's peaks if they are few, and the caller `can_hold` them."""
    home = search.heaviest
    twins, columns = _exchanges(search, home)
    if not twins:
        return Twins()
    # k labels have k (k - 1) / 2 exchanges.
    orders = factorial(int(np.ceil((1 + np.sqrt(1 + 8 * len(twins))) / 2)))
    if can_hold and len(twins) <= MOST_EXCHANGES:
        for twin in twins:
            if len(twins) < MOST_TWINS:
                twins += _exchanges(search, twin, columns)[0]
        is_whole = search.land.left > search.land.cost_of_slope or orders == 2
        if len(twins) < MOST_TWINS and is_whole:
            return Twins()
    # The lesser peaks are those of other labellings too.
    search.peaks.clear()
    return Twins(max(orders, len(twins) + 1), columns)


def _exchanges(
    search: Search, hill: Hill, among: tuple[int, ...] = ()
) -> tuple[list[Hill], tuple[int, ...]]:
    """New peaks of the same mass, from its centre with two coordinates exchanged.

    A label's other parameters follow in the climb. The columns that moved come too.
    `among` may name the only ones to exchange.
    """
    land = search.land
    centre = land.constrain(hill.centre[None])[0]
    spreads = np.linalg.norm(hill.axes, axis=1)
    widths = np.abs(land.constrain((hill.centre + spreads)[None])[0] - centre)
    first, second = np.triu_indices(len(centre), 1)
    gaps = np.abs(centre[first] - centre[second]) / (widths[first] + widths[second]) * 2
    if among:
        gaps *= np.isin(first, among) & np.isin(second, among)
    order = np.lexsort((-gaps, second - first))
    order = order[gaps[order] > FAR_APART][:MOST_SWAPS]
    swapped = np.tile(centre, (len(order), 1))
    rows = np.arange(len(order))
    swapped[rows, first[order]] = centre[second[order]]
    swapped[rows, second[order]] = centre[first[order]]
    found = search.climb_from(*search.screen(swapped), 1 if among else PATIENCE)
    twins = [peak for peak in found if abs(peak.log_mass - hill.log_mass) < TWIN_GAP]
    shifts = [np.abs(twin.centre - hill.centre) / spreads for twin in twins]
    moved = np.flatnonzero(np.max([0 * spreads, *shifts], axis=0) > FAR_APART)
    return twins, tuple(moved.tolist())


def search_box(search: Search, rng: np.random.Generator) -> None:
    """Over the parameters that have both bounds: all at once, and a few at a time."""
    land = search.land
    ranged = np.flatnonzero(np.isfinite(land.unconstraining.bounds).all(axis=1))
    if not len(ranged):
        return
    count = min(BOX_POINTS_PER_PARAMETER * len(ranged), MOST_BOX_POINTS)
    low, high = land.unconstraining.bounds[ranged].T
    x = np.repeat(land.constrain(search.heaviest.centre[None]), count, axis=0)
    anywhere = low + (high - low) * sobol_cube(len(ranged), count, rng)
    # The opposite bound is the likeliest place for an angle, or for a change of sign.
    elsewhere = np.where(
        rng.random((count, 1)) < 0.2, low + high - x[:, ranged], anywhere
    )
    ranks = rng.random(anywhere.shape).argsort(axis=1)
    is_moved = ranks < rng.choice([1, 2, len(ranged), len(ranged)], (count, 1))
    x[:, ranged] = np.where(is_moved, elsewhere, x[:, ranged])
    x = rng.permutation(np.unique(x, axis=0))
    search.climb_from(*search.screen(x), BOX_PATIENCE)

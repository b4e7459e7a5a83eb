"""Label switching."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from fire_is._adapt.search.global_search import PATIENCE
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import ModeSearch

MOST_SWAPS = 150  # every pair of 17 parameters; beyond, those that are nearest in order
FAR_APART = (
    4.0  # standard deviations; the twin of a closer pair is part of its own mode
)
TWIN_GAP = 3.0  # nats of mass; priors may tell two labels a little apart
MOST_EXCHANGES = 3  # those of three labels, which have six orders; four have 24
MOST_TWINS = 8


@dataclass(frozen=True)
class LabelSwitching:
    """Modes that are the known one with its labels swapped, and that are left out."""

    orders: int = 1  # of the labels, so the factor by which the evidence may be short
    columns: tuple[int, ...] = ()  # that were seen to swap


def search_label_switching(search: ModeSearch, can_hold: bool) -> LabelSwitching:
    """They join the search's peaks if they are few, and the caller `can_hold` them."""
    home = search.heaviest
    twins, columns = _exchanges(search, home)
    if not twins:
        return LabelSwitching()
    # k labels have k (k - 1) / 2 exchanges.
    orders = factorial(int(np.ceil((1 + np.sqrt(1 + 8 * len(twins))) / 2)))
    if can_hold and len(twins) <= MOST_EXCHANGES:
        for twin in twins:
            if len(twins) < MOST_TWINS:
                twins += _exchanges(search, twin, columns)[0]
        is_whole = (
            search.objective.evaluations_left > search.objective.gradient_cost
            or orders == 2
        )
        if len(twins) < MOST_TWINS and is_whole:
            return LabelSwitching()
    # The lesser peaks are those of other labellings too.
    search.peaks.clear()
    return LabelSwitching(max(orders, len(twins) + 1), columns)


def _exchanges(
    search: ModeSearch, hill: GaussianMode, among: tuple[int, ...] = ()
) -> tuple[list[GaussianMode], tuple[int, ...]]:
    """New peaks of the same mass, from its centre with two coordinates exchanged.

    A label's other parameters follow in the climb. The columns that moved come too.
    `among` may name the only ones to exchange.
    """
    objective = search.objective
    centre = objective.constrain(hill.centre[None])[0]
    spreads = np.linalg.norm(hill.axes, axis=1)
    widths = np.abs(objective.constrain((hill.centre + spreads)[None])[0] - centre)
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
    found = search.optimise_from_best(*search.screen(swapped), 1 if among else PATIENCE)
    twins = [peak for peak in found if abs(peak.log_mass - hill.log_mass) < TWIN_GAP]
    shifts = [np.abs(twin.centre - hill.centre) / spreads for twin in twins]
    moved = np.flatnonzero(np.max([0 * spreads, *shifts], axis=0) > FAR_APART)
    return twins, tuple(moved.tolist())

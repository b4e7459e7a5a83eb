"""The search for label switching: copies of a mode with its components relabelled."""

from dataclasses import dataclass
from math import factorial

import numpy as np

from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import PATIENCE, ModeSearch

MOST_SWAPS = 150  # This covers every pair of 17 parameters. Neighbours are tried first.
# Two values that are fewer standard deviations apart can swap within one mode.
FAR_APART = 4.0
SAME_PLACE = 1.5  # A copy's swapped values are within so many standard deviations.
SAME_MASS = 3.0  # Priors may make a copy's log mass differ by so much.
# If other values change too, as a share does, the swap may be chance. The peak is then
# a copy only if its log mass is the same to within so much.
SYMMETRIC_MASS = 0.7
# Three labels have three swaps and five copies, which can each be given a flow. Four
# labels have 23 copies, which cannot.
MOST_HELD_SWAPS, MOST_COPIES = 3, 8


@dataclass(frozen=True)
class LabelSwitching:
    """The relabelled copies of a mode that an answer leaves out.

    `orders` counts the labellings, so the evidence may be short by that factor, and 1
    means that none is left out. `columns` are the parameters that were seen to swap.
    """

    orders: int = 1
    columns: tuple[int, ...] = ()


def search_label_switching(search: ModeSearch, can_hold: bool) -> LabelSwitching:
    """Search for relabelled copies of the heaviest mode, and return those left out.

    If the copies are few and the caller `can_hold` several modes, they all join
    `search.peaks`, and none is left out.
    """
    copies, columns = _swapped_copies(search, search.heaviest)
    if not copies:
        return LabelSwitching()
    # With k labels there are k (k - 1) / 2 swaps.
    orders = factorial(int(np.ceil((1 + np.sqrt(1 + 8 * len(copies))) / 2)))
    if can_hold and len(copies) <= MOST_HELD_SWAPS:
        for copy in copies:
            if len(copies) < MOST_COPIES:
                copies += _swapped_copies(search, copy, columns)[0]
        objective = search.objective
        has_all = objective.evaluations_left > objective.gradient_cost or orders == 2
        if len(copies) < MOST_COPIES and has_all:
            return LabelSwitching()
    search.peaks.clear()  # The lighter peaks belong to other labellings too.
    return LabelSwitching(max(orders, len(copies) + 1), columns)


def _swapped_copies(
    search: ModeSearch, mode: GaussianMode, among: tuple[int, ...] = ()
) -> tuple[list[GaussianMode], tuple[int, ...]]:
    """Optimise from the centre of `mode` with pairs of its coordinates swapped.

    A component's other parameters follow during the optimisation. `among` may name the
    only columns to swap. Return the new modes of equal mass and the columns that moved.
    """
    objective = search.objective
    centre = objective.constrain(mode.centre[None])[0]
    spreads = np.linalg.norm(mode.axes, axis=1)
    widths = np.abs(objective.constrain((mode.centre + spreads)[None])[0] - centre)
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

    def is_copy(peak: GaussianMode) -> bool:
        """Return whether it has the mode's mass, and two of its values exchanged."""
        other = objective.constrain(peak.centre[None])[0]
        is_at = np.abs(other[:, None] - centre) < SAME_PLACE * widths
        is_swap = is_at & is_at.T
        gap = abs(peak.log_mass - mode.log_mass)
        most = SAME_MASS if is_swap.any(axis=1).all() else SYMMETRIC_MASS
        return bool(is_swap[first[order], second[order]].any() and gap < most)

    copies = list(filter(is_copy, found))
    shifts = [np.abs(copy.centre - mode.centre) / spreads for copy in copies]
    moved = np.flatnonzero(np.max([0 * spreads, *shifts], axis=0) > FAR_APART)
    return copies, tuple(moved.tolist())

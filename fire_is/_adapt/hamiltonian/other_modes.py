"""The search for modes that runs beside the chains.

Chains cannot weigh one mode against another, so a second mode makes `correct` switch to
flows, or warn.
"""

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.search.global_search import search_box, search_widely
from fire_is._adapt.search.label_switching import LabelSwitching, search_label_switching
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.local_optimisation import Patience, maximise
from fire_is._adapt.search.multistart import FIRST_STRIDE, ModeSearch
from fire_is._adapt.search.objective import Objective
from fire_is._adapt.search.restarts import search_by_restarts
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.circle import Angles
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target

MOST_SEARCHED = 1000  # parameters; a Laplace approximation has a dense matrix
MOST_NEW_COLUMNS = 12  # more are the effects of a hierarchy, which have no false peaks
SEARCH_SHARE = 0.1  # of the budget, at the most
RIVAL_SHARE = 0.002  # of the mass; Laplace's approximation says little of a smaller one
TO_THE_END = Patience(1e-3, 20, 500)  # only for a peak that would change the verdict


def at_best_peak(
    x: Array,
    new_columns: tuple[int, ...],
    bounds: Array,
    angles: Angles,
    target: Target,
    budget: Budget,
    rng: np.random.Generator,
) -> tuple[Array, bool]:
    """Move the `new_columns` of (n, d) starting points to their best mode.

    The other parameters are held at their medians. The second result says whether
    another mode may matter: one was found, or the search ran out of evaluations while
    it was still finding them.
    """
    if not 0 < len(new_columns) <= MOST_NEW_COLUMNS:
        return x, False
    columns = np.array(new_columns)
    unconstraining = UnconstrainingTransform.around(x, bounds, angles)
    home = unconstraining.constrain(
        np.median(unconstraining.unconstrain(x), axis=0)[None]
    )[0]
    objective = Objective(
        target,
        unconstraining,
        home,
        int(2 * SEARCH_SHARE * budget.limit),
        True,
        columns,
    )
    rough = GaussianMode.of_points(x, objective, 0.0)
    search = ModeSearch(objective, [], rough=rough)
    spread = np.sort(objective.unconstrain(x), axis=0)

    def draw(count: int) -> Array:
        """Draw each new column independently, from its starting values."""
        places = rng.uniform(0, len(x) - 1, (len(columns), count))
        y = [
            np.interp(at, np.arange(len(x)), own)
            for at, own in zip(places, spread.T, strict=True)
        ]
        return objective.constrain(np.column_stack(y))

    *_, is_cut_short = search_widely(search, draw)
    if not search.peaks or not search.heaviest.has_converged:
        return x, is_cut_short
    moved = x.copy()
    moved[:, columns] = objective.constrain(search.heaviest.draw(len(x), rng))[
        :, columns
    ]
    is_inside = is_interior(moved, unconstraining.bounds)[:, None]
    return np.where(is_inside, moved, x), is_cut_short or len(_rivals(search)) > 1


def other_modes(
    x: Array,
    unconstraining: UnconstrainingTransform,
    target: Target,
    allowance: int,
    rng: np.random.Generator,
) -> tuple[LabelSwitching, bool]:
    """Search for modes away from the chains' (n, d) points.

    At most `allowance` evaluations are spent. Return any label switching, and whether a
    distinct mode was found.
    """
    if x.shape[1] > MOST_SEARCHED:
        return LabelSwitching(), False
    objective = Objective(target, unconstraining, x[0], allowance, always_gradient=True)
    cloud = GaussianMode.of_points(x, objective, 0.0)
    # Masses are compared peak with peak. A funnel has none, and so cannot be searched.
    own = ModeSearch(
        objective, [], rough=GaussianMode(cloud.centre, cloud.axes / FIRST_STRIDE, 0.0)
    )
    own.optimise(cloud.centre, objective.log_density(cloud.centre[None])[0])
    if not (
        own.peaks and own.peaks[0].has_converged and own.peaks[0].log_peak > -np.inf
    ):
        return LabelSwitching(), False
    search = ModeSearch(objective, own.peaks)
    label_switching = search_label_switching(search, can_hold=False)
    if label_switching.orders == 1:
        search_box(search, rng)
        search_by_restarts(search, rng)
    others = [
        peak
        for peak in _rivals(search)
        if not search.is_on(cloud, peak.centre)
        and search.is_beyond_valley(peak)
        and label_switching.orders == 1
    ]
    return label_switching, _stay_apart(own.peaks[0], others, objective)


def _stay_apart(
    own: GaussianMode, others: list[GaussianMode], objective: Objective
) -> bool:
    """Return whether a valley still parts any of the `others` from the chains' peak,
    once both have been optimised to the end.

    On a curved ridge, as of a non-centred hierarchy, optimisers stall at different
    places, and the straight line between those leaves the ridge.
    """

    def summit(peak: GaussianMode) -> GaussianMode:
        return maximise(peak, objective, patience=TO_THE_END) or peak

    search = ModeSearch(objective, [summit(own)] if others else [])
    return any(search.is_beyond_valley(summit(peak)) for peak in others)


def _rivals(search: ModeSearch) -> list[GaussianMode]:
    """Return the modes that hold enough of the mass to matter."""
    return [
        peak
        for peak in search.peaks
        if peak.has_converged and np.exp(peak.log_mass - search.log_mass) > RIVAL_SHARE
    ]

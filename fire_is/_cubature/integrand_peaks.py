"""The search for an integrand's narrow peaks, from the values that are already known.

A point's value shows a peak long before the point has any weight. Each point that the
peaks so far cannot explain is tested for a valley between it and the nearest of them,
which costs far less than an optimisation.
"""

import numpy as np

from fire_is._adapt.flows.peak_modes import candidate_modes
from fire_is._adapt.search.laplace import GaussianMode
from fire_is._adapt.search.multistart import SURPRISING, ModeSearch
from fire_is._adapt.search.objective import Objective
from fire_is._density.flow_mixture import Mode
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._sampler.start import Start
from fire_is._target import Target

# A valley is sought at these shares of the way from a point to a peak. It must be so
# many nats deep, to be more than rounding.
VALLEY_PLACES, LEAST_VALLEY = np.array([0.02, 0.1, 0.3, 0.55, 0.8]), 1e-3
# The search ends after so many points without a valley, or so many optimisations that
# find no narrow peak, since it last found one.
MOST_TESTS, MOST_FAILURES = 24, 4
RESOLVED = 10.0  # A peak that so many of the points fall on is not narrow.


def narrow_peaks(
    target: Target,
    start: Start,
    known: Values,
    allowance: int,
    rng: np.random.Generator,
) -> tuple[list[Mode], bool]:
    """Return a Gaussian for each peak, and whether narrow ones were still turning up.

    It starts from the `known` values, and spends at most `allowance` evaluations. If no
    peak is too narrow for those points to resolve, it returns none.
    """
    known = known[~known.is_zero]
    transform = UnconstrainingTransform.around(start.rows.x, start.bounds, start.angles)
    home = known.x[known.log_target.argmax()]
    objective = Objective(target, transform, home, allowance)
    rough = GaussianMode.of_points(start.rows.x, objective, 0.0)
    search = ModeSearch(objective, [], rough=rough)
    y, values = objective.from_values(known.x, known.log_target)
    log_sampler = known.log_sampler + values - known.log_target
    is_open, tests, failures, narrow = np.isfinite(values), 0, 0, 0
    while tests < MOST_TESTS and failures < MOST_FAILURES:
        surprises = search.surprises(y, values)
        if not (is_open := is_open & (surprises > SURPRISING)).any():
            break
        if objective.evaluations_left < 2 * objective.hessian_cost + len(VALLEY_PLACES):
            return _as_modes(search, narrow, rng), narrow > 2 and failures < 2
        merits = surprises if search.peaks and (tests + failures) % 2 == 0 else values
        row = np.flatnonzero(is_open)[merits[is_open].argmax()]
        is_open[row] = False
        if search.peaks and not _has_valley(search, y[row], values[row]):
            tests += 1
            continue
        failures += 1
        if search.optimise(y[row], values[row]):
            peak = search.peaks[-1]
            nearest = np.abs(peak.standardised(y, objective)).max(axis=1).argmin()
            if log_sampler[nearest] + peak.log_volume < np.log(RESOLVED):
                tests, failures, narrow = 0, 0, narrow + 1
    return _as_modes(search, narrow, rng), False


def _has_valley(search: ModeSearch, y: Array, value: float) -> bool:
    """Return whether the target falls on the way from y to the nearest peak."""
    objective = search.objective
    peak = max(search.peaks, key=lambda one: one.log_density(y[None], objective)[0])
    line = y - VALLEY_PLACES[:, None] * objective.offsets(y[None], peak.centre)
    heights = np.r_[value, objective.log_density(line)]
    highest = np.minimum(np.maximum.accumulate(heights), peak.log_peak)
    return bool((heights < highest - LEAST_VALLEY).any())


def _as_modes(search: ModeSearch, narrow: int, rng: np.random.Generator) -> list[Mode]:
    peaks = search.important_peaks() if narrow else []
    return candidate_modes(peaks, search.objective.transform, rng)

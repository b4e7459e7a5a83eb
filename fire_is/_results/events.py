"""The errors of rare events, which the few draws that met them understate.

If no draw met one, or all did, its integrand looks constant, yet is not known to be.
"""

from numbers import Real
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._results.diagnostics import Diagnostics
from fire_is._trust.solution import FLOW_ROUTES

# Independent draws' worth of probability. Twice this is the "rule of three", a 95%
# limit after no successes.
UNSEEN_DRAWS = 1.53
RARE_DRAWS = 0.75  # the same for an event that some draw met
FEW_VISITS = 3.0  # independent ones; with several times as many, the usual error holds
MOST_MISSED_VISITS = 5.0  # that chance could have kept from an event
FIRST_ROWS = 16  # enough to tell most integrands from events


class WatchedIntegrand:
    """An integrand, and whether it gave truth values: as floats, nothing tells `x < 9`
    from the constant 1.
    """

    def __init__(self, h: Any) -> None:
        self._h = h
        self.is_boolean = _is_boolean(h)
        self.integrand = self._call if callable(h) else h

    def _call(self, points: Any) -> Any:
        values = self._h(points)
        self.is_boolean = _is_boolean(values)
        return values

    def is_unmet(self, columns: Array, weights: Array) -> Array:
        """Which of the (n, k) columns are 0 at every weighted draw, or true at every
        one.
        """
        if isinstance(self._h, Real | np.bool_):
            return np.zeros(columns.shape[1], bool)  # a number, given as such
        first = columns[weights.argmax()]
        unmet = (first == 0) | self.is_boolean
        unmet[unmet] = (columns[:, unmet][weights > 0] == first[unmet]).all(axis=0)
        return unmet


def _is_boolean(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return len(values) > 0 and _is_boolean(values[0])
    return isinstance(values, bool) or str(getattr(values, "dtype", "")).startswith(
        "bool"
    )


def rare_event_errors(
    columns: Array, weights: Array, diagnostics: Diagnostics
) -> Array:
    """What to add to the errors of those (n, k) columns that hold only 0 and 1.

    An event that too few draws met gets both too small a probability and too small an
    error, as in the Wald interval. This is about what Wilson's interval adds.
    """
    errors = np.zeros(columns.shape[1])
    if diagnostics.route in FLOW_ROUTES:
        return errors  # `correct` spreads its points evenly, and wider than the target
    independent = _independent_draws(diagnostics)
    draws_per_visit = diagnostics.ess / independent
    for index in np.flatnonzero(_is_zero_or_one(columns[:FIRST_ROWS]).all(axis=0)):
        column = columns[:, index]
        if not _is_zero_or_one(column).all():
            continue
        in_event = weights[column == (weights @ column < 0.5)]
        # Where the draws are denser than the target, one more of them adds little.
        one_visit = draws_per_visit * in_event.max(initial=0)
        error = min(RARE_DRAWS / independent, MOST_MISSED_VISITS * one_visit)
        error = np.hypot(error, _error_from_beyond(diagnostics) * (one_visit > 0))
        errors[index] = error * np.exp(-independent * in_event.sum() / FEW_VISITS)
    return errors


def _is_zero_or_one(values: Array) -> Array:
    return (values == 0) | (values == 1)


def _independent_draws(diagnostics: Diagnostics) -> float:
    fewest = np.fmin(diagnostics.ess, diagnostics.ess_autocorrelated)
    return max(float(fewest), 2 * UNSEEN_DRAWS)


def unmet_event_error(diagnostics: Diagnostics) -> float:
    """The standard error of the probability of an event that no draw met."""
    unseen = UNSEEN_DRAWS / _independent_draws(diagnostics)
    return float(np.hypot(unseen, _error_from_beyond(diagnostics)))


def _error_from_beyond(diagnostics: Diagnostics) -> float:
    """At worst, two standard errors, an event holds all the mass beyond the draws."""
    return float(np.nan_to_num(diagnostics.mass_beyond_reach) / 2)

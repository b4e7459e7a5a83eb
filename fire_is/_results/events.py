"""The error of an event that no draw met, or that all did.

Its integrand looks constant, yet is not known to be.
"""

from numbers import Real
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._results.diagnostics import Diagnostics
from fire_is._trust.error_model import UNREACHED, ErrorModel

# Independent draws' worth of probability. Twice this is the "rule of three", a 95%
# limit after no successes.
UNSEEN_DRAWS = 1.53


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


def independent_draws(diagnostics: Diagnostics) -> float:
    """What the weighted draws are worth, with autocorrelation counted."""
    fewest = np.fmin(diagnostics.ess, diagnostics.ess_autocorrelated)
    return max(float(fewest), 2 * UNSEEN_DRAWS)


def unmet_event_error(diagnostics: Diagnostics, errors: ErrorModel) -> float:
    """The standard error of the probability of an event that no draw met."""
    unseen = UNSEEN_DRAWS / independent_draws(diagnostics)
    return float(np.hypot(unseen, error_from_beyond(diagnostics, errors)))


def error_from_beyond(diagnostics: Diagnostics, errors: ErrorModel) -> float:
    """At worst, two standard errors, an event holds all the mass beyond the draws.

    Chains do not measure that mass, but doubt a share beyond their failed trajectories.
    """
    if diagnostics.route != "hamiltonian":
        return float(np.nan_to_num(diagnostics.mass_beyond_reach) / 2)
    shares = [term.changes.sum() for term in errors.terms if term.name == UNREACHED]
    return float(sum(shares) / 2)

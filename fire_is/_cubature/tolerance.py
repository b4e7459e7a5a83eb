"""When an integral is precise enough, and how many evaluations it may take."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from fire_is._inputs.limits import check_count
from fire_is._numerics.arrays import TINY, Array

INTEGRAL_RTOL, EVENT_RTOL = 1e-3, 1e-2  # These are the aims when none is asked for.
FINEST_RTOL = 1e-14  # No sum of many terms is more exact.
# These limit a run without a budget: the first if it has no tolerance either.
USUAL_LIMIT, LIMIT_FOR_TOLERANCE = 2**18, 2**21
MOST_EVALUATIONS = 2**24  # Every point is kept, with each component's density there.
MOST_NUMBERS = 2**27  # The points, or the values there, then take 1 GiB.
# An integral within so many errors of zero has cancelled. Its relative tolerance is
# then applied to this share of the integral of |h|.
CANCELLED_ERRORS, CANCELLED_SHARE = 3.0, 0.3


@dataclass(frozen=True)
class Tolerance:
    """The standard error to stop at, which is the larger of rtol |value| and `atol`.

    Attributes
    ----------
    is_asked
        Whether the user gave one of the two.
    budget
        The user's limit on the evaluations of each function, if any.
    """

    rtol: float
    atol: float
    is_asked: bool
    budget: int | None

    @classmethod
    def of(cls, rtol: Any, atol: Any, budget: Any, is_event: bool) -> "Tolerance":
        """Check the user's arguments, and fill in the usual aim."""
        if budget is not None:
            check_count(budget, "max_evaluations")
            budget = int(budget)
        if rtol is None and atol is None:
            return cls(EVENT_RTOL if is_event else INTEGRAL_RTOL, 0.0, False, budget)
        relative, absolute = _checked(rtol, "rtol"), _checked(atol, "atol")
        if relative >= 1 or (relative < FINEST_RTOL and not absolute):
            raise ValueError(
                f"rtol must lie between {FINEST_RTOL:g} and 1, or be 0 beside a "
                f"positive atol. These are rtol={rtol} and atol={atol}. For a standard "
                "error of 1%, pass rtol=0.01."
            )
        return cls(relative, absolute, True, budget)

    @property
    def spends_budget(self) -> bool:
        """Whether the run goes on to its limit, however precise it is by then."""
        return self.budget is not None and not self.is_asked

    def limit(self, columns: int) -> int:
        """Return the most evaluations, for so many numbers at each point."""
        most = min(MOST_EVALUATIONS, MOST_NUMBERS // columns)
        if self.budget is None:
            return min(LIMIT_FOR_TOLERANCE if self.is_asked else USUAL_LIMIT, most)
        if self.budget > most:
            raise ValueError(
                f"max_evaluations={self.budget:,} is too many: all the points and "
                f"values are held in memory, and at most {most:,} fit. Lower it."
            )
        return self.budget

    def shortfall(self, value: Array, stderr: Array, log_unit: Array) -> Array:
        """Return each error over the wanted one, for estimates in these units."""
        absolute = np.exp(np.log(self.atol) - log_unit)
        return stderr / (np.maximum(self.rtol * np.abs(value), absolute) + TINY)

    def has_cancelled(self, value: Array, stderr: Array) -> Array:
        """Return whether each integral is as good as zero, in units of that of |h|."""
        is_small = stderr <= CANCELLED_SHARE * self.rtol * (self.atol == 0)
        return np.asarray(is_small & (np.abs(value) < CANCELLED_ERRORS * stderr))


def _checked(tolerance: Any, name: str) -> float:
    if tolerance is None:
        return 0.0
    if isinstance(tolerance, bool) or not isinstance(tolerance, Real):
        raise TypeError(f"{name} must be a number or None, not {tolerance!r:.80}.")
    if not 0 <= float(tolerance) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, and is {tolerance}.")
    return float(tolerance)

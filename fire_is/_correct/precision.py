"""The precision that an answer has reached, beside the one that was asked for."""

from numbers import Real
from typing import Any

import numpy as np

from fire_is._adapt.budget import USUAL_ERROR
from fire_is._adapt.hamiltonian.schedule import WANTED_SIZES
from fire_is._inputs import Draws
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._results.estimators import Estimators
from fire_is._results.sample import COLUMNS_AT_ONCE, SOBOL_STEPS
from fire_is._sampler.protocol import SamplerState
from fire_is._trust.checks import CHECKS
from fire_is._trust.error_model import SAMPLING
from fire_is._trust.remedies import remedies_for
from fire_is._trust.solution import HAMILTONIAN, Solution
from fire_is._trust.verdict import failed_checks

TAIL_LEVELS = np.array([0.05, 0.95])
# Independent draws of a normal give those quantiles 2.1 times the error of the mean.
TAIL_ALLOWANCE = 2.0
# Each quantile needs a sort, so only the parameters with the vaguest means get them.
MOST_SORTED = 40
FINEST_PRECISION = 1e-12  # No sum of weights is more exact.


def checked_precision(precision: Any) -> float | None:
    """Return the user's `precision`, or raise if it is no error that could be met."""
    if precision is None:
        return None
    if isinstance(precision, bool) or not isinstance(precision, Real):
        raise TypeError(f"precision must be a number or None, not {precision!r:.80}.")
    if not FINEST_PRECISION <= float(precision) < 1:
        raise ValueError(
            f"precision must lie between {FINEST_PRECISION:g} and 1, and is "
            f"{precision}. It is the standard error to stop at, in the target's "
            "standard deviations: 0.05 is coarse, and 0.002 is fine."
        )
    return float(precision)


def shortfall_of(
    state: SamplerState,
    solution: Solution,
    points: Draws,
    bounds: Array,
    is_rough: bool = False,
) -> float:
    """Return the factor by which the error of a finished run has yet to fall.

    The errors of a run that fails a check mean little, and it may fail for want of
    points alone. So it goes as far as it would without a precision: to the user's
    limit, or else to the usual error. If the precision `is_rough`, only the sampling
    errors of the means count.
    """
    assert state.budget.precision
    found = solution.findings
    if failed_checks(CHECKS, found, **remedies_for(found.route, state.spent, False)):
        if is_rough and found.route == HAMILTONIAN:
            # No number of moves would weigh another mode.
            return (
                0.0 if found.unsettled_modes else state.error * WANTED_SIZES[1] ** 0.5
            )
        return np.inf if state.budget.given else state.error / USUAL_ERROR
    return (
        errors_in_sd(Estimators.of(solution), points, bounds, is_rough).max()
        / state.budget.precision
    )


def with_precision_noted(
    solution: Solution, points: Draws, bounds: Array, precision: float
) -> Solution:
    """Record the precision of the vaguest parameter, for the table of checks."""
    errors = errors_in_sd(Estimators.of(solution), points, bounds)
    return solution.noting(
        repr(points.names[errors.argmax()]),
        reached_precision=errors.max(),
        asked_precision=precision,
    )


@np.errstate(all="ignore")  # Far points of no weight may overflow.
def errors_in_sd(
    estimators: Estimators, points: Draws, bounds: Array, is_rough: bool = False
) -> Array:
    """Return the (d,) precision of each parameter, as `correct` defines it."""
    x, weights = points.values, estimators.weights
    errors, sd = np.zeros((2, x.shape[1]))
    for block in row_blocks(x.shape[1], COLUMNS_AT_ONCE):
        means, of_means = estimators.means(x[:, block])
        errors[block] = of_means.parts[SAMPLING] if is_rough else of_means.stderr
        gaps = np.sqrt(weights[:, None]) * (x[:, block] - means)
        sd[block] = np.linalg.norm(gaps, axis=0) + TINY
    for at in np.argsort(-errors / sd)[: 0 if is_rough else MOST_SORTED]:
        _, of_tails = estimators.quantiles(
            x[:, [at]], TAIL_LEVELS, SOBOL_STEPS, bounds[[at]]
        )
        errors[at] = max(errors[at], of_tails.stderr.max() / TAIL_ALLOWANCE)
    return errors / sd

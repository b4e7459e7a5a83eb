"""Limits on the size of what the solvers take."""

from typing import Any

import numpy as np

# This holds where p is unknown. Beyond it, the features hold too few moments.
MOST_PARAMETERS = 200
# This is for `correct`, whose points then take about a gigabyte.
MOST_WITH_GRADIENT = 5000
MOST_EXTRA_EVALUATIONS = 20_000_000  # All are held in memory.


def check_estimable(n: int, d: int) -> None:
    """Raise if `reweight` cannot estimate weights for so many parameters."""
    if d > MOST_PARAMETERS:
        raise ValueError(
            f"There are {d:,} parameters, and weights can be estimated for at most "
            f"{MOST_PARAMETERS}. Pass log_proposal or log_factor, which have no such "
            "limit; or give fire_is.correct a model or a gradient."
            f"{transpose_hint(n, d)}"
        )


def check_fittable(d: int, remedy: str = "") -> None:
    """Raise if no density can be fitted to so many parameters."""
    if d > MOST_PARAMETERS:
        raise ValueError(
            f"There are {d:,} parameters, and a fitted density serves at most "
            f"{MOST_PARAMETERS}. Keep those that matter, with as_draws(draws, "
            f"params=...).{remedy}"
        )


def check_dimension(d: int, has_gradient: bool, hint: str = "") -> None:
    """Raise if `correct` cannot take so many parameters."""
    if d > (MOST_WITH_GRADIENT if has_gradient else MOST_PARAMETERS):
        raise ValueError(
            f"There are {d:,} parameters, and correct takes at most {MOST_PARAMETERS}, "
            f"or {MOST_WITH_GRADIENT:,} with gradient= or a model. fire_is.reweight "
            f"has no such limit, given log_proposal or log_factor.{hint}"
        )


def check_count(evaluations: Any, name: str) -> None:
    is_number = isinstance(evaluations, int | float | np.number)
    if isinstance(evaluations, bool) or not is_number:
        raise TypeError(f"{name} must be a whole number or None, not {evaluations!r}.")
    if not 0 <= evaluations <= MOST_EXTRA_EVALUATIONS or float(evaluations) % 1:
        raise ValueError(
            f"{name} must be a whole number from 0 to {MOST_EXTRA_EVALUATIONS:,}, not "
            f"{evaluations}."
        )


def transpose_hint(n: int, d: int) -> str:
    return " If rows and columns are swapped, transpose the array." if d > n else ""

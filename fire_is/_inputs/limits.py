"""Limits on the size of what the solvers take."""

from typing import Any

import numpy as np

# With a few parameters, so many take tens of gigabytes of working arrays.
MOST_DRAWS = 100_000_000
# This holds where p is unknown. Beyond it, the features hold too few moments.
MOST_PARAMETERS = 200
# This is for `correct`, whose points then take about a gigabyte.
MOST_WITH_GRADIENT = 5000
MOST_EXTRA_EVALUATIONS = 20_000_000  # All are held in memory.


def check_size(n: int, d: int, density_known: bool) -> None:
    if n > MOST_DRAWS:
        raise ValueError(
            f"There are {n:,} draws, and the limit is {MOST_DRAWS:,}. Thin them: "
            "as_draws(draws, thin=)."
        )
    if d > MOST_PARAMETERS and not density_known:
        raise ValueError(
            f"There are {d:,} parameters, and weights can be estimated for at most "
            f"{MOST_PARAMETERS}. Pass log_proposal or log_factor, which have no such "
            f"limit.{transpose_hint(n, d)}"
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

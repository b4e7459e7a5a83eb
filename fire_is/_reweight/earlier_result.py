"""The errors that a result brings along when it is used as the draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.notices import warn
from fire_is._numerics.arrays import TINY
from fire_is._results.sample import WeightedSample
from fire_is._trust.solution import Solution


def with_earlier_errors(solution: Solution, given: Any, draws: Draws) -> Solution:
    """Add the errors of what the user passed as draws, if `given` is itself a result.

    The `solution` weights the `draws` by an exact factor, and an error model holds
    under any such factor. The evidence is now a ratio, in which the errors of the old
    one cancel.
    """
    if not isinstance(given, WeightedSample):
        if draws.provenance.get("has_fit_error"):
            warn(
                "These draws are the points of a surrogate, whose own uncertainty they "
                "no longer hold, so the errors are too small. Pass the result itself."
            )
        return solution
    old = given._estimators.errors
    factors = solution.weights / (given.weights + TINY)
    terms = (
        replace(
            t, log_mass=np.zeros(len(t.log_mass)), changes=t.changes * factors[t.rows]
        )
        for t in old.terms
    )
    errors = replace(
        old,
        base_weights=given.weights,
        terms=(*terms, *solution.errors.terms),
        inflation=max(old.inflation, solution.errors.inflation),
    )
    return replace(solution, errors=errors)

"""Mass that lies too close to a bound for floating point to hold it."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._trust.solution import Solution

# Mass is counted within so many floating-point numbers of a bound. If that matters, the
# density is nearly a pole there, and about as much again lies past the last number.
LAST_NUMBERS = 2**10
# A bounded density has a sixteenth as much there as in 16 times the distance, and one
# that is piled on its bound has over a quarter.
WIDER, PILED_SHARE = 16, 0.25
# Numbers are far closer together near 0, but a flow works in units of the parameter's
# scale, which may far exceed its spread. So its points may stop as far as this share of
# that spread from the bound.
ROUNDING_OF_A_FLOW = 1e-12
# Points also stop by chance, but then no more than about so many are near the last.
POINTS_BY_CHANCE = 10
# A point that a flow rounds onto its bound gets under this share of the largest weight,
# and so measures nothing there.
NO_WEIGHT = 1e-30


def with_mass_at_bounds(
    solution: Solution, x: Array, bounds: Array, names: tuple[str, ...]
) -> Solution:
    """Add the largest share of the weight on (n, d) points that is piled on a bound."""
    if solution.findings.route == "surrogate":
        # Its points follow a fit, whose poles need not be the target's.
        return solution
    weights, most, where = solution.weights, 0.0, ""
    for column, side in zip(*np.nonzero(np.isfinite(bounds)), strict=True):
        bound = bounds[column, side]
        distances = np.abs(x[:, column] - bound)
        spacing, least = abs(np.spacing(bound)), 0.0
        nearest = distances[weights > NO_WEIGHT * weights.max()].min()
        if spacing < nearest < ROUNDING_OF_A_FLOW * (weights @ distances):
            spacing, least = nearest, POINTS_BY_CHANCE * (weights @ weights)
        share, wider = (
            float(weights @ (distances < reach * LAST_NUMBERS * spacing))
            for reach in (1, WIDER)
        )
        if share > max(most, least, PILED_SHARE * wider):
            most, where = share, f"{bound:g} of {names[column]!r}"
    return solution.noting(where, mass_at_bound=most)

"""What the loop found out about the target, for the table of checks."""

import numpy as np

from fire_is._adapt.exploration import has_no_end
from fire_is._adapt.state import State
from fire_is._numerics.weights import normalised
from fire_is._trust.error_terms import target_noise
from fire_is._trust.solution import Solution
from fire_is._trust.undefined import undefined_beside_mass

FAR_OUT = 1e4  # of the flows' scales; Cauchy's tails have 0.0001 of their mass beyond


@np.errstate(all="ignore")
def with_loop_findings(
    solution: Solution, state: State, names: tuple[str, ...]
) -> Solution:
    solution = solution.with_terms(
        target_noise(state.pool.values.log_target, state.noise)
    )
    if not len(state.pool.drawn):
        return solution
    far_out, column = _mass_far_out(state)
    undefined, point = undefined_beside_mass(state.pool)
    return (
        solution.noting(noise=state.noise)
        .noting(f" in {names[column]!r}", mass_far_out=far_out)
        .noting(point, undefined_points=undefined)
    )


def _mass_far_out(state: State) -> tuple[float, int]:
    """Its share, and the parameter that has spread the most beyond the draws."""
    values = state.pool.values
    weights = normalised(values.log_weights)
    start = state.start.modes[0].fit.flow.outer
    distances = np.abs(np.nan_to_num(start.forward(values.x.T)[0]))
    column = int((np.log1p(distances) @ weights).argmax())
    if has_no_end(state.pool):
        return 1.0, column
    marginals = [mode.fit.flow.outer for mode in state.density.modes]
    near = np.any([own.covers(values.x.T, FAR_OUT) for own in marginals], axis=0)
    return float(weights @ ~near), column

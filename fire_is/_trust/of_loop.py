"""What the loop found out about the target, for the table of checks."""

import numpy as np

from fire_is._adapt.flows.exploration import has_no_end
from fire_is._adapt.flows.state import FlowState
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import normalised
from fire_is._trust.error_model import TARGET_NOISE, ErrorTerm
from fire_is._trust.error_terms import rounding_noise, target_noise
from fire_is._trust.solution import Solution
from fire_is._trust.undefined import undefined_beside_mass

FAINTEST_NOISE = 1e-3  # nats; its square is below the error of any answer
FAR_OUT = 1e4  # of the flows' scales; Cauchy's tails have 0.0001 of their mass beyond


@np.errstate(all="ignore")
def with_loop_findings(
    solution: Solution, state: FlowState, x: Array, names: tuple[str, ...]
) -> Solution:
    """`x` holds the (n, d) points that the solution's weights belong to."""
    solution = _with_noise(solution, state, x)
    swapped = name_list(names[at] for at in state.label_switching.columns)
    solution = solution.noting(swapped, label_orders=state.label_switching.orders)
    if not len(state.pool.drawn):
        return solution
    far_out, column = _mass_far_out(state)
    undefined, point = undefined_beside_mass(state.pool)
    solution = solution.noting(f" in {names[column]!r}", mass_far_out=far_out)
    return solution.noting(point, undefined_points=undefined)


def _with_noise(solution: Solution, state: FlowState, x: Array) -> Solution:
    values = state.pool.values
    weights = normalised(values.log_weights)
    rounding, shift = rounding_noise(values.log_target, values.x, weights)
    noise = float(np.fmax(state.noise, rounding))
    if shift:
        solution = solution.with_terms(ErrorTerm(TARGET_NOISE, np.array([shift])))
    if noise > FAINTEST_NOISE:
        log_density = state.density.log_density(x)
        solution = solution.with_terms(
            target_noise(noise, log_density, solution.weights)
        )
    cause = ", through rounding" if noise == rounding else ", or is zero at random"
    return solution.noting(cause, noise=noise)


def _mass_far_out(state: FlowState) -> tuple[float, int]:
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

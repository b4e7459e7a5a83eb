"""What adaptive importance sampling found out about the target, for the checks."""

import numpy as np
from scipy.spatial import KDTree

from fire_is._adapt.flows.exploration import has_no_end
from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.flows.state import FlowState
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.lattice import rounding_step
from fire_is._numerics.weights import normalised, weighted_quantiles
from fire_is._numerics.whitening import Whitening
from fire_is._target.batches import describe_point
from fire_is._target.old_range import NEGLIGIBLE_MASS
from fire_is._trust.error_model import TARGET_NOISE, ErrorTerm
from fire_is._trust.error_terms import target_noise
from fire_is._trust.solution import Solution

FAINTEST_NOISE = 1e-3  # The square of so many nats is below the error of any answer.
SAMPLED_VALUES = 4096  # So many crowd any grid of rounding that matters.
FEWEST_STEPS = 4  # Fewer distinct steps are those of a target that is flat in pieces.
COARSEST_ROUNDING = 1.0  # Steps of more nats are the target's own.
SHORT_NUMBERS = 2.0**20  # Single precision rounds no smaller number to a quarter.
WEIGHTLESS_DEPTH = 50.0  # Values so many nats below the highest are left out.
FAR_OUT = 1e4  # Cauchy's tails have 0.0001 of their mass beyond so many scales.
MOST_EXAMINED = 2048  # Finding the neighbours of more is slow in many dimensions.


@np.errstate(all="ignore")
def with_flow_findings(
    solution: Solution, state: FlowState, x: Array, names: tuple[str, ...]
) -> Solution:
    """Add whether the target is noisy, improper, undefined or has label switching.

    `x` holds the (n, d) points that the solution's weights belong to.
    """
    solution = _with_noise(solution, state, x)
    swapped = name_list(names[at] for at in state.label_switching.columns)
    solution = solution.noting(swapped, label_orders=state.label_switching.orders)
    if not len(state.pool.drawn):
        return solution
    far_out, column = _mass_far_out(state)
    undefined, point = _undefined_beside_mass(state.pool)
    solution = solution.noting(f" in {names[column]!r}", mass_far_out=far_out)
    return solution.noting(point, undefined_points=undefined)


def _with_noise(solution: Solution, state: FlowState, x: Array) -> Solution:
    """Add the larger of the measured noise and the rounding, and count it as error."""
    values = state.pool.values
    weights = normalised(values.log_weights)
    rounding, shift = _rounding_noise(values.log_target, values.x, weights)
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


def _rounding_noise(log_target: Array, x: Array, weights: Array) -> tuple[float, float]:
    """Estimate the rounding in the target's values at weighted (n, d) points.

    Return the nats by which it scatters them, and by which it shifts them all alike.
    """
    values = log_target[log_target >= log_target.max() - WEIGHTLESS_DEPTH]
    values = values[:: len(values) // SAMPLED_VALUES + 1]
    step = rounding_step(values, FEWEST_STEPS)
    scatter = step * (step <= COARSEST_ROUNDING) / np.sqrt(12)
    fits_single = np.abs(values).max() < np.finfo(np.float32).max
    # Values of a few digits, as of a flat target, would pass for single precision.
    is_short = np.abs(values).max() < SHORT_NUMBERS and not (values * 4 % 1).any()
    if is_short or not fits_single or (values.astype(np.float32) != values).any():
        return scatter, 0.0
    # In single precision the constant terms were rounded too, and so was the point.
    shift = float(np.spacing(np.float32(np.median(np.abs(values))))) / np.sqrt(12)
    mean = weights @ x
    sd = np.sqrt(weights @ (x - mean) ** 2 + TINY)
    steps = np.abs(mean) * np.finfo(np.float32).eps / sd
    return max(scatter, shift, float(np.linalg.norm(steps)) / np.sqrt(12)), shift


def _mass_far_out(state: FlowState) -> tuple[float, int]:
    """Return the share of the weight that lies as far out as an improper target's.

    Also return the parameter that has spread the most beyond the draws, if any does.
    """
    values = state.pool.values
    weights = normalised(values.log_weights)
    marginals = [mode.fit.flow.outer for mode in state.density.modes]
    columns = np.ascontiguousarray(values.x.T)
    near = np.any([own.covers(columns, FAR_OUT) for own in marginals], axis=0)
    share = 1.0 if has_no_end(state.pool) else float(weights @ ~near)
    if not share:
        return share, 0
    start = state.start.modes[0].fit.flow.outer
    distances = np.abs(np.nan_to_num(start.forward(columns)[0]))
    return share, int((np.log1p(distances) @ weights).argmax())


def _undefined_beside_mass(pool: Pool) -> tuple[int, str]:
    """Count the new points at which the target gave NaN, and describe the worst.

    Far in the tails a NaN is an overflow. So the count is 0 unless one of the points
    lies beside the target's mass, where it may hide some.
    """
    undefined = pool.drawn.x[np.isnan(pool.returns.values)]
    if not len(undefined):
        return 0, ""
    values = pool.values
    weights = normalised(values.log_weights)
    whitened = Whitening.of(values.x, weights)
    z = whitened(values.x)
    reach = weighted_quantiles(
        np.linalg.norm(z, axis=1), weights, np.array(1 - NEGLIGIBLE_MASS)
    )
    radii = np.linalg.norm(whitened(undefined), axis=1)
    suspects = undefined[np.argsort(radii)[: min((radii < reach).sum(), MOST_EXAMINED)]]
    if not len(suspects):
        return 0, ""
    # That ellipsoid has empty places too: between modes, or inside a curve.
    is_defined = np.r_[np.ones(len(pool.given), bool), ~np.isnan(pool.returns.values)]
    nearest = KDTree(z[is_defined]).query(whitened(suspects))[1]
    beside = values.log_target[is_defined][nearest]
    floor = weighted_quantiles(values.log_target, weights, np.array(NEGLIGIBLE_MASS))
    if not beside.max() > floor:
        return 0, ""
    return len(undefined), describe_point(suspects[beside.argmax()], None)

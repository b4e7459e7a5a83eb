"""The route for draws of known density: Pareto-smoothed importance sampling, with a look beyond the draws."""

from dataclasses import replace

import numpy as np

from fire_is._engine.checks import beyond_reach, held_out_residual, nearest_draws, rise_at_edge
from fire_is._engine.envelope import Points, fit_envelope, rough_weights
from fire_is._engine.error_model import ErrorModel
from fire_is._engine.probes import FEWEST_PROBES, LogTarget, probe_target
from fire_is._engine.rows import Rows
from fire_is._engine.solution import HIGHEST_MISFIT, Solution, describe_weights
from fire_is._engine.surrogate import measure_gaps, stand_in
from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.psis import smooth_tail
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import kish_size, normalised


def solve_known(rows: Rows, log_ratios: Array, earlier_weights: Array | None) -> Solution:
    """`log_ratios` holds log q/p at every draw."""
    base = rows.to_draws(rows.mass)
    with np.errstate(divide="ignore"):
        log_base = np.log(base)
    # Multiplicities stand for repeats, so they stay outside the smoothing; earlier importance weights go inside.
    inside = 0.0 if earlier_weights is None or (earlier_weights % 1 == 0).all() else log_base
    efficiency = float(np.median(rows.effective_sizes(rows.mass))) / kish_size(base)
    used = base > 0
    smoothed, pareto_k = smooth_tail((log_ratios + inside)[used], efficiency if efficiency < 0.5 else 1.0)
    log_weights = np.full(len(base), -np.inf)
    log_weights[used] = smoothed + (log_base[used] if np.ndim(inside) == 0 else 0.0)
    weights = normalised(log_weights)
    by_row = rows.from_draws(weights)
    errors = ErrorModel(rows.cell_of_draws(), rows.grid, base)
    return Solution(weights, float(log_sum_exp(log_weights)), errors, describe_weights("known", rows, by_row, pareto_k))


@one_blas_thread()
def look_beyond(
    solution: Solution,
    x: Array,
    rows: Rows,
    log_q: Array,
    log_p: Array | None,
    log_target: LogTarget | None,
    bounds: Array,
    budget: int,
    rng: np.random.Generator,
) -> Solution:
    """Add what the ratios cannot show: mass that the draws missed, and draws that do not follow p.

    `log_q` and `log_p` are at the distinct rows; `log_p` is None if it is sure to be a whole density.
    """
    top = log_q.max()
    envelope, points, kept = fit_envelope(rows, log_q - top, bounds, rng)
    kept_points, mass = points[kept], rows.mass[kept]
    if log_p is not None and _lacks_a_factor(log_p[kept], kept_points):
        return solution
    probes = None
    if log_target is not None and budget >= 8 * FEWEST_PROBES:
        probes = probe_target(lambda new: log_target(new) - top, envelope, kept_points, mass, budget, rng)
    findings = solution.findings
    if probes is None:
        surrogate = stand_in(envelope, rows.select(kept), kept_points, rng)
        log_ratios = kept_points.log_target - surrogate.at_rows(kept_points)[0]
        # The answer does not rest on the surrogate. One that fits badly, as when parameters are left out, says nothing.
        if measure_gaps(log_ratios, rough_weights(kept_points, mass)).misfit > HIGHEST_MISFIT:
            return solution
        findings = replace(findings, rise_at_edge=rise_at_edge(envelope, kept_points))
        points = points.with_target(surrogate.log_density(points))
    outside, outside_weights = beyond_reach(points, probes or surrogate.reference, rng)
    findings = replace(findings, probed=probes is not None, mass_beyond_reach=float(outside_weights.sum()))
    if probes is not None:
        errors = replace(solution.errors, log_mass_errors=probes.log_mass_errors)
        residual = held_out_residual(x, solution.weights, errors, probes, rng)
        findings = replace(findings, residual=residual.size, residual_score=residual.score)
    nearest = nearest_draws(kept_points, outside)
    # As much as one draw's share can always lie unseen.
    missed_rows = np.append(rows.first[kept][nearest], solution.weights.argmax())
    missed_weights = np.append(outside_weights, 1 / len(rows.x))
    errors = replace(solution.errors, missed_rows=missed_rows, missed_weights=missed_weights)
    return replace(solution, errors=errors, findings=findings)


def _lacks_a_factor(log_p: Array, points: Points) -> bool:
    """Whether p is far flatter than the draws, as when a likelihood shared with q is left out of both.

    The ratios are then right, but q alone is not the target, and probing it would say nothing.
    """
    fitted = points.log_envelope + points.log_jacobian
    bulk = fitted >= np.quantile(fitted, 0.002)
    fitted, log_p = fitted[bulk] - fitted[bulk].mean(), log_p[bulk] - log_p[bulk].mean()
    return bool(log_p @ fitted < 0.7 * fitted @ fitted and np.std(log_p - fitted) > 0.5 * np.sqrt(points.x.shape[1]))

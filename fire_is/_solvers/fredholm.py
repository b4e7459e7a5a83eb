"""The routes for draws of unknown density."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.psis import smooth_tail
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import kish_size, normalised, weighted_quantiles
from fire_is._solvers.calibrate import Calibration, calibrate
from fire_is._solvers.checks import beyond_reach, held_out_residual, rise_at_edge
from fire_is._solvers.envelope import Envelope, Points, fit_envelope, rough_weights
from fire_is._solvers.probes import FEWEST_PROBES, LogTarget, probe_target
from fire_is._solvers.reference import Reference
from fire_is._solvers.rows import Rows
from fire_is._solvers.solution import HIGHEST_RISE_AT_EDGE, MOST_MASS_BEYOND_REACH, Solution, describe_weights
from fire_is._solvers.surrogate import stand_in

SHORTFALL = 1.5  # nats
DISAGREEMENT = 3.5  # standard errors


def default_budget(draw_count: int) -> int:
    """Two evaluations a draw, levelling off where quasi-random points are already far more accurate than the draws."""
    return min(2 * draw_count, max(2**15 + 2048, draw_count // 8))


@one_blas_thread()
def solve_fredholm(
    rows: Rows,
    log_q: Array,
    log_target: LogTarget | None,
    bounds: Array,
    budget: int,
    rng: np.random.Generator,
) -> Solution:
    """`log_q` holds the target at the distinct `rows` of the draws."""
    top = log_q.max()
    envelope, points, kept = fit_envelope(rows, log_q - top, bounds, rng)
    # A stream of their own, so that spending probes changes nothing else by chance.
    probing, rng = rng.spawn(2)
    probes = None
    if log_target is not None and budget >= FEWEST_PROBES:
        probes = probe_target(
            lambda new: log_target(new) - top, envelope, points[kept], rows.mass[kept], budget, probing
        )

    def from_probes(reference: Reference) -> Solution:
        return _from_probes(rows.select(kept), points if kept.all() else points[kept], envelope, reference, rng)

    if probes is not None and budget >= default_budget(len(rows.of_draw)):
        solution = from_probes(probes)
    else:
        solution, log_surrogate = _from_values(rows, points, kept, envelope, rng)
        if probes is not None:
            solution = _reconcile(solution, from_probes(probes), probes, log_surrogate(probes.points))
    return replace(solution, log_evidence=solution.log_evidence + top)


def _from_probes(
    rows: Rows, points: Points, envelope: Envelope, reference: Reference, rng: np.random.Generator
) -> Solution:
    calibration = calibrate(rows, points, 0.0, reference, envelope.mixture, rng)
    solution = _examine("probes", rows, points, calibration, 0.0, reference, rng)
    findings = replace(solution.findings, probed=True, effective_probes=kish_size(reference.weights))
    return replace(solution, findings=findings)


def _from_values(
    rows: Rows, points: Points, kept: Array, envelope: Envelope, rng: np.random.Generator
) -> tuple[Solution, Callable[[Points], Array]]:
    # The surrogate is smooth, so it spills onto nearby rows where the target is zero. They must take that share.
    near = kept | (points.log_envelope > points.log_envelope[kept].min())
    rows, points = rows.select(near), points[near]
    surrogate = stand_in(envelope, rows, points, rng)
    own, mixed = surrogate.at_rows(points)
    # Fine detail of q that the surrogate lacks may be in the draws' density too, as for a chain, or not, as for a
    # proposal. Nothing can tell which, so half is assumed, and the difference that it makes counts as error.
    detail = _fine_detail(points, own, rough_weights(points, rows.mass))
    offset = own - mixed - detail / 2
    calibration = calibrate(rows, points.with_target(mixed), offset, surrogate.reference, envelope.mixture, rng)
    log_ratio = _tamed(points.log_target - own, calibration.weights, rough_weights(points, rows.mass))
    solution = _examine("values", rows, points.with_target(mixed), calibration, log_ratio, surrogate.reference, rng)
    findings = replace(solution.findings, rise_at_edge=rise_at_edge(envelope, points))
    unknown = calibration.weights @ (detail - calibration.weights @ detail) ** 2 / 2
    errors = solution.errors.with_source(unknown, np.zeros(calibration.basis.size))
    return replace(solution, errors=errors, findings=findings), surrogate.log_density


def _fine_detail(points: Points, log_surrogate: Array, rough: Array) -> Array:
    """log q/r about its median, fading to 0 where it is large."""
    gaps = points.log_target - log_surrogate
    gaps = np.clip(gaps - weighted_quantiles(gaps, rough, np.array(0.5)), -10, 10)
    return gaps * np.exp(-(gaps**2) / 2)


def _tamed(log_ratio: Array, calibrated: Array, rough: Array) -> Array:
    """Where the surrogate falls well short of q, in the far tails, a draw is lifted to its rough weight at most."""
    typical = weighted_quantiles(log_ratio, rough, np.array(0.5))
    ceiling = np.maximum(SHORTFALL, np.log(rough + 1e-300) - np.log(calibrated + 1e-300))
    return np.minimum(log_ratio, typical + ceiling)


def _examine(
    route: str,
    rows: Rows,
    points: Points,
    calibration: Calibration,
    log_ratio: Array | float,
    reference: Reference,
    rng: np.random.Generator,
) -> Solution:
    """Check the calibration against its reference, and carry it to the target by the exact `log_ratio` of the two."""
    errors = calibration.errors
    residual = held_out_residual(rows.x, calibration.weights, errors, reference, rng)
    outside, outside_weights = beyond_reach(points, reference, rng)
    if route == "values" and len(outside):
        # Out there the surrogate is a guess, which may be wholly wrong.
        errors = errors.with_source(outside_weights.sum(), calibration.features(outside) @ outside_weights)
    log_weights = np.log(calibration.weights + 1e-300) + log_ratio
    weights = normalised(log_weights)
    findings = replace(
        describe_weights(route, rows, weights, smooth_tail(log_weights - np.log(rows.mass))[1]),
        residual=residual.size,
        residual_score=residual.score,
        mass_beyond_reach=float(outside_weights.sum()),
    )
    log_evidence = float(log_sum_exp(log_weights) + reference.log_mass)
    errors = replace(errors.for_draws(rows), inflation=max(1.0, residual.score / 1.3))
    return Solution(rows.to_draws(weights), log_evidence, errors, findings)


def _reconcile(by_values: Solution, by_probes: Solution, probes: Reference, log_surrogate: Array) -> Solution:
    """With few probes the surrogate is the more precise, so it stands unless they contradict it or do better."""
    ratios = np.exp(probes.points.log_target - by_values.log_evidence - probes.log_sampler).clip(max=1e100)
    gaps = ratios - np.exp(log_surrogate - probes.log_sampler)
    errors = [solution.errors.of_log_evidence(solution.weights)[0] for solution in (by_values, by_probes)]
    contradicted = abs(gaps.mean()) > DISAGREEMENT * np.sqrt(gaps.var() / len(gaps) + errors[0] ** 2)
    guessed, seen = by_values.findings.mass_beyond_reach, by_probes.findings.mass_beyond_reach
    noise = 3 / by_probes.findings.effective_probes
    doubted = guessed > MOST_MASS_BEYOND_REACH > seen or by_values.findings.rise_at_edge > HIGHEST_RISE_AT_EDGE
    if contradicted or doubted or errors[1] < errors[0] / 2:
        return by_probes
    if seen > MOST_MASS_BEYOND_REACH + min(noise, 0.1):
        return replace(by_values, findings=replace(by_values.findings, probed=True, mass_beyond_reach=seen))
    return by_values

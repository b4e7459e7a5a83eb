"""From evaluated points to weights and their errors, by the engine's Fredholm solve.

The points' known weights r/p are tilted until they give the control density r's own mean of every feature, and the
exact ratio q/r then carries them to the target. Of the sampling noise, little but that of q/r is left.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fire_is._correct.control import Control
from fire_is._correct.sample import REPLICATES, Sample
from fire_is._engine.calibrate import Calibration, calibrate
from fire_is._engine.error_model import ErrorModel
from fire_is._engine.examine import examine
from fire_is._engine.rows import Rows
from fire_is._engine.solution import Solution, describe_weights
from fire_is._numerics.arrays import Array
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.psis import smooth_tail
from fire_is._numerics.weights import kish_size, normalised

NEGLIGIBLE = 25.0  # nats below the heaviest point
FEWEST_TO_CALIBRATE = 5  # effective points for each parameter


class Weighted(NamedTuple):
    kept: Array  # the points of the sample that the solution's weights belong to
    solution: Solution
    calibration: Calibration | None  # None if the weights are plain importance weights


def weigh_sample(sample: Sample, control: Control, route: str, rng: np.random.Generator) -> Weighted:
    log_r = control.density.log_density(sample.x)
    log_held, log_weights = log_r - sample.log_sampler, sample.log_weights
    held, weights = normalised(log_held), normalised(log_weights)
    pareto_k = smooth_tail(log_weights)[1]
    # A control that is farther from the target than zero is would only add noise.
    helps = np.sum((weights - held) ** 2) < weights @ weights
    if not helps or kish_size(held) < FEWEST_TO_CALIBRATE * (sample.x.shape[1] + 2):
        rows, kept = _rows(sample, weights > np.exp(-NEGLIGIBLE) * weights.max(), np.zeros(len(sample)))
        weights = normalised(log_weights[kept])
        errors = ErrorModel(rows.cell, rows.grid, rows.mass)
        findings = describe_weights(route, rows, weights, pareto_k)
        return Weighted(kept, Solution(weights, float(log_sum_exp(log_weights)), errors, findings), None)

    matters = np.maximum(held / held.max(), weights / weights.max()) > np.exp(-NEGLIGIBLE)
    log_held = np.maximum(log_held, log_held.max() - 2 * NEGLIGIBLE)
    rows, kept = _rows(sample, matters, log_held)
    points = control.locate(rows.x, log_r[kept])
    calibration = calibrate(rows, points, 0.0, control.reference, control.mixture, rng, resolves_tails=True)
    solution = examine(route, rows, points, calibration, (log_weights - log_held)[kept], control.reference, rng)
    trimmed = control.change_to(control.density.known).sum()
    beyond = solution.findings.mass_beyond_reach + max(trimmed / (1 + trimmed), 0)
    findings = replace(solution.findings, pareto_k=pareto_k, mass_beyond_reach=float(beyond))
    return Weighted(kept, replace(solution, findings=findings), calibration)


def _rows(sample: Sample, chosen: Array, log_mass: Array) -> tuple[Rows, Array]:
    """The `chosen` points, with each replicate as a chain of one step; and their places in the sample."""
    kept = np.flatnonzero(chosen)
    kept = kept[np.argsort(sample.replicate[kept], kind="stable")]
    cell, own = sample.replicate[kept].astype(np.int16), np.arange(len(kept))
    return Rows(sample.x[kept], normalised(log_mass[kept]), cell, (1, REPLICATES), own, own, np.ones(len(kept))), kept

"""The answer when evaluations are too few to serve as points: free points of the approximation, and its uncertainty."""

from dataclasses import replace

import numpy as np

from fire_is._correct.approximation import Approximation
from fire_is._correct.control import Control
from fire_is._correct.moves import focused, loss_of_mode
from fire_is._correct.sample import Sample
from fire_is._correct.walls import learn_support
from fire_is._correct.weighting import weigh_sample
from fire_is._engine.solution import Solution
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.flow.fit import LEAST_LEFT, Descent
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.weights import subsample, truncated

FREE_POINTS = 8192
SOURCES = 24  # random draws of each kind of error
POOR_FIT = 0.4
OTHER_WALLS = 6
LARGEST_CHANGE = 3.0  # nats; the linear model of the fit's uncertainty holds no farther


def weigh_surrogate(
    sample: Sample, control: Control, earlier: Approximation, rng: np.random.Generator
) -> tuple[Array, Solution] | None:
    """New points (n, d) and their weights; None if the approximation is too poor to have any."""
    free = Sample(control.density.log_density, sample.bounds, rng)
    free.extend(control.density.known.proposal(exploration=0.01), FREE_POINTS)
    if len(free) == 0:
        return None
    weighted = weigh_sample(free, control, "surrogate", rng)
    calibration, solution, x = weighted.calibration, weighted.solution, free.x[weighted.kept]
    if calibration is None:
        return None

    def effects(points: Array, changes: Array) -> Array:
        """(k, 1 + m) on the log mass and the features' means, of (k, n) signed weights at (n, d) points."""
        located = control.locate(points, control.density.log_density(points))
        blocks = [changes[:, part] @ calibration.features(located[part]).T for part in row_blocks(len(points), 2048)]
        return np.column_stack([changes.sum(axis=1), np.sum(blocks, axis=0)])

    of_fit, held_out = _uncertainty_of_fit(sample, control, x, rng)
    of_fit = np.clip(of_fit, -LARGEST_CHANGE, LARGEST_CHANGE)
    # What the approximation misses at the evaluated points: the sum is a bias, and each term is noise.
    log_held = control.density.log_density(sample.x) - sample.log_sampler
    held, wanted = (truncated(log_weights, 2) for log_weights in (log_held, sample.log_weights))
    terms = (held + wanted) / 2 * np.tanh(held_out / 2) * 2
    terms = np.where(np.abs(terms) > np.abs(wanted - held), terms, wanted - held)
    signs = rng.choice([-1.0, 1.0], (SOURCES, len(terms))) / np.sqrt(SOURCES)

    def effect_of(change: Array) -> Array:
        chosen, chances = subsample(np.abs(change) + 1e-300, 512, rng)
        return effects(control.free_points[chosen], (change[chosen] / chances)[None])

    known = control.density.known
    resamples = rng.integers(len(sample), size=(OTHER_WALLS if known.support else 0, len(sample)))
    others = [replace(known, support=learn_support(known, sample, rows, rng)) for rows in resamples]
    walls = [
        effect_of(control.change_to(replace(control.density, known=other))) / np.sqrt(OTHER_WALLS) for other in others
    ]
    sources = np.vstack(
        [
            effects(x, of_fit * solution.weights / np.sqrt(SOURCES)),
            effects(sample.x, np.vstack([signs * terms, wanted - held])),
            effect_of(control.change_to(known)),
            min(known.misfit / POOR_FIT, 1) * effect_of(control.change_to(replace(control.density, known=earlier))),
            *walls,
        ]
    )
    errors = solution.errors.with_source(sources[:, 0], sources[:, 1:])
    misfit = known.misfit
    # The evidence is fitted at a power below 1, which leaves a gap of second order in the misfit.
    errors = errors.with_source(min(misfit, misfit**2) / 2, np.zeros(calibration.basis.size))
    return x, replace(solution, errors=errors, findings=replace(solution.findings, misfit=misfit))


def _uncertainty_of_fit(sample: Sample, control: Control, x: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """(SOURCES, len(x)) plausible changes of log r; and each sample point's residual, had it not been fitted."""
    known = control.density.known
    by_mode = known.log_by_mode(x)
    changes = np.zeros((SOURCES, len(x)))
    gaps = sample.log_target - known.log_density(sample)
    leverages = np.zeros(len(sample))
    for index, shares in enumerate(np.exp(by_mode - log_sum_exp(by_mode))):
        loss, fit = loss_of_mode(known, index, sample), known.modes[index].fit
        if loss is None:
            changes += shares * rng.standard_normal((SOURCES, 1))
            continue
        loss = focused(loss, fit, rng)
        descent = Descent.at(fit, loss)
        changes += shares * descent.perturbations(x, SOURCES, rng)
        leverages[loss.rows] = np.maximum(leverages[loss.rows], descent.leverages())
    return changes, np.where(np.isfinite(gaps), gaps, 0) / np.maximum(1 - leverages, LEAST_LEFT)

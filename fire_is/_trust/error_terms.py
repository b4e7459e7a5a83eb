"""The error terms that need no fitted density."""

import numpy as np

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.lattice import rounding_step
from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._numerics.weights import weighted_quantiles
from fire_is._trust.error_model import SAMPLING, TARGET_NOISE, UNREACHED, ErrorTerm

LEAST_ALLOWANCE = 0.15  # of a variance, as Student's t has with 15 degrees of freedom
FEW_DRAWS = 20  # independent ones, with which a variance is doubled
OUTERMOST = 6  # rows that stand for what lies beyond them
SAMPLED_VALUES = 4096  # enough to crowd any grid of rounding that matters
FEWEST_STEPS = 4  # fewer are those of a target that is flat in pieces
COARSEST_ROUNDING = 1.0  # nats; wider steps are the target's own
SHORT_NUMBERS = 2.0**20  # single precision rounds no smaller number to a quarter
WEIGHTLESS_DEPTH = 50.0  # nats below the highest value


def allowance(independent_draws: float) -> float:
    """The factor on standard errors for being estimates themselves.

    A sample that lacks its share of the tails gives a wrong answer and a small error at
    once, the more so the fewer its independent draws.
    """
    scarcity = FEW_DRAWS / max(independent_draws, FEW_DRAWS)
    return float(np.sqrt(1 + LEAST_ALLOWANCE + scarcity))


def outermost(scores: Array) -> Array:
    """The indices of the few highest `scores`."""
    count = min(OUTERMOST, len(scores))
    return np.argpartition(-scores, count - 1)[:count]


def unseen_tail(mass: Array, weights: Array, pareto_k: float) -> ErrorTerm:
    """The weight of ratios above the largest that was drawn.

    In a Pareto tail that is the largest weight / (1 − k).
    """
    gains = weights - mass
    rows = outermost(gains)
    unseen = gains.max() / (1 - np.clip(np.nan_to_num(pareto_k), -1, HIGHEST_PARETO_K))
    return ErrorTerm(
        UNREACHED, rows=rows, changes=np.full(len(rows), unseen / len(rows))
    )


def nested_volumes(
    steps: Array, mass: Array, weights: Array, dimension: int
) -> ErrorTerm:
    """The noise in nested sampling's own `mass`, at each row's place in the run.

    Each step's log volume is off by about 1 / (live points), and the errors add up
    (Higson et al., https://doi.org/10.1214/17-BA1075). That tilts weight between the
    core and the outskirts. Estimated weights undo the tilt; known ratios inherit it.
    """

    def spread(shares: Array) -> float:
        return float(np.sqrt(shares @ (steps - shares @ steps) ** 2) + 1)

    order = np.argsort(steps)
    # A Gaussian posterior spans sqrt(d / 2) of log volume, at 1 / live points a step.
    live_points = max(spread(mass) / np.sqrt(dimension / 2), dimension + 1)
    # A step's error moves all the weight that comes after it.
    of_evidence = np.linalg.norm(np.cumsum((weights - mass)[order])) / live_points
    scores = (steps - weights @ steps) / spread(weights)
    of_scores = np.linalg.norm(np.cumsum((weights * scores)[order])) / live_points
    changes = weights * (of_evidence - of_scores * scores)
    return ErrorTerm(SAMPLING, rows=np.arange(len(weights)), changes=changes)


def rounding_noise(log_target: Array, x: Array, weights: Array) -> tuple[float, float]:
    """The nats by which rounding scatters the values at weighted (n, d) points; and by
    which it shifts them all alike.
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
    steps = (
        np.abs(mean)
        * np.finfo(np.float32).eps
        / np.sqrt(weights @ (x - mean) ** 2 + TINY)
    )
    return max(scatter, shift, float(np.linalg.norm(steps)) / np.sqrt(12)), shift


def target_noise(noise: float, log_density: Array, weights: Array) -> ErrorTerm:
    """Noise of variance v in log q raises the mean of q by v/2, at any sample size.

    It counts twice, since a few pairs of values may understate v. It may all lie in the
    outer half of the target, as where a simulation is tuned to the peak.
    """
    median = weighted_quantiles(log_density, weights, np.array(0.5))
    outer = np.flatnonzero(log_density <= median)
    changes = min(noise**2, 1) * weights[outer] / weights[outer].sum()
    return ErrorTerm(TARGET_NOISE, rows=outer, changes=changes)

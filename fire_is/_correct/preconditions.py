"""Checks of the arguments of `correct`, made before any evaluation."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.constants import golden_ratio

from fire_is._adapt.budget import LEAST_CHAIN_BUDGET, least_budget
from fire_is._inputs import Draws
from fire_is._inputs.degeneracy import constant_column, degeneracy
from fire_is._inputs.discrete import discrete_column, few_levels
from fire_is._inputs.limits import (
    check_count,
    check_dimension,
    transpose_hint,
)
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows, collapse
from fire_is._numerics.weights import kish_size
from fire_is._sampler.flow_sampler import suits_flows
from fire_is._target.target import check_callable

MOST_USEFUL_DRAWS = 40_000  # five times what is fitted for 50 parameters
REPEATS = 3  # distinct rows for each value of a column, which no chain shows by chance
FEWEST_STARTS = 16  # distinct draws, which give each parameter's scale to about a fifth
MOST_COORDINATES = 400_000_000  # of all the evaluated points: 3 GB for each copy


def check_target(log_target: Any) -> None:
    """Raise unless the target can be evaluated at new points."""
    if hasattr(log_target, "__len__") and not callable(log_target):
        raise TypeError(
            "correct evaluates the target at new points, so log_target must be a "
            'callable or a model. For its values at the draws, or "stored", use '
            "fire_is.reweight."
        )
    check_callable(log_target, "log_target")


def continuous_rows(draws: Draws, has_gradient: bool) -> Rows:
    """Return the distinct draws to start from, or raise if they cannot be moved."""
    n, d = draws.values.shape
    check_dimension(d, has_gradient, transpose_hint(n, d))
    rows = _enough_rows(draws)
    # Chains need no covariance of the draws, so those may be fewer than the parameters.
    is_for_chains = (
        has_gradient and len(rows.x) > FEWEST_STARTS and not suits_flows(rows)
    )
    if flaw := (constant_column if is_for_chains else degeneracy)(rows.x, draws.names):
        raise ValueError(flaw)
    if column := discrete_column(rows.x, draws.names):
        raise ValueError(
            f"{column}, so it is discrete, and correct can move continuous parameters "
            "only. Use fire_is.reweight with log_proposal or log_factor; or sum that "
            "parameter out of the target and leave it out."
        )
    return replace(rows, x=_smoothed(rows.x))


def _smoothed(x: Array) -> Array:
    """Jitter any column that is rounded, or stuck in each chain, to fill its gaps."""
    rng, x = np.random.default_rng(0), x.copy()
    for column in x.T:
        if 1 < len(levels := few_levels(column)) <= len(column) / REPEATS:
            column += (
                np.ptp(levels) / np.sqrt(len(levels)) / 2 * rng.normal(size=len(x))
            )
    return x


def _enough_rows(draws: Draws) -> Rows:
    """Return the distinct draws, thinned if long, as they are only a start."""
    x = draws.values
    weights = draws.weights
    size = len(x) if weights is None else kish_size(weights / weights.max())
    share = MOST_USEFUL_DRAWS / size
    if share >= 1:
        return collapse(x, weights, draws.chain, draws.step)
    # A fixed stride could fall in step with walkers whose rows alternate, and keep only
    # some of them.
    is_kept_step = np.arange(draws.step.max() + 1) * golden_ratio % 1 < share
    kept = np.flatnonzero(is_kept_step[draws.step])
    step = np.cumsum(is_kept_step)[draws.step[kept]] - 1
    kept_weights = None if weights is None else weights[kept]
    return collapse(x[kept], kept_weights, draws.chain[kept], step)


def checked_budget(max_evaluations: Any, rows: Rows) -> int | None:
    """Return `max_evaluations`, or raise if it is too small or too large."""
    dimension = rows.x.shape[1]
    if max_evaluations is None:
        return None
    check_count(max_evaluations, "max_evaluations")
    least = least_budget(dimension) if suits_flows(rows) else LEAST_CHAIN_BUDGET
    if max_evaluations < least:
        raise ValueError(
            f"max_evaluations={max_evaluations} is too few for {dimension} "
            f"parameter{'s' * (dimension > 1)}: at least {least} are needed. Raise it, "
            "or leave it out to stop when the result is accurate."
        )
    if max_evaluations > (most := MOST_COORDINATES // dimension):
        raise ValueError(
            f"max_evaluations={max_evaluations:,} is too many for {dimension} "
            f"parameters: all the points are held in memory, and at most {most:,} fit. "
            "Lower it."
        )
    return int(max_evaluations)

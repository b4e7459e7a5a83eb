"""Measuring a target that does not return the same value twice."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.state import State
from fire_is._target import Target

NOISE_PAIRS = 4  # they give the noise to about a third, which is enough to flag it
TWIN_DISTANCE = (
    1e-7  # of the way to another point: too little to change a smooth target
)
LEAST_SUSPECT_NOISE = 0.05  # nats; a flow that fits closer rules out noise that matters
LATE_SIZE = 1000  # points, or half the budget; until then a poor fit is no surprise


def with_noise_measured(state: State, target: Target) -> State:
    """Once, if the fit gives cause, by evaluating twins of a few high points."""
    values, budget = state.pool.values, state.budget
    if (
        not np.isnan(state.noise)
        or len(values) < min(budget.limit / 2, LATE_SIZE)
        or budget.limit - state.spent <= 2 * NOISE_PAIRS
        or min(mode.fit.noise for mode in state.density.modes) < LEAST_SUSPECT_NOISE
    ):
        return state
    drawn = state.pool.drawn
    high = np.argsort(-drawn.log_target)[: (~drawn.is_zero).sum() // 4]
    if len(high) < 2 * NOISE_PAIRS:
        return state
    first, second = state.random_stream(2).choice(high, (2, NOISE_PAIRS), replace=False)
    twins = drawn.x[first] + TWIN_DISTANCE * (drawn.x[second] - drawn.x[first])
    gaps = np.nan_to_num(target(twins).values - drawn.log_target[first], neginf=0)
    noise = float(np.sqrt(np.mean(gaps**2) / 2))
    return replace(state, noise=noise, spent=state.spent + NOISE_PAIRS)

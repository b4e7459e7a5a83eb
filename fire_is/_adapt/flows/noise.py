"""Measuring a target that is not a smooth function of its point.

It is evaluated again at twins of some points: across its mass, and where it was zero
although the fit expects the most.
"""

from dataclasses import replace

import numpy as np

from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._numerics.weights import normalised, stratified_indices
from fire_is._target import Target
from fire_is._target.log_values import with_true_zeros

TWINS = (4, 16)  # the fewest give the noise to about a third, and the most to a sixth
EVALUATIONS_PER_TWIN = 200  # of the budget
ZERO_TWINS = 3  # one of them comes back, unless the target fails nearly always
TWIN_DISTANCE = 1e-7  # of the way to the next: too little to change a smooth target
LEAST_SUSPECT_NOISE = 0.05  # nats; a flow that fits closer rules out noise that matters
LATE_SIZE = 1000  # points, or half the budget; until then a poor fit is no surprise
FAILURE_GAP = 10.0  # nats; stands for the gap between a value and a zero


def with_noise_measured(state: FlowState, target: Target) -> FlowState:
    """Once, if the fit gives cause."""
    drawn, budget, density = state.pool.drawn, state.budget, state.density
    count = int(np.clip(budget.limit / EVALUATIONS_PER_TWIN, *TWINS))
    is_rough = min(mode.fit.noise for mode in density.modes) > LEAST_SUSPECT_NOISE
    if (
        not np.isnan(state.noise)
        or not (is_rough or density.support)
        or len(drawn) < min(budget.limit / 2, LATE_SIZE)
        or budget.limit - state.spent <= 2 * (count + ZERO_TWINS)
        or drawn.effective_size < 2
    ):
        return state
    weights = normalised(drawn.log_weights)
    chosen = np.unique(
        stratified_indices(weights, count, state.random_stream(Stream.TWINS))
    )
    if density.support:
        zeros = np.flatnonzero(drawn.is_zero)
        expected = density.log_by_mode(drawn.x[zeros]).max(axis=0)
        chosen = np.r_[chosen, zeros[np.argsort(-expected)[:ZERO_TWINS]]]
    x, before = drawn.x[chosen], drawn.log_target[chosen]
    twins = x + TWIN_DISTANCE * (np.roll(x, 1, axis=0) - x)
    # A stand-in for log 0 shows only among many values.
    again = with_true_zeros(np.r_[target(twins).values, state.pool.returns.values])
    gaps = np.nan_to_num(again[: len(x)] - before).clip(-FAILURE_GAP, FAILURE_GAP)
    noise = float(np.sqrt(np.mean(gaps**2) / 2))
    return replace(state, noise=noise)

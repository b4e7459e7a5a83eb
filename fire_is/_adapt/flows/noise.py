"""Measuring the noise of a target that is not a smooth function of its point.

It is evaluated again right beside some earlier points: across its mass, and where it
was zero although the fit expects the most.
"""

from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import TOLERANCE
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._numerics.weights import normalised, stratified_indices
from fire_is._target import Target
from fire_is._target.log_values import with_true_zeros

# The fewest give the noise to about a third, and the most to a sixth.
REPEATS = (4, 16)
BUDGET_PER_REPEAT = 200  # Within that range, one evaluation in so many is a repeat.
# One of so many zeros recovers, unless the target nearly always fails.
ZERO_REPEATS = 3
# A point moves this share of the way to another, which defeats a cache but is too
# little to change a smooth target.
NUDGE = 1e-7
NUDGE_TO_BOUND = 1e-4  # It is at most this share of the way to a pole on a bound.
# Before so many points, or half the budget, a poor fit is no surprise.
LATE_SIZE = 1000
FAILURE_GAP = 10.0  # So many nats stand for the gap between a value and a zero.


def with_noise_measured(state: FlowState, target: Target) -> FlowState:
    """Measure the target's noise once, if the fit is rough or the target has zeros."""
    drawn, budget, density = state.pool.drawn, state.budget, state.density
    count = int(np.clip(budget.limit / BUDGET_PER_REPEAT, *REPEATS))
    # A close fit to any mode rules out noise that matters.
    is_rough = min(mode.fit.noise for mode in density.modes) > TOLERANCE
    if (
        not np.isnan(state.noise)
        or not (is_rough or density.support)
        or len(drawn) < min(budget.limit / 2, LATE_SIZE)
        or budget.limit - state.spent <= 2 * (count + ZERO_REPEATS)
        or drawn.effective_size < 2
    ):
        return state
    weights = normalised(drawn.log_weights)
    chosen = np.unique(
        stratified_indices(weights, count, state.random_stream(Stream.NOISE))
    )
    if density.support:
        zeros = np.flatnonzero(drawn.is_zero)
        expected = density.log_by_mode(drawn.x[zeros]).max(axis=0)
        chosen = np.r_[chosen, zeros[np.argsort(-expected)[:ZERO_REPEATS]]]
    x, before = drawn.x[chosen], drawn.log_target[chosen]
    most = NUDGE_TO_BOUND * np.abs(x[:, :, None] - state.bounds).min(axis=2)
    nudged = x + (NUDGE * (np.roll(x, 1, axis=0) - x)).clip(-most, most)
    # A stand-in for log 0 shows only among many values.
    again = with_true_zeros(np.r_[target(nudged).values, state.pool.returns.values])
    gaps = np.nan_to_num(again[: len(x)] - before).clip(-FAILURE_GAP, FAILURE_GAP)
    noise = float(np.sqrt(np.mean(gaps**2) / 2))
    return replace(state, noise=noise)

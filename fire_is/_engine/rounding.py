"""The error of an evidence whose log density was rounded. No number of draws averages it away."""

import numpy as np

from fire_is._numerics.arrays import Array

SAMPLED_VALUES = 4096
FEWEST_LEVELS = 4  # fewer are the steps of a target that is flat in pieces
COARSEST_ROUNDING = 1.0  # nats
DEEPEST = 50.0  # nats below the highest value


def rounding_error(log_q: Array) -> float:
    """In nats, from the values of log q as they were given."""
    values = log_q[log_q >= log_q.max() - DEEPEST]
    values = values[:: len(values) // SAMPLED_VALUES + 1]
    # Rounding each value biases the evidence by about its variance.
    bias = _grid_step(values) ** 2 / 12
    if np.abs(values).max() > np.finfo(np.float32).max or (values.astype(np.float32) != values).any():
        return bias
    # In single precision the constant terms were rounded too, alike at every point.
    shift = float(np.spacing(np.float32(np.median(np.abs(values))))) / np.sqrt(12)
    return float(np.hypot(bias, shift))


def _grid_step(values: Array) -> float:
    """The usual step between the values, if they are crowded on an even grid; else 0."""
    gaps = np.diff(np.unique(values))
    if not FEWEST_LEVELS <= len(gaps) + 1 <= len(values) / 2:
        return 0.0
    multiples = gaps / gaps.min()
    step = float(np.median(gaps))
    is_grid = np.abs(multiples - multiples.round()).max() < 0.01
    return step if is_grid and step <= COARSEST_ROUNDING else 0.0

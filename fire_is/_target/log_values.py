"""Values of a log density, checked, with every stand-in for log 0 made −inf."""

from typing import Any

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array
from fire_is._target.batches import Batch
from fire_is._target.returns import LOG_ZERO

# A finite stand-in for log 0 shows as a cliff in the sorted values, with a flat foot.
SHALLOWEST_CLIFF = 30.0  # What lies so many nats below has no weight in any case.
# A cliff is so many times as high as the range above it. A tail thins more slowly.
CLIFF_TO_RANGE = 3.0
FLAT_FOOT = 0.05  # The range below a cliff is under this share of its height.


def log_values(values: Any, draws: Draws, name: str) -> Array:
    """Return log densities recorded at the draws, as a new (n,) array in the rows'
    order.
    """
    if hasattr(values, "logpdf"):
        raise TypeError(f"{name} is a distribution. Pass its logpdf method.")
    aligned = align_rows(values, draws, name, scalar=True)
    if draws.weights is not None:
        # A row of no weight, as outside the bounds, needs no value.
        aligned[np.isnan(aligned) & (draws.weights == 0)] = -np.inf
    batch = Batch(draws.values, np.arange(len(aligned)))
    clean_log_values(aligned, name, batch)
    return aligned


def clean_log_values(values: Array, name: str, batch: Batch) -> None:
    """Write −inf for log 0, in place. Refuse +inf, and NaN at a draw."""
    if values.min() > LOG_ZERO and values.max() < np.inf:
        return
    values[values <= LOG_ZERO] = -np.inf
    if (values == np.inf).any():
        raise ValueError(
            f"{name} is +inf at {batch.describe(int(np.argmax(values == np.inf)))}. A "
            "log density must be finite, or -inf where the density is zero: check its "
            "sign, and look for an overflow or a singularity."
        )
    if batch.rows is not None and np.isnan(values).any():
        raise ValueError(
            f"{name} is NaN at {batch.describe(int(np.isnan(values).argmax()))}. Make "
            "it -inf where the density is zero."
        )


def with_true_zeros(values: Array) -> Array:
    """Return the values with −inf for NaN, and for a stand-in for log 0 such
    as −1e10.
    """
    values = np.where(np.isnan(values), -np.inf, values)
    finite = values[np.isfinite(values)]
    if len(finite) == 0 or np.ptp(finite) < SHALLOWEST_CLIFF:
        return values
    is_foot = finite <= finite.min() + FLAT_FOOT * np.ptp(finite)
    above = finite[~is_foot]
    height = above.min() - finite[is_foot].max()
    is_cliff = height > max(SHALLOWEST_CLIFF, CLIFF_TO_RANGE * np.ptp(above))
    if is_cliff and is_foot.sum() > 2:
        values[values < above.min()] = -np.inf
    return values

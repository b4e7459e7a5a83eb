"""An integrand that is NaN or infinite, or a margin that is NaN, at some points.

Far out in a tail that is only an overflow, and the point counts as zero. Anywhere else
it is an error.
"""

import numpy as np
from scipy.spatial import KDTree

from fire_is._cubature.product import Product
from fire_is._cubature.strata import StratifiedSample
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import log_sum_exp
from fire_is._target.batches import describe_point

MOST_HIDDEN = 1e-5  # Undefined points may hide no more than this share of the answer.
# Within this share of a box's width from its side, rounding may make 0 / 0.
ROUNDED_SIDE = 1e-7
MOST_COMPARED = 4096  # Finding neighbours among more is slow in many dimensions.


def check_defined(product: Product, sample: StratifiedSample, is_final: bool) -> None:
    """Raise if the function is undefined at points that could matter.

    Until the sample `is_final`, it may have missed where the integrand lies, so only
    plain faults are reported.
    """
    evaluated = sample.evaluated
    values = evaluated.values
    is_undefined = (np.isnan(values) if product.is_event else ~np.isfinite(values)).any(
        1
    )
    if not is_undefined.any():
        return
    rows = np.flatnonzero(is_undefined)
    is_defined = ~is_undefined & (evaluated.log_target > -np.inf)
    if not is_defined.any():
        shares = np.ones(len(rows))
    elif product.target is not None:
        shares = _shares_of_target(product, sample, is_final)[rows]
    elif np.isfinite(product.bounds).all():
        gaps = np.abs(evaluated.x[rows, :, None] - product.bounds).min(axis=2)
        shares = 1.0 * (gaps > ROUNDED_SIDE * np.ptp(product.bounds, axis=1)).all(
            axis=1
        )
    else:
        shares = _shares_by_neighbours(product, sample, rows, is_defined) * is_final
    if not shares.sum() > MOST_HIDDEN:
        return
    row = rows[shares.argmax()]
    is_nan = np.isnan(values[row]).any()
    remedy = (
        "Make it a number wherever it is integrated, or leave those places out with "
        "bounds="
        if is_nan
        else "The integral may diverge. If it only overflows, divide it by a constant"
    )
    raise ValueError(
        f"{product.function.name} is {'NaN' if is_nan else 'infinite'} at "
        f"{describe_point(evaluated.x[row], None)}, and is undefined at {len(rows):,} "
        f"of {len(sample):,} points. {remedy}."
    )


def _shares_of_target(
    product: Product, sample: StratifiedSample, is_final: bool
) -> Array:
    """Return each point's share of the answer, if it had a typical integrand.

    Typical is among the points that make up the answer. For an event, that is a hit.
    """
    log_weights = sample.log_weights
    log_h = np.log(np.abs(product.integrand(sample.evaluated)).max(axis=1))
    if not is_final or log_h.max() == -np.inf:
        return np.exp(log_weights - log_sum_exp(log_weights))
    first, second = (log_sum_exp(log_weights + power * log_h) for power in (1, 2))
    return np.exp(log_weights + second - 2 * first)


def _shares_by_neighbours(
    product: Product, sample: StratifiedSample, rows: Array, is_defined: Array
) -> Array:
    """Return the share of the answer at `rows`, if each had its neighbour's value."""
    x = sample.evaluated.x
    log_h = np.log(np.abs(product.integrand(sample.evaluated)).max(axis=1))
    others = np.flatnonzero(is_defined)
    others = others[:: len(others) // MOST_COMPARED + 1]
    low, centre, high = np.quantile(x[others], [0.25, 0.5, 0.75], axis=0)
    z = np.arcsinh((x - centre) / (high - low + TINY))
    shares, asked = (
        np.zeros(len(rows)),
        slice(None, None, len(rows) // MOST_COMPARED + 1),
    )
    nearest = others[KDTree(z[others]).query(z[rows[asked]])[1]]
    log_terms = log_h[nearest] + sample.log_weights[nearest]
    shares[asked] = np.exp(log_terms - log_sum_exp(log_h + sample.log_weights))
    return shares

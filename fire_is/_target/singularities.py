"""A new point that rounds onto an integrable singularity, where the target is +inf.

Such a place holds no mass of its own, so the point takes the value from just beside it.
"""

from collections.abc import Callable

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.returns import Returns, gather

# The nearer point is this share of each parameter's range away, which is clear of the
# rounding in an expression such as 1 − cos x. The other is so many times as far.
SIDESTEP, FARTHER = 1e-6, 10.0
# A density that grows as the distance to the power −d is not integrable in d
# dimensions. The power is measured to within this share.
POWER_TOLERANCE = 1e-3


def beside_singularities(
    points: Array, returns: Returns, box: Array, evaluate: Callable[[Array], Returns]
) -> Returns:
    """Replace what was returned at any of the (k, d) `points` where the value is +inf.

    It stays +inf if it is not finite beside the point, or grows too fast to integrate.
    The (d, 2) `box` holds the bounds.
    """
    (rows,) = (returns.values == np.inf).nonzero()
    if not len(rows):
        return returns
    x, d, widths = points[rows], len(box), np.ptp(box, axis=1)
    scales = np.where(np.isfinite(widths), widths, np.maximum(np.abs(x), 1))
    inward = np.where(x - box[:, 0] <= box[:, 1] - x, 1, -1)
    # Unequal steps also leave a singularity that lies along a diagonal.
    steps = SIDESTEP * np.linspace(1, 2, d) * inward * scales
    near, far = evaluate(x + steps), evaluate(x + FARTHER * steps)
    with np.errstate(invalid="ignore"):
        powers = (near.values - far.values) / np.log(FARTHER)
    near.values[~(np.abs(powers) < (1 - POWER_TOLERANCE) * d)] = np.inf
    return gather([(np.arange(len(points)), returns), (rows, near)], len(points))

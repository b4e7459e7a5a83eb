"""The prior that a source records for each parameter, in a form that JSON can hold.

`combine` needs it to count a shared prior once. A flat prior has no entry. Any other
is a curve through the log prior at some of the draws, or None if it is not known to be
a function of that parameter alone.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

from fire_is._inputs.draws import Draws
from fire_is._inputs.limits import MOST_PARAMETERS
from fire_is._inputs.provenance import noting
from fire_is._numerics.arrays import Array

# The curve's knots lie at these quantiles of the draws, which reach far into the tails.
KNOT_LEVELS = ndtr(np.linspace(-5, 5, 161))
SAME_PRIOR = 0.02  # Log priors that agree to so many nats give the same answer.
SHARE_FOLLOWED = 0.99  # A curve need only follow this share of the draws.


def with_priors(draws: Draws, log_priors: Mapping[str, Array | None]) -> Draws:
    """Record the parameters' priors, from their (n,) logarithms at the draws.

    None says that a prior is not flat, and no more. Nothing is recorded if the
    parameters are too many to combine.
    """
    if len(draws.names) > MOST_PARAMETERS:
        return draws
    curves: dict[str, Any] = {}
    for name, x in zip(draws.names, draws.values.T, strict=True):
        if name not in log_priors:
            continue
        if (values := log_priors[name]) is None:
            curves[name] = None
            continue
        is_usable = np.isfinite(x) & np.isfinite(values)
        if is_usable.any() and np.ptp(values[is_usable]) > SAME_PRIOR:
            curves[name] = _curve(x[is_usable], values[is_usable])
    return noting(draws, priors=curves) if log_priors else draws


def log_prior_at(curve: Mapping[str, Any], x: Array) -> Array:
    """Return a recorded log prior at (n,) values. Beyond its knots it is a line."""
    knots, heights = np.array(curve["x"]), np.array(curve["log_prior"])
    spline = PchipInterpolator(knots, heights)
    inside = x.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (x - inside))


def _curve(x: Array, values: Array) -> Any:
    distinct, first = np.unique(x, return_index=True)
    if len(distinct) < 2:
        return None
    places = np.unique(np.round(KNOT_LEVELS * (len(distinct) - 1)).astype(int))
    curve = {
        "x": distinct[places].tolist(),
        "log_prior": values[first[places]].tolist(),
    }
    is_followed = np.abs(log_prior_at(curve, x) - values) < SAME_PRIOR
    return curve if is_followed.mean() >= SHARE_FOLLOWED else None

"""The Jacobian in PyMC's log density, from draws with the transformed variables."""

import re

import numpy as np
from scipy.special import expit, log_expit

from fire_is._inputs.columns import column
from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array

_TRANSFORMED = re.compile(r"(.+)_(?:log_exp_m1|[a-z-]+)__")
# The residual of an exact map, in standard deviations. Single precision leaves about
# 1e-6.
EXACT_FIT = 1e-4


def log_jacobian(draws: Draws) -> Array | None:
    """Return the (n,) log |dx/du|, summed over the parameters x that were sampled as u.

    None unless the draws settle it.
    """
    elements = {name: record["columns"] for name, record in draws.variables.items()}
    variables = {name: [name] for name in [*draws.names, *draws.derived]} | elements
    pairs = [
        (match[1], name)
        for name in variables
        if (match := _TRANSFORMED.fullmatch(name))
    ]
    if not pairs:
        return None
    parameters = set(draws.names)
    total = np.zeros(len(draws.values))
    for constrained, free in pairs:
        xs = variables.get(constrained, [])
        us = variables[free]
        if parameters.issuperset(us) and parameters.isdisjoint(xs):
            continue  # The parameters are the sampled ones already.
        are_constrained = parameters.issuperset(xs) and parameters.isdisjoint(us)
        if len(xs) != len(us) or not are_constrained:
            return None
        for x, u in zip(xs, us, strict=True):
            log_slope = _log_slope(column(draws, x), column(draws, u))
            if log_slope is None:
                return None
            total += log_slope
    return total


def _log_slope(x: Array, u: Array) -> Array | None:
    """Return the (n,) log |dx/du|, if x is a + b exp(u) or a + b expit(u): one bound,
    or two.
    """
    with np.errstate(over="ignore"):
        maps = [(np.exp(u), u), (expit(u), log_expit(u) + log_expit(-u))]
    fits = []
    for mapped, log_derivative in maps:
        if np.isfinite(mapped).all() and np.ptp(mapped) > 0 and np.ptp(x) > 0:
            slope = np.cov(mapped, x)[0, 1] / mapped.var(ddof=1)
            misfit = np.std(x - slope * mapped) / x.std()
            fits.append((misfit, np.log(abs(slope)) + log_derivative))
    misfit, log_slope = min(fits, key=lambda fit: fit[0], default=(np.inf, None))
    return log_slope if misfit < EXACT_FIT else None

"""The public function for Pareto smoothing."""

from typing import Any

import numpy as np

from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.weights import log_sum_exp


def psis(log_ratios: Any, r_eff: Any = 1.0) -> tuple[Array, Any]:
    """Pareto-smoothed importance weights, as in the R package loo.

    Parameters
    ----------
    log_ratios : array_like, shape (n,) or (n, k)
        Log importance ratios, up to a constant; −inf for a zero. Each column is
        smoothed on its own.
    r_eff : float or array_like, shape (k,)
        The effective sample size over n. It sets the length of the tail.

    Returns
    -------
    log_weights : ndarray
        Normalised, with the shape of `log_ratios`.
    k : float or ndarray
        The Pareto shape; above 0.7 the weights should not be trusted. It is inf with 20
        ratios or fewer, too few to fit a tail, and −inf if the largest ratios are all
        equal, so that there is none.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> log_weights, k = fire_is.psis(np.random.default_rng(0).normal(size=1000))
    >>> round(float(np.exp(log_weights).sum()), 12), k < 0.7
    (1.0, True)
    """
    ratios = real_array(log_ratios, "log_ratios").astype(np.float64)
    if ratios.ndim not in (1, 2) or ratios.size == 0:
        raise ValueError(
            f"log_ratios has shape {ratios.shape}. Give shape (n,), or (n, k) for k "
            "sets; flatten chains."
        )
    if not (ratios < np.inf).all():
        place = np.argwhere(~(ratios < np.inf))[0]
        raise ValueError(
            f"log_ratios is {ratios[tuple(place)]} at row {place[0]}. It must be "
            "finite, or -inf for zero."
        )
    columns = ratios.reshape(len(ratios), -1).T
    if not np.isfinite(columns).any(axis=1).all():
        raise ValueError(
            "Every log ratio is -inf: the target is zero at all draws. Use draws that "
            "cover the target."
        )
    efficiencies = real_array(r_eff, "r_eff").astype(np.float64).ravel()
    if (
        len(efficiencies) not in (1, len(columns))
        or not ((efficiencies > 0) & (efficiencies < np.inf)).all()
    ):
        raise ValueError(
            f"r_eff must be a positive number, or one for each column; it is {r_eff}."
        )
    fits = [
        smooth_tail(*pair)
        for pair in zip(columns, np.resize(efficiencies, len(columns)), strict=True)
    ]
    smoothed = np.column_stack([fit[0] - fit[0].max() for fit in fits])
    log_weights = (smoothed - log_sum_exp(smoothed)).reshape(ratios.shape)
    return log_weights, fits[0][1] if ratios.ndim == 1 else np.array(
        [fit[1] for fit in fits]
    )

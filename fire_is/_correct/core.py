"""A fit of a mode that the points of another cannot bend."""

from dataclasses import replace

import numpy as np

from fire_is._correct.approximation import Approximation
from fire_is._correct.moves import loss_of_mode, plain_copy
from fire_is._correct.sample import Sample
from fire_is._numerics.flow.fit import Fit, fit_flow

MOST_DIMENSIONS_FOR_CORE = 15
CORE_POINTS_PER_PARAMETER = 6
CORE_STEPS = 12
CORE_MISFIT = 0.1  # nats


def gaussian_core(known: Approximation, sample: Sample, rng: np.random.Generator) -> Approximation | None:
    """With the heaviest mode as a Gaussian, if one fits all its points closely but for some that lie above it.

    A flow bends to the first few points of another mode, and so hides them. Another mode only adds to the target,
    which makes the first a lower envelope of the values.
    """
    index = int(known.shares.argmax())
    mode, d = known.modes[index], sample.x.shape[1]
    parameters = (d + 1) * (d + 2) // 2
    if d > MOST_DIMENSIONS_FOR_CORE or len(sample) < 2 * parameters + 10:
        return None
    loss, flow = loss_of_mode(known, index, sample), plain_copy(mode.fit, rng)
    if loss is None or flow is None:
        return None
    with np.errstate(all="ignore"):
        log_rest = -np.inf if loss.log_rest is None else loss.log_rest
        own = loss.log_target + np.log(-np.expm1(np.minimum(log_rest - loss.log_target, 0)))
        stages = flow.stages(loss.x.T)
    z = stages[-1][0].T
    values = own - sum(log_slopes.sum(axis=0) for _, log_slopes in stages)
    used = np.flatnonzero(np.isfinite(values) & np.isfinite(z).all(axis=1))
    used = used[np.argsort(-values[used])[: CORE_POINTS_PER_PARAMETER * parameters]]
    if len(used) < 2 * parameters + 10:
        return None
    terms = np.column_stack([np.ones(len(used)), z[used]])
    first, second = np.triu_indices(d + 1)
    terms = terms[:, first] * terms[:, second]
    weights = 1 / (1 + np.sum(z[used] ** 2, axis=1) / d) ** 2
    for _ in range(CORE_STEPS):
        gaps = values[used] - terms @ np.linalg.lstsq(terms * weights[:, None], values[used] * weights)[0]
        scale = np.median(np.abs(gaps)) + 1e-6
        weights = 1 / np.hypot(1, np.maximum(gaps, -gaps / 10) / scale)
    if np.quantile(np.abs(gaps), 0.6) > CORE_MISFIT / 10 or gaps.min() < -CORE_MISFIT:
        return None
    if max(gaps.max(), np.max(loss.log_target - known.log_density(sample)[loss.rows])) < CORE_MISFIT:
        return None
    fit = fit_flow(Fit.starting_at(flow), replace(loss[used[gaps < CORE_MISFIT / 10]], power=0.1), cycles=0)
    return replace(known, modes=(*known.modes[:index], replace(mode, fit=fit), *known.modes[index + 1 :]))

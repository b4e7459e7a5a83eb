"""The gradient and Hessian of a function, by central differences."""

from collections.abc import Callable

import numpy as np

from fire_is._numerics.arrays import Array


def central_differences(rise: Callable[[Array], Array], k: int) -> tuple[Array, Array]:
    """Return the (..., k) gradient and (..., k, k) Hessian at 0, from unit steps.

    `rise` takes k (k + 1) steps as rows, and returns (..., steps) changes from the
    value at 0. An entry that rests on a change that is not finite is not finite.
    """
    unit, (first, second) = np.eye(k), np.triu_indices(k, 1)
    steps = np.vstack([unit, unit[first] + unit[second]])
    forward, backward = np.split(rise(np.vstack([steps, -steps])), 2, axis=-1)
    with np.errstate(invalid="ignore"):
        own, paired = np.split(forward + backward, [k], axis=-1)
        mixed = (paired - own[..., first] - own[..., second]) / 2
        gradient = (forward - backward)[..., :k] / 2
    hessian = np.empty((*own.shape, k))
    hessian[..., range(k), range(k)] = own
    hessian[..., first, second] = hessian[..., second, first] = mixed
    return gradient, hessian

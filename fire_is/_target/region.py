"""The user's `region`: a function of one point or of many that is True inside it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.batches import TargetError
from fire_is._target.integrand_calls import call_integrand


def check_region(region: Any) -> None:
    """Raise unless the region is a function."""
    if not callable(region):
        raise TypeError(
            "region must be a function that is True inside the region, not "
            f"{type(region).__name__}. A mask of the points does not give the "
            "region's shape; for a box, pass bounds=."
        )


def contains(region: Callable[..., Any], x: Array) -> Array:
    """Return whether each of (n, d) points lies in the region."""
    try:
        with np.errstate(all="ignore"):
            answers = call_integrand(region, x, np.ones(len(x), bool), vectorize=False)
    except TargetError as error:
        cause = str(error).replace("The integrand", "region")
        cause = cause.replace("real numbers", "True or False")
        cause = cause.replace("wherever the target is positive", "everywhere in bounds")
        raise TargetError(cause) from error
    if answers.size != len(x):
        raise ValueError(
            f"region returned {answers.size // len(x)} values for each point, and "
            "must return one True or False. Join its conditions with & or np.all."
        )
    if (odd := (answers != 0) & (answers != 1)).any():
        raise ValueError(
            f"region returned {answers[odd][0]:g}, and must return True or False. "
            "For a signed distance f, pass lambda x: f(x) < 0."
        )
    return answers.ravel() == 1

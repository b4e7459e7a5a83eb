"""PyMC and NumPyro models as targets.

Neither library is imported until one of its models is passed.
"""

from typing import Any

from fire_is._inputs import Draws
from fire_is._inputs.optional import is_instance
from fire_is._target.calling import Calling
from fire_is._target.models.numpyro import NumPyroModel, from_numpyro
from fire_is._target.models.pymc import PyMCModel
from fire_is._target.models.unconstrained import model_problem
from fire_is._target.problem import Problem, plain_problem

__all__ = ["from_numpyro", "is_model", "pose"]


def is_model(target: Any) -> bool:
    return isinstance(target, NumPyroModel) or is_instance(target, "pymc", "Model")


def pose(
    source: Draws,
    target: Any,
    bounds: Any,
    calling: Calling,
    nan_is_zero: bool = False,
    may_lack: bool = False,
    periodic: Any = None,
) -> Problem:
    """The problem for any kind of target.

    `nan_is_zero` is for a model, whose user cannot mend an overflow in its far tails.
    `may_lack` lets the draws lack some of its variables, which start from the prior.
    """
    if not is_model(target):
        return plain_problem(source, target, bounds, calling, periodic)
    if bounds is not None or calling.binds:
        raise ValueError(
            "A model holds its own data and supports, so bounds, args, kwargs and "
            "by_name do not apply. Truncate a prior in the model itself, and give a "
            "NumPyro model its arguments in from_numpyro."
        )
    model = target if isinstance(target, NumPyroModel) else PyMCModel(target)
    return model_problem(source, model, calling, nan_is_zero, may_lack, periodic)

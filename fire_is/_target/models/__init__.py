"""Models of other libraries as targets, each through an adapter to `Model`.

No library is imported until one of its models is passed.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from fire_is._inputs import Draws
from fire_is._inputs.optional import is_instance
from fire_is._target.calling import Calling
from fire_is._target.cases import changed_arguments
from fire_is._target.models.bambi import BambiModel, of_pymc
from fire_is._target.models.base import Model
from fire_is._target.models.black_box.api import from_prior
from fire_is._target.models.black_box.black_box_model import BlackBoxModel
from fire_is._target.models.black_box.black_box_problem import black_box_problem
from fire_is._target.models.black_box.cobaya_model import of_cobaya
from fire_is._target.models.numpyro import NumPyroModel, NumPyroTarget, from_numpyro
from fire_is._target.models.pymc import PyMCModel
from fire_is._target.models.recipe import pool_for_cases
from fire_is._target.models.stan.stan_model import StanModel, StanTarget, from_stan
from fire_is._target.models.unconstrained import model_problem
from fire_is._target.problem import Problem, plain_problem

__all__ = [
    "as_model",
    "from_numpyro",
    "from_prior",
    "from_stan",
    "is_model",
    "pool_for_cases",
    "pose",
    "with_case",
]

# Each row has the module and the class of what users pass, and then its adapter.
ADAPTERS: list[tuple[str, str, Callable[[Any], Model]]] = [
    (Model.__module__, "Model", lambda adapted: adapted),
    ("bambi", "Model", BambiModel),
    ("cobaya.model", "Model", of_cobaya),
    ("pymc", "Model", of_pymc),
    ("pymc.model.core", "FrozenModel", PyMCModel),
    (NumPyroTarget.__module__, "NumPyroTarget", NumPyroModel.of),
    (StanTarget.__module__, "StanTarget", StanModel),
]


def is_model(target: Any) -> bool:
    return any(is_instance(target, module, name) for module, name, _ in ADAPTERS)


def as_model(target: Any) -> Model:
    """Return an adapter for the model as it now stands."""
    for module, name, adapter in ADAPTERS:
        if is_instance(target, module, name):
            return adapter(target)
    raise TypeError(f"{type(target).__name__} is no kind of model that fire_is knows.")


def with_case(
    target: Any, calling: Calling, changes: Mapping[str, Any]
) -> tuple[Any, Calling]:
    """Return any kind of target with other data or priors, as `pose` takes it.

    A model changes as `Model.with_case` says, and a callable gets other arguments.
    """
    if is_model(target):
        return as_model(target).with_case(**changes), calling
    args, kwargs = changed_arguments(
        target, calling.args or (), calling.kwargs or {}, changes, takes_point=True
    )
    return target, replace(calling, args=args, kwargs=kwargs)


def pose(
    source: Draws,
    target: Any,
    bounds: Any,
    calling: Calling,
    nan_is_zero: bool = False,
    may_lack: bool = False,
    periodic: Any = None,
) -> Problem:
    """Return the problem for any kind of target.

    `nan_is_zero` is for a model, whose user cannot mend an overflow in its far tails.
    `may_lack` lets the draws lack some of its variables, which start from the prior.
    """
    if not is_model(target):
        return plain_problem(source, target, bounds, calling, periodic)
    model = as_model(target)
    if isinstance(model, BlackBoxModel) and bounds is None:
        return black_box_problem(source, model, calling, may_lack, periodic)
    if bounds is not None or calling.binds:
        raise ValueError(
            "A model holds its own data and supports, so bounds, args, kwargs and "
            "by_name do not apply. Truncate a prior in the model itself, and give a "
            "NumPyro model its arguments in from_numpyro."
        )
    return model_problem(source, model, calling, nan_is_zero, may_lack, periodic)

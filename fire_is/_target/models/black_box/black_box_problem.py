"""Posing a black-box model, so that its likelihood is treated as a user's target is."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from fire_is._inputs import Draws
from fire_is._inputs.angles import named_angles, turns_of
from fire_is._inputs.columns import default_names, flat_names, rename
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array
from fire_is._target.calling import Calling
from fire_is._target.models.black_box.black_box_model import BlackBoxModel
from fire_is._target.models.black_box.python_likelihood import PythonLikelihood
from fire_is._target.models.unconstrained import ModelProblem, model_problem
from fire_is._target.models.variables import free_columns
from fire_is._target.returns import Returns


@dataclass(frozen=True, eq=False)
class BlackBoxProblem(ModelProblem):
    model: BlackBoxModel
    given_calling: Calling  # This says how the user's functions are called.

    @property
    def blob_names(self) -> tuple[str, ...]:
        return tuple(self.model.likelihood.derived)

    @property
    def constant_error(self) -> float:
        return self.model.constant_error

    def with_model(self, model: Any, periodic: Any) -> ModelProblem:
        model = model.called_as(
            self.given_calling, _further_angles(model, self.source, periodic)
        )
        matched = super().with_model(model, periodic).matched
        return replace(self, matched=matched, model=model, target=_LogDensity(model))

    def blobs_at(self, u: Array) -> Array:
        """Return the likelihood's derived parameters, at the cost of evaluating it."""
        blobs = self.model.evaluate(u).blobs
        return (
            np.full((len(u), len(self.blob_names)), np.nan) if blobs is None else blobs
        )

    def of_coordinates(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """Return a function that is called as the likelihood is, as one of `u`."""
        likelihood = self.model.likelihood
        if not isinstance(likelihood, PythonLikelihood):
            likelihood = PythonLikelihood(function, free_columns(self.model))
            likelihood = likelihood.called_as(self.given_calling)
        return _OfCoordinates(self.model, likelihood.with_function(function))


def black_box_problem(
    source: Draws,
    model: BlackBoxModel,
    calling: Calling,
    may_lack: bool,
    periodic: Any,
) -> BlackBoxProblem:
    """Return the problem. The arguments are as for `pose`."""
    source = _named_as(model, source)
    model = model.called_as(calling, _further_angles(model, source, periodic))
    posed = model_problem(source, model, calling, False, may_lack, periodic)
    own: dict[str, Any] = {
        one.name: getattr(posed, one.name) for one in fields(posed)
    } | {
        "target": _LogDensity(model),
        "with_gradient": None,
        "calling": Calling(calling.vectorize, calling.pool, calling.progress),
    }
    return BlackBoxProblem(
        **own, model=model, given_calling=replace(calling, pool=None)
    )


def _further_angles(model: BlackBoxModel, source: Draws, periodic: Any) -> list[str]:
    """Return the variables that `periodic` names, or that the draws' sampler turned."""
    columns, turns = free_columns(model), turns_of(source)
    named = set(named_angles(periodic, tuple(columns))) | {
        name
        for name, support in zip(columns, model.prior.supports, strict=True)
        if name in turns and np.allclose(turns[name], support)
    }
    return [
        name
        for name in model.free
        if named >= {columns[at] for at in model.prior.columns_of(name)}
    ]


def _named_as(model: BlackBoxModel, source: Draws) -> Draws:
    """Give the draws the model's names, if they have none, or have its aliases."""
    own = tuple(free_columns(model))
    is_unnamed = source.names == default_names(len(source.names))
    if is_unnamed and not set(own) & set(flat_names(source)):
        if len(own) != len(source.names):
            raise ValueError(
                f"The draws have {len(source.names)} unnamed columns, and the prior "
                f"has {len(own)} free parameters ({name_list(own)}). Name the columns, "
                "with as_draws(draws, names=...)."
            )
        return rename(source, own)
    found = Naming(own, aliases=model.aliases).found_in(Naming.of(source))
    scalars = {name for name, variable in model.free.items() if not variable.shape}
    ours = {
        found[name]: name
        for name in scalars.intersection(found).difference(flat_names(source))
    }
    return rename(source, [ours.get(n, n) for n in source.names]) if ours else source


@dataclass(frozen=True, eq=False)
class _LogDensity:
    """A class, since a closure could not be sent to a pool."""

    model: BlackBoxModel
    takes_bounds = False

    def __call__(self, u: Array) -> Returns:
        return self.model.evaluate(np.atleast_2d(np.asarray(u)))

    @property
    def convention(self) -> str:
        """Return words for how the likelihood is called, for an error message."""
        return (
            f"The likelihood is given {name_list(free_columns(self.model))}, at one "
            "point or, with vectorize=True, in rows."
        )


@dataclass(frozen=True, eq=False)
class _OfCoordinates:
    """A class, since a closure could not be sent to a pool."""

    model: BlackBoxModel
    function: PythonLikelihood

    def __call__(self, u: Array) -> Any:
        table, values = self.model.arguments_at(np.atleast_2d(np.asarray(u)))
        return self.function.returned(table, values, slice(None) if u.ndim > 1 else 0)

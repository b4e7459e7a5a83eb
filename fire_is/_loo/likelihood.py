"""The target and its likelihood's terms, from a model or from two functions."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array
from fire_is._target import Target
from fire_is._target.models.unconstrained import ModelProblem
from fire_is._target.problem import Problem, by_convention
from fire_is._target.returns import BadReturnError, Returns, read_many, read_one
from fire_is._target.target import check_callable


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its functions take (k, d) points. There are n observations."""

    at_draws: Callable[[Array, Array], Array]  # (k, n) terms, given the draws' rows too
    with_target: Callable[[Array], tuple[Array, Array]]  # (k,) values, and those terms
    labels: list[Any] | None = None  # (n,), where a model has them


def likelihood_of(problem: Problem, log_likelihood: Any, var_name: Any) -> Likelihood:
    if isinstance(problem, ModelProblem):
        if log_likelihood is not None:
            raise ValueError(
                "A model brings its own likelihood. Leave log_likelihood out, and "
                "choose an observed variable with var_name."
            )
        return _of_model(problem, var_name)
    if log_likelihood is None or var_name is not None:
        raise TypeError(
            "With a callable log_target, pass log_likelihood, which gives each "
            "observation's term of it at a point. var_name is for models."
        )
    check_callable(problem.target, "log_target")
    check_callable(log_likelihood, "log_likelihood")
    calling = problem.calling
    terms = by_convention(log_likelihood, problem.source, calling)
    alone = Target(
        _WithTerms(None, terms, calling.vectorize),
        "log_likelihood",
        calling,
        problem.bounds,
    )
    both = Target(
        _WithTerms(problem.target, terms, calling.vectorize),
        "log_target or log_likelihood",
        calling,
        problem.bounds,
    )
    weights = problem.draws.weights
    home = problem.draws.values[0 if weights is None else weights.argmax()]

    def with_target(x: Array) -> tuple[Array, Array]:
        found = both.far_afield(x, home, has_gradient=False)
        return found.values, np.zeros(
            (len(x), 0)
        ) if found.blobs is None else found.blobs

    return Likelihood(partial(_at_draws, alone), with_target)


def _at_draws(target: Target, x: Array, rows: Array) -> Array:
    terms = target.at_draws(x, rows).blobs
    assert terms is not None
    return terms


def _of_model(problem: ModelProblem, var_name: Any) -> Likelihood:
    model = problem.matched.model
    names = list(model.observed)
    if not names:
        raise ValueError(
            "The model has no observed variable. Give it its data, as its sampler had."
        )
    if var_name not in names and (var_name is not None or len(names) > 1):
        raise ValueError(
            "Pass var_name, as one of the model's observed variables: "
            f"{name_list(names)}."
        )
    name = var_name or names[0]
    with_target = partial(model.terms, name=name)
    return Likelihood(lambda x, _: with_target(x)[1], with_target, model.observed[name])


@dataclass(frozen=True, eq=False)
class _WithTerms:
    """A target whose blobs are the terms. A closure could not be sent to a pool."""

    log_target: Callable[..., Any] | None  # None for the terms alone
    log_likelihood: Callable[..., Any]
    vectorize: bool

    def __call__(self, x: Array) -> Returns:
        count = len(x) if self.vectorize else 1
        values = np.zeros(count)
        if self.log_target is not None:
            returned = self.log_target(x.copy())
            values = (
                read_many(returned, count) if self.vectorize else read_one(returned)
            ).values
        # A likelihood is often undefined where the prior is zero.
        if not (inside := np.isfinite(values)).any():
            return Returns(values)
        found = real_array(
            self.log_likelihood(x[inside] if self.vectorize else x), "log_likelihood"
        )
        if not found.ndim > self.vectorize or (
            self.vectorize and len(found) != inside.sum()
        ):
            shape = (
                f"({inside.sum()}, observations)"
                if self.vectorize
                else "(observations,)"
            )
            raise BadReturnError(
                f"terms of shape {found.shape}",
                f"It must give each observation's term, unsummed, in shape {shape}.",
            )
        terms = np.full((count, found.size // inside.sum()), np.nan)
        terms[inside] = found.reshape(inside.sum(), -1)
        return Returns(values, terms)

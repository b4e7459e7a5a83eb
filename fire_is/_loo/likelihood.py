"""The target and its likelihood's terms, from a model or from two functions."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fire_is._density.fit_to_draws import off_the_bounds
from fire_is._inputs.draws import name_list
from fire_is._inputs.notices import warn
from fire_is._inputs.numbers import real_array
from fire_is._numerics.arrays import Array, in_blocks
from fire_is._numerics.rows import Rows
from fire_is._target import Target
from fire_is._target.models.base import Model
from fire_is._target.models.black_box.black_box_problem import BlackBoxProblem
from fire_is._target.models.numpyro_enumeration import SUMMED
from fire_is._target.models.observations import Observations
from fire_is._target.models.unconstrained import ModelProblem
from fire_is._target.problem import Problem
from fire_is._target.returns import BadReturnError, Returns, read_many, read_one
from fire_is._target.target import check_callable

NUMBERS_AT_ONCE = 2**21  # of points or of terms: 16 MB, which is copied a few times
FIRST_DRAWS = 2  # show the shape of the terms; a single point could lose an axis
MOST_TERMS = 8_000_000  # at a point; a hard fold sums them at thousands of points
TOO_MANY_TERMS = (
    f"loo takes at most {MOST_TERMS:,} observations. Sum the terms within each of a "
    "few groups, in log_likelihood or in a potential that var_name names."
)


@dataclass(frozen=True, eq=False)
class Likelihood:
    """Its functions take (k, d) points. The likelihood has n terms.

    Attributes
    ----------
    variables
        The observations that the terms hold, by the name of their variable.
    at_draws
        The (k, n) terms, given the draws' rows too.
    log_target, with_target
        The target's (k,) values at new points; and those with the terms.
    beyond_walls
        The terms where the target is zero. One is −inf if its data are impossible.
    """

    variables: Mapping[str, Observations]
    at_draws: Callable[[Array, Array], Array]
    log_target: Callable[[Array], Array]
    with_target: Callable[[Array], tuple[Array, Array]]
    beyond_walls: Callable[[Array], Array]


def likelihood_of(
    problem: Problem, rows: Rows, log_likelihood: Any, var_name: Any
) -> Likelihood:
    has_own_terms = isinstance(problem, ModelProblem)
    if isinstance(problem, BlackBoxProblem):
        has_own_terms = log_likelihood is None and bool(problem.model.observed)
    if isinstance(problem, ModelProblem) and has_own_terms:
        if log_likelihood is not None:
            raise ValueError(
                "A model brings its own likelihood. Leave log_likelihood out, and "
                "choose an observed variable with var_name."
            )
        return _of_model(problem, var_name)
    if log_likelihood is None or var_name is not None:
        raise TypeError(
            "With a callable log_target, or one of from_prior, pass log_likelihood, "
            "which gives each observation's term of it at a point. var_name is for "
            "models."
        )
    check_callable(problem.target, "log_target")
    check_callable(log_likelihood, "log_likelihood")
    calling = problem.calling
    terms = problem.of_coordinates(log_likelihood)
    alone = Target(
        _WithTerms(None, terms, bool(calling.vectorize)),
        "log_likelihood",
        calling,
        problem.bounds,
    )
    both = Target(
        _WithTerms(problem.target, terms, bool(calling.vectorize)),
        "log_target or log_likelihood",
        calling,
        problem.bounds,
    )
    target = Target(problem.target, "log_target", calling, problem.bounds)
    heaviest = np.argsort(-rows.mass, kind="stable")[:FIRST_DRAWS]
    x = off_the_bounds(rows.x, problem.bounds)[heaviest]
    home, first = x[0], alone.at_draws(x, rows.first[heaviest]).blobs
    assert first is not None
    if first[0].size == 1:
        warn(
            "log_likelihood gives a single term, so there is one fold. If that is the "
            "sum, or one joint density, its value is a log evidence and not an elpd: "
            "give each observation's term."
        )

    def at_draws(x: Array, rows: Array) -> Array:
        return _flat_terms(alone.at_draws(x, rows))

    def with_target(x: Array) -> tuple[Array, Array]:
        found = both.far_afield(x, home, has_gradient=False)
        return found.values, _flat_terms(found)

    return Likelihood(
        {"log_likelihood": Observations.whole(first.shape[1:])},
        at_draws,
        lambda x: target.far_afield(x, home, has_gradient=False).values,
        with_target,
        lambda x: _flat_terms(alone.far_afield(x, home, has_gradient=False)),
    )


def _flat_terms(found: Returns) -> Array:
    count = len(found.values)
    return (
        np.zeros((count, 0)) if found.blobs is None else found.blobs.reshape(count, -1)
    )


def _of_model(problem: ModelProblem, var_name: Any) -> Likelihood:
    model = problem.matched.model
    names = _chosen(model, var_name)
    others = [name for name in model.potentials if name not in names]
    variables = dict(zip(names, model.observations(*names), strict=True))
    count = sum(len(table.of_term) for table in variables.values())
    if count > MOST_TERMS:
        raise ValueError(f"The likelihood has {count:,} terms. {TOO_MANY_TERMS}")
    if count == 1 and variables[names[0]].is_joint:
        raise ValueError(
            f"The likelihood of {names[0]!r} is one joint density, so it has a single "
            "term, and leaving that out would give the evidence. Write it so that it "
            "factorises: given its latent values, or each observation given those "
            "before."
        )
    if others:
        _say_of_potentials(model, others, variables, is_chosen=var_name is not None)
    block = max(NUMBERS_AT_ONCE // count, 1)

    def with_target(x: Array) -> tuple[Array, Array]:
        values, terms = model.terms(x, *names)
        return np.where(values == np.inf, np.nan, values), terms

    return Likelihood(
        variables,
        lambda x, _: with_target(x)[1],
        lambda x: in_blocks(lambda some: with_target(some)[0], x, block),
        with_target,
        # A model's prior has no wall in these coordinates, so NaN is the data's fault.
        lambda x: np.nan_to_num(with_target(x)[1], nan=-np.inf, neginf=-np.inf),
    )


def _chosen(model: Model, var_name: Any) -> list[str]:
    """Return the names of the variables that are to be left out."""
    offered = [*model.observed, *model.potentials]
    if model.pointwise and (var_name is not None or not offered):
        offered = list(dict.fromkeys([*offered, *model.pointwise]))
    if not offered:
        raise ValueError(
            "The model has no observed variable. Give it its data, as its sampler had. "
            "A Stan program needs the generated quantity log_lik."
        )
    if SUMMED in offered:
        raise ValueError(
            "The model's discrete sites are summed out of all its data at once, which "
            "leaves one joint density. Sum them within each observation's "
            "distribution, as MixtureSameFamily does."
        )
    if var_name is None and len(model.observed) == 1:
        return list(model.observed)
    asked = var_name if isinstance(var_name, list | tuple) else [var_name]
    # Both libraries add "_observed" to the name of a variable that has gaps.
    names = [name if name in offered else f"{name}_observed" for name in asked]
    if not names or not set(names) <= set(offered) or len(set(names)) < len(names):
        kinds = "observed variables" + " or potentials" * bool(model.potentials)
        if model.pointwise:
            kinds = "variables that hold each observation's log likelihood (log_lik),"
        raise ValueError(
            f"Pass var_name, as one of the model's {kinds} or a list of distinct ones: "
            f"{name_list(offered)}."
        )
    return names


def _say_of_potentials(
    model: Model,
    names: list[str],
    variables: Mapping[str, Observations],
    is_chosen: bool,
) -> None:
    """Warn that these potentials stay in every fold, as nothing marks them as prior.

    One that has a term for each observation is refused, unless the user has chosen.
    """
    first, count = next((name, len(one.of_term)) for name, one in variables.items())
    remedy = (
        f"If it is part of the likelihood, pass var_name={[*variables, names[0]]!r}, "
        "with groups that join each observation to its term."
    )
    if not is_chosen and count > 1:
        for name, table in zip(names, model.observations(*names), strict=True):
            if len(table.of_term) == count:
                raise ValueError(
                    f"The potential {name!r} has a term for each observation of "
                    f"{first!r}. {remedy.replace(repr(names[0]), repr(name))} If it is "
                    f"a prior, pass var_name={first!r}."
                )
    warn(
        f"The model's potential {name_list(map(repr, names))} is taken for a prior, "
        f"and stays in every fold. {remedy}"
    )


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
        if (size := found.size // inside.sum()) > MOST_TERMS:
            raise BadReturnError(f"{size:,} terms", TOO_MANY_TERMS)
        terms = np.full((count, *found.shape[self.vectorize :]), np.nan)
        terms[inside] = found
        return Returns(values, terms)

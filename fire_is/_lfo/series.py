"""The observations in order of time, and the posterior of the first few steps."""

from collections.abc import Mapping
from functools import partial
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.limits import check_dimension
from fire_is._loo.fold_terms import LARGEST_TERM
from fire_is._loo.grouping import Grouping, labels_of_axis
from fire_is._loo.likelihood import NUMBERS_AT_ONCE, Likelihood
from fire_is._numerics.arrays import Array, in_blocks, row_blocks
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import group_sums
from fire_is._sweep.family import Case
from fire_is._target.calling import Calling
from fire_is._target.models.base import split
from fire_is._target.models.observations import NO_OBSERVATION, Observations
from fire_is._target.models.unconstrained import ModelProblem
from fire_is._target.problem import Problem
from fire_is._target.returns import Returns


class TimeSeries:
    """A posed target, whose likelihood's terms belong to steps of time.

    Attributes
    ----------
    dimension, labels
        The name of the axis of time, and each step's label along it.
    is_observed
        Whether each step holds any observation that is not masked.
    """

    def __init__(
        self, problem: Problem, rows: Rows, likelihood: Likelihood, groups: Any
    ) -> None:
        self._problem, self._rows, self._likelihood = problem, rows, likelihood
        self.dimension, self.labels, self._step = _steps_of(likelihood, groups)
        self.is_observed = np.isin(np.arange(len(self)), self._step)
        self._block = max(NUMBERS_AT_ONCE // len(self._step), 2)
        some = np.argsort(-rows.mass, kind="stable")[:2]
        terms = likelihood.at_draws(rows.x[some], rows.first[some])
        if not np.isfinite(terms).all():
            place = np.argwhere(~np.isfinite(terms))[0, 1]
            raise ValueError(
                f"The log likelihood of observation {place} is not finite at the "
                "draws. Check for missing data, and that the draws are of this model."
            )
        self._has_gradient = isinstance(problem, ModelProblem)
        try:
            if self._has_gradient:
                self._with_gradient(len(self), rows.x[some])
        except NotImplementedError:
            self._has_gradient = False
        check_dimension(rows.x.shape[1], self._has_gradient)

    def __len__(self) -> int:
        return len(self.labels)

    def case(self, length: int) -> Case:
        """Return the posterior of the first `length` steps, as it was posed."""
        posed, is_model = self._problem, isinstance(self._problem, ModelProblem)
        gradient = partial(self._with_gradient, length) if self._has_gradient else None
        problem = Problem(
            posed.draws if is_model else posed.source,
            posed.draws,
            partial(self._log_density, length),
            Calling(vectorize=True, progress=False, is_compiled=True),
            posed.bounds,
            posed.own_bounds,
            with_gradient=gradient,
        )
        return Case(f"of {length} steps", problem, self._rows, [], problem.source, True)

    def terms(self, x: Array, start: int, end: int) -> Array:
        """Return the (k, end - start) log likelihoods of steps, at (k, d) points."""
        used = np.flatnonzero((self._step >= start) & (self._step < end))
        steps, found = self._step[used] - start, np.full((len(x), end - start), -np.inf)
        for rows in row_blocks(len(x), self._block):
            terms = self._likelihood.with_target(x[rows])[1]
            if terms.size:
                found[rows] = group_sums(terms[:, used].T, steps, None, end - start).T
        return np.where(found < np.inf, found, -np.inf)  # Far points overflow.

    def _with_gradient(self, length: int, u: Array) -> Returns:
        assert isinstance(self._problem, ModelProblem)
        is_kept = (self._step < length) & (self._step != NO_OBSERVATION)
        names = list(self._likelihood.variables)
        values, gradient = self._problem.matched.model.given_some(u, names, is_kept)
        values = np.where(values < np.inf, values, np.nan).astype(np.float64)
        return Returns(values, gradients=gradient.astype(np.float64))

    def _log_density(self, length: int, x: Array) -> Array:
        if self._has_gradient:
            return self._with_gradient(length, x).values
        return in_blocks(partial(self._less_the_future, length), x, self._block)

    def _less_the_future(self, length: int, x: Array) -> Array:
        """Subtract the later terms from the whole target.

        The result is NaN, which a sampler reports, where it cannot be known: where the
        later terms leave no digits for the rest, or where they alone make it zero.
        """
        is_later = self._step >= length
        values, terms = self._likelihood.with_target(x)
        if terms.size:
            later = terms[:, is_later].sum(axis=1)
            rest = np.where(np.abs(later) < LARGEST_TERM, values - later, np.nan)
            values = np.where(values == -np.inf, values, rest)
        if len(zeros := np.flatnonzero(values == -np.inf)):
            terms = self._likelihood.beyond_walls(x[zeros])
            if terms.size:
                is_hidden = (terms[:, is_later] == -np.inf).any(axis=1)
                is_hidden &= np.isfinite(terms[:, ~is_later]).all(axis=1)
                values[zeros[is_hidden]] = np.nan
        return values


def _steps_of(likelihood: Likelihood, groups: Any) -> tuple[str, Array, Array]:
    """Return the name of the axis of time, its labels, and each term's step."""
    variables = likelihood.variables
    if groups is not None:
        grouping = Grouping.of(variables, groups)
        _check_order(variables, grouping.of_term)
        return "time", grouping.labels, grouping.of_term
    tables = list(variables.values())
    lengths = {table.shape[0] if table.shape else 1 for table in tables}
    if len(lengths) > 1:
        raise ValueError(
            "The observed variables differ in length, so their steps cannot be "
            "matched. Pass groups, with the time of each observation."
        )
    # Floor division leaves NO_OBSERVATION as it is.
    steps = np.concatenate([one.of_term // prod(one.shape[1:]) for one in tables])
    labels = labels_of_axis(tables[0], 0) if tables[0].shape else np.arange(1)
    return tables[0].dimension_of(0) or "time", labels, steps


def _check_order(variables: Mapping[str, Observations], steps: Array) -> None:
    """Raise if a term that is given those before it comes earlier than they do."""
    shapes = {name: table.of_term.shape for name, table in variables.items()}
    for name, own in split(steps, shapes).items():
        table = variables[name]
        if table.is_sequential and (np.diff(own.reshape(table.shape), 1, 0) < 0).any():
            raise ValueError(
                f"{name!r} is one joint density, in which each observation follows "
                "those before it, but groups has another order. Sort the data by time."
            )

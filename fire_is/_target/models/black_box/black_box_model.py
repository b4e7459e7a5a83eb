"""The model that a prior and a likelihood in plain Python make together."""

import copy
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import stats

from fire_is._inputs.draws import name_list
from fire_is._inputs.limits import check_dimension
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube
from fire_is._target.calling import Calling
from fire_is._target.cases import check_case_names
from fire_is._target.models.base import (
    Model,
    Variable,
    check_free_variables,
    joined,
    split,
)
from fire_is._target.models.black_box.parameter_prior import ParameterPrior
from fire_is._target.models.new_prior import is_distribution
from fire_is._target.models.observations import Observations
from fire_is._target.returns import Returns, gather

# The share of a prior that its constraint allows is measured on independent sets of so
# many Sobol points, until so many are allowed. That takes at least 16 sets.
CONSTRAINT_BLOCK, ENOUGH_ALLOWED, MOST_BLOCKS = 2**13, 2**17, 512
FEWEST_ALLOWED = 1000  # With fewer, drawing from the prior would take too long.
# bilby's and Cobaya's objects keep the latest point, so threads must take turns.
_ONE_AT_A_TIME = threading.RLock()


class BlackBoxLikelihood(ABC):
    """A log likelihood of the parameters.

    Attributes
    ----------
    derived : sequence of str
        The names of the numbers that it returns as blobs, if they have any.
    parts : sequence of str
        The names of the terms that it is the sum of, if it can tell them apart.
    keeps_state : bool
        Whether two threads would disturb each other in it.
    """

    derived: Sequence[str] = ()
    parts: Sequence[str] = ()
    keeps_state = True

    @abstractmethod
    def __call__(self, table: Array, values: Mapping[str, Array]) -> Returns:
        """Evaluate k points, given as rows of free parameters and as all the values."""

    def terms(self, values: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return the (k,) log likelihood, and the (k, n) terms of its `parts`."""
        raise NotImplementedError("The likelihood has no terms.")

    def called_as(self, calling: Calling) -> Self:
        """Return the likelihood, to be called as the verb's arguments say."""
        if calling.binds:
            raise ValueError(
                "This likelihood is an object that holds its own data, so args, kwargs "
                "and by_name do not apply. Leave them out."
            )
        return self

    def with_arguments(self, changes: Mapping[str, Any], free: Collection[str]) -> Self:
        """Return it with other keyword arguments. `free` is for the error message."""
        check_case_names(changes, (), "arguments", free)
        return self


class BlackBoxModel(Model):
    """A likelihood and its prior, whose coordinates lie in a `box`.

    Parameters
    ----------
    likelihood, prior
    fixed : mapping, optional
        The value of each parameter that is not free, or the name of one that it copies.
    constraint : callable, optional
        It maps the values of k points to a mask of those that are allowed. The prior is
        renormalised to these.
    aliases : mapping, optional
        The other names by which draws may know each parameter.

    Attributes
    ----------
    constant_error : float
        The standard error of the logarithm of the share that the constraint allows.
    """

    takes_pool = True

    def __init__(
        self,
        likelihood: BlackBoxLikelihood,
        prior: ParameterPrior,
        fixed: Mapping[str, Any] | None = None,
        constraint: Callable[[dict[str, Array]], Array] | None = None,
        aliases: Mapping[str, list[str]] | None = None,
    ) -> None:
        check_free_variables(list(prior.shapes), discrete=())
        check_dimension(len(prior.box), has_gradient=False)
        self.likelihood, self.prior = likelihood, prior
        self.aliases = dict(aliases or {})
        self._fixed, self._constraint = dict(fixed or {}), constraint
        self.unconstrained_shapes = prior.shapes
        number = np.dtype(np.float64)
        self.free = {name: Variable(own, number) for name, own in prior.shapes.items()}
        self.deterministic = {name: Variable((), number) for name in self._fixed}
        self.observed = ["likelihood"] if likelihood.parts else []
        self._read_prior()

    def _read_prior(self) -> None:
        self._read_angles()
        self._log_allowed = self.constant_error = 0.0
        if self._constraint is not None:
            self._log_allowed, self.constant_error = self._measure_allowed()

    def _read_angles(self) -> None:
        self.angles = self.prior.angles
        self.turns = {name: self.supports[name] for name in self.angles}

    @property
    def box(self) -> Array:
        return self.prior.box

    @property
    def supports(self) -> dict[str, Array]:
        prior = self.prior
        return {name: prior.supports[prior.columns_of(name)] for name in self.free}

    def _measure_allowed(self) -> tuple[float, float]:
        """Return the log of the prior's allowed mass, and its standard error."""
        counts: list[int] = []
        while sum(counts) < ENOUGH_ALLOWED and len(counts) < MOST_BLOCKS:
            cube = sobol_cube(self.dimension, CONSTRAINT_BLOCK, len(counts))
            table = self.prior.parameters(self.prior.from_cube(cube))
            counts.append(int(self._is_allowed(table).sum()))
        allowed, tried = sum(counts), len(counts) * CONSTRAINT_BLOCK
        if allowed < FEWEST_ALLOWED:
            raise ValueError(
                f"The constraints allow only {allowed:,} of {tried:,} draws of the "
                "prior, too few to normalise it. Narrow the other priors to what the "
                "constraints allow."
            )
        return float(np.log(allowed / tried)), stats.sem(counts) / np.mean(counts)

    def _is_allowed(self, table: Array) -> Array:
        if self._constraint is None:
            return np.ones(len(table), bool)
        return self._constraint(self._values(table))

    def _values(self, table: Array) -> dict[str, Array]:
        """Return the free and the fixed variables, given rows of parameters."""
        values = split(table[:, : len(self.box)], self.unconstrained_shapes)
        for name, own in self._fixed.items():
            values[name] = (
                values[own] if isinstance(own, str) else np.full(len(table), own)
            )
        return values

    @property
    def _turn_taking(self) -> AbstractContextManager[Any]:
        keeps_state = self.likelihood.keeps_state or self.prior.keeps_state
        return _ONE_AT_A_TIME if keeps_state else nullcontext()

    def evaluate(self, u: Array) -> Returns:
        """Return the log density and blobs. The likelihood sees only allowed points."""
        with self._turn_taking:
            log_prior, table = self._prior_and_parameters(u)
            if not len(rows := np.flatnonzero(log_prior > -np.inf)):
                return Returns(log_prior)
            found = self.likelihood(table[rows], self._values(table[rows]))
        found = replace(found, values=found.values + log_prior[rows])
        if len(rows) == len(u):
            return found
        return gather([(np.arange(len(u)), Returns(log_prior)), (rows, found)], len(u))

    def arguments_at(self, u: Array) -> tuple[Array, dict[str, Array]]:
        """Return what a likelihood is given at (k, d) coordinates."""
        table = self.prior.parameters(u)
        return table, self._values(table)

    def _prior_and_parameters(self, u: Array) -> tuple[Array, Array]:
        table = self.prior.parameters(u)
        is_allowed = np.isfinite(table[:, : u.shape[1]]).all(axis=1)
        is_allowed &= self._is_allowed(table)
        log_prior = self.prior.log_density(u) - self._log_allowed
        return np.where(is_allowed, log_prior, -np.inf), table

    def constrain(self, u: Array) -> dict[str, Array]:
        self.prior.check_resolution(u)
        return self.arguments_at(u)[1]

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        return self.prior.coordinates(joined(values[name] for name in self.free))

    def _log_density(self, u: Array) -> Array:
        return self.evaluate(u).values

    def _log_prior(self, u: Array) -> Array:
        return self._prior_and_parameters(u)[0]

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        values, table = self._prior_and_parameters(u)
        terms = np.full((len(u), len(self.likelihood.parts)), np.nan)
        if len(rows := np.flatnonzero(values > -np.inf)):
            total, terms[rows] = self.likelihood.terms(self._values(table[rows]))
            values[rows] += total
        return values, terms

    def observations(self, *names: str) -> list[Observations]:
        parts = self.likelihood.parts
        return [
            Observations.whole((len(parts),), {0: (names[0], parts)}, is_joint=True)
        ]

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        """Draw without regard to the known variables, as a transform must."""
        cube = np.empty((0, self.dimension))
        rng = np.random.default_rng(seed)
        while len(cube) < count:
            more = rng.random((count, self.dimension))
            if self._constraint is not None:
                table = self.prior.parameters(self.prior.from_cube(more))
                more = more[self._is_allowed(table)]
            cube = np.vstack([cube, more])
        values = self._values(self.prior.draw(cube[:count]))
        return {name: values[name] for name in self.free if name not in known}

    def with_case(self, /, **changes: Any) -> Self:
        """Return the model with other priors, fixed values or keyword arguments.

        A new prior may be wider than the old one, since the box moves with it.
        """
        priors, fixed, arguments = {}, {}, {}
        for name, value in changes.items():
            if name in self.free and is_distribution(value):
                priors[name] = value
            elif name in self._fixed and not self.prior.keeps_state:
                if not isinstance(value, Real):
                    raise ValueError(
                        f"{name!r} is fixed, so a case can only give it a number. "
                        "To free it, make another target."
                    )
                fixed[name] = value
            else:
                arguments[name] = value
        case = copy.copy(self)
        case._fixed = self._fixed | fixed
        if arguments:
            case.likelihood = self.likelihood.with_arguments(arguments, self.free)
        if priors:
            case.prior = self.prior.with_distributions(priors)
        if priors or fixed:
            case._read_prior()
        return case

    def called_as(self, calling: Calling, angles: Collection[str]) -> Self:
        """Return the model as a verb's arguments have it, with these further angles."""
        supports = self.supports
        if unbounded := [n for n in angles if not np.isfinite(supports[n]).all()]:
            raise ValueError(
                f"periodic names {name_list(unbounded)}, but the prior does not keep "
                "that to a fixed interval. Give it a uniform prior over one turn; or "
                "leave it out."
            )
        called = copy.copy(self)
        called.likelihood = self.likelihood.called_as(calling)
        called.prior = self.prior.with_angles(angles) if angles else self.prior
        called._read_angles()
        return called

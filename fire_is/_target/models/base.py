"""The protocol that a model follows, whichever library it is written in."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from math import prod
from typing import Any, Self

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.models.new_prior import NewPrior, is_distribution
from fire_is._target.models.observations import NamedAxes, Observations
from fire_is._target.models.recipe import Recipe

USUAL_TURN = np.array([-np.pi, np.pi])


class DiscreteVariablesError(ValueError):
    """A model has free variables that cannot be integrated over."""


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    axes: NamedAxes = field(default_factory=dict)
    first_index: int = 0  # The library counts its elements from this.


class Model(ABC):
    """A log density over unconstrained coordinates, and the variables behind them.

    Each method takes a batch: every array has a first axis of points, and `u` is
    (k, d). An adapter must supply `_log_density`, `constrain` and `unconstrain`. The
    other methods whose names start with an underscore are optional, and raise
    NotImplementedError where a library cannot do what they ask.

    Attributes
    ----------
    free, deterministic : dict
        The variables as they were declared.
    unconstrained_shapes : dict
        The shape of each free variable's part of `u`, in the order of its columns.
    observed, potentials : sequence
        The names of the observed variables; and of the further terms that vary with
        `u`, which may be either prior or likelihood.
    pointwise : sequence
        Further variables that the user may name as the terms of the likelihood.
    takes_pool : bool
        Whether batches of points are worth sending to a pool. Whole cases always are.
    survives_fork : bool
        Whether it can run in a worker that was forked from this process.
    angles : frozenset
        The free variables whose coordinates in `u` go round, from -π to π.
    walled_angles : frozenset
        The free variables that are angles, but whose coordinates are log odds.
    turns : mapping
        Each angle's (low, high), for all its elements or for each.
    placeholders : mapping
        Masks of the free variables' elements that the model ignores and `u` lacks.
    new_priors : mapping
        The priors that `with_case` has replaced. An adapter that sets
        `has_separate_priors` leaves these variables' own priors and log Jacobians out
        of every density that it returns.
    """

    free: dict[str, Variable]
    deterministic: dict[str, Variable]
    unconstrained_shapes: dict[str, tuple[int, ...]]
    observed: Sequence[str] = ()
    potentials: Sequence[str] = ()
    pointwise: Sequence[str] = ()
    takes_pool = False
    survives_fork = True
    angles: frozenset[str] = frozenset()
    walled_angles: frozenset[str] = frozenset()
    turns: Mapping[str, Array] = {}
    placeholders: Mapping[str, Array] = {}
    has_separate_priors = False
    new_priors: Mapping[str, NewPrior] = {}
    _recipe: Recipe | None = None  # An adapter that holds compiled code sets this.

    def __reduce_ex__(self, protocol: Any) -> Any:
        if self._recipe is None:
            return super().__reduce_ex__(protocol)
        return self._recipe.reduced()

    def __copy__(self) -> Self:
        """Share the compiled code, where `copy` would otherwise follow the recipe."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    @property
    def dimension(self) -> int:
        return sum(map(prod, self.unconstrained_shapes.values()))

    @property
    def box(self) -> Array:
        """The (d, 2) bounds of `u`. Most models have none but their angles'."""
        shapes = self.unconstrained_shapes
        reaches = [np.pi if name in self.angles else np.inf for name in shapes]
        reach = np.repeat(reaches, list(map(prod, shapes.values())))
        return np.column_stack([-reach, reach])

    @property
    def supports(self) -> Mapping[str, Array]:
        """A (low, high) row for each element, of the variables that state any."""
        return {}

    @abstractmethod
    def constrain(self, u: Array) -> dict[str, Array]:
        """Return the free and the deterministic variables."""

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """Return the (k, d) coordinates of these values of the free variables."""

    def log_density(self, u: Array) -> Array:
        """Return the (k,) log density, with every Jacobian and normalising constant."""
        return self._log_density(u) + self._log_new_priors(u)

    def with_gradient(self, u: Array) -> tuple[Array, Array]:
        """Return the log density and its (k, d) gradient."""
        values, gradient = self._with_gradient(u)
        for prior in self.new_priors.values():
            gradient = gradient + prior.gradient(u)
        return values + self._log_new_priors(u), gradient

    def terms(self, u: Array, *names: str) -> tuple[Array, Array]:
        """Return the log density, and the (k, n) terms of these variables side by side.

        They are observed variables or potentials.
        """
        values, terms = self._terms(u, names)
        return values + self._log_new_priors(u), terms

    def given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        """Return the log density and its gradient, without some of the observations.

        `is_kept` is an (n,) mask of the `terms` of these variables. The others are
        never added, so they may be huge, or -inf.
        """
        values, gradient = self._given_some(u, names, is_kept)
        for prior in self.new_priors.values():
            gradient = gradient + prior.gradient(u)
        return values + self._log_new_priors(u), gradient

    def observations(self, *names: str) -> list[Observations]:
        """Say which observation each of the `terms` of these variables belongs to."""
        raise NotImplementedError("The model has no pointwise likelihood.")

    def log_prior(self, u: Array) -> Array:
        """Return the (k,) log prior density of `u`, with its Jacobians.

        Potentials and factors count as likelihood.
        """
        return self._log_prior(u) + self._log_new_priors(u)

    def draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array] | None = None
    ) -> dict[str, Array]:
        """Return `count` prior draws of the free variables that are not `known`.

        Each is drawn given its parents, and `known` holds `count` values of some.
        """
        known = dict(known or {})
        rng = np.random.default_rng(seed)
        drawn = {
            name: prior.draw(count, rng)
            for name, prior in self.new_priors.items()
            if name not in known
        }
        if len(known | drawn) == len(self.free):
            return drawn
        return drawn | self._draw_prior(count, seed, known | drawn)

    def with_case(self, /, **changes: Any) -> Self:
        """Return this model with other data or priors, and the same compiled code.

        A free variable's name takes a frozen SciPy distribution, which becomes the
        prior of each of its elements. The coordinates stay as they were. Any other name
        is that of some data.
        """
        priors = {name: prior.distribution for name, prior in self.new_priors.items()}
        data: dict[str, Any] = {}
        for name, value in changes.items():
            is_prior = name in self.free and is_distribution(value)
            (priors if is_prior else data)[name] = value
        if priors and not self.has_separate_priors:
            raise ValueError(
                "This model cannot tell its priors from its likelihood, so it takes no "
                f"new prior for {name_list(priors)}. Change the prior in the model."
            )
        case = self._with_data(data) if data else copy.copy(self)
        case.new_priors = {
            name: case._new_prior(name, distribution)
            for name, distribution in priors.items()
        }
        case._recipe = self._recipe and self._recipe.with_changes(changes)
        return case

    def for_many_cases(self) -> Self:
        """Return this model, made to spend more on its first case and less on each."""
        return self

    def as_series(self) -> Self:
        """Return this model with each joint density of a series cut into its steps.

        A step's term is its density given the earlier steps.
        """
        return self

    @abstractmethod
    def _log_density(self, u: Array) -> Array: ...

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        raise NotImplementedError("The model has no gradient.")

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        raise NotImplementedError("The model has no pointwise likelihood.")

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        raise NotImplementedError("The model's terms have no gradient.")

    def _log_prior(self, u: Array) -> Array:
        raise NotImplementedError("The model has no separate prior.")

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        raise NotImplementedError("The model's prior cannot be drawn from.")

    def _with_data(self, data: Mapping[str, Any]) -> Self:
        """Return a new adapter for other data, or raise if a name is unknown."""
        raise NotImplementedError("The model takes no other data.")

    def _has_own_prior(self) -> Array:
        """Return a mask of the free variables whose priors have not been replaced."""
        return np.array(
            [name not in self.new_priors for name in self.unconstrained_shapes]
        )

    def _log_new_priors(self, u: Array) -> Array | int:
        return sum(prior.log_density(u) for prior in self.new_priors.values())

    def _new_prior(self, name: str, distribution: Any) -> NewPrior:
        columns = split(np.arange(self.dimension), self.unconstrained_shapes).get(name)
        if columns is None or name in self.angles:
            raise ValueError(
                f"{name!r} takes no new prior, as it is an angle or is no longer a "
                "free variable. Change its prior in the model."
            )
        return NewPrior.of(
            name,
            distribution,
            columns,
            self.dimension,
            lambda u: self.constrain(u)[name],
        )


def split(u: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Cut the last axis of `u` into variables of these shapes."""
    ends = accumulate(map(prod, shapes.values()))
    return {
        name: u[..., end - prod(shape) : end].reshape((*u.shape[:-1], *shape))
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def joined(arrays: Iterable[Array]) -> Array:
    """Put arrays of shape (k, ...) side by side in shape (k, d), undoing `split`."""
    return np.hstack(
        [np.reshape(array, (len(array), -1)) for array in arrays], dtype=np.float64
    )


def check_free_variables(free: Sequence[str], discrete: Sequence[str]) -> None:
    if discrete:
        raise DiscreteVariablesError(
            f"The model has discrete free variables ({name_list(discrete)}), and only "
            "continuous ones can be integrated over. Sum them out of the model; or use "
            "reweight with log_factor, which takes any draws."
        )
    if not free:
        raise ValueError(
            "The model has no free variables. Give it at least one that is not "
            "observed."
        )


def refuse_subsampling(names: Sequence[str]) -> None:
    if names:
        raise ValueError(
            f"The model subsamples its data (in {name_list(names)}), so its log "
            "density is random. Pass the same model on all the data."
        )

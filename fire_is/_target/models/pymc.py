"""The adapter for a PyMC model."""

import copy
import pickle
import re
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self
from weakref import WeakKeyDictionary

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.cases import check_case_names
from fire_is._target.models.base import (
    USUAL_TURN,
    Model,
    Variable,
    check_free_variables,
    joined,
    split,
)
from fire_is._target.models.observations import NamedAxes, Observations
from fire_is._target.models.pymc_graphs import PyMCGraphs, counter
from fire_is._target.models.pytensor_programs import GraphFunction, snapshot
from fire_is._target.models.recipe import Original, Recipe

# Each of the user's models has its compiled programs here, for as long as it lives.
_PROGRAMS: WeakKeyDictionary[Any, dict[Any, Any]] = WeakKeyDictionary()
_COMPILING = threading.Lock()  # PyTensor's settings are common to all threads.


class PyMCModel(Model):
    """A PyMC model's graphs and data, as they stood when this was made.

    The graphs are built anew for each adapter, since anything in the model may have
    changed. Only a graph that has not been met before is compiled.
    """

    has_separate_priors = True

    def __init__(self, model: Any) -> None:
        free = list(model.free_RVs)
        discrete = [rv.name for rv in free if not rv.dtype.startswith("float")]
        check_free_variables([rv.name for rv in free], discrete)
        self.angles = frozenset(
            rv.name
            for rv in free
            if getattr(model.rvs_to_transforms.get(rv), "name", None) == "circular"
        )
        self.turns = dict.fromkeys(self.angles, USUAL_TURN)
        self._recipe = Recipe(Original(_unpickled, model))
        self._graphs = graphs = PyMCGraphs(model)
        self.observed, self.potentials = list(graphs.observed), graphs.potentials
        self._programs = _PROGRAMS.setdefault(model, {})
        self._functions: dict[Any, GraphFunction] = {}
        self._dims = dict(model.named_vars_to_dims)
        self._coords = dict(model.coords)
        self._lengths = dict(model.dim_lengths)
        self._named_data = {
            name: variable
            for name, variable in model.named_vars.items()
            if hasattr(variable, "get_value")
        }
        roots = [*free, *graphs.declared.values(), *graphs.start, graphs.log_density]
        self._data = snapshot([*roots, *self._named_data.values()])
        self.unconstrained_shapes = dict.fromkeys(graphs.free, ())
        self._read_shapes()

    def _read_shapes(self) -> None:
        """Describe the variables, whose shapes may depend on the data."""
        graphs = self._graphs
        self._noise = np.random.default_rng(0)  # A Deterministic may be random.
        start = self._run("start", lambda: ([counter()], graphs.start), [np.zeros(1)])
        self.unconstrained_shapes = {
            name: array.shape[1:]
            for name, array in zip(graphs.free, start, strict=True)
        }
        self._start = joined(start)
        variables = {
            name: Variable(array.shape[1:], array.dtype, self._axes(name))
            for name, array in self.constrain(self._start).items()
        }
        self.free = {name: variables.pop(name) for name in graphs.free}
        self.deterministic = variables

    def constrain(self, u: Array) -> dict[str, Array]:
        declared = self._graphs.declared
        values = self._at(u, "constrain", [*declared.values()], seed=self._noise)
        return dict(zip(declared, values, strict=True))

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        arrays = [values[name] for name in self.free]
        return joined(self._run("unconstrain", self._graphs.unconstraining, arrays))

    def _log_density(self, u: Array) -> Array:
        if "gradient" in self._functions:  # That is quicker than to compile again.
            return self._with_gradient(u)[0]
        return self._at(u, "density", [self._graphs.log_density], is_hot=True)[0]

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        outputs = [self._graphs.log_density]
        value, *parts = self._at(
            u, "gradient", outputs, is_hot=True, with_gradient=True
        )
        return value, joined(parts)

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        values, *terms = self._shaped_terms(u, names)
        return values, joined(terms)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        case, key = copy.copy(self), ("given", *names)
        case._data = self._data | {self._graphs.is_kept.container: is_kept}
        outputs = [] if key in self._functions else [self._graphs.given_some(names)]
        value, *parts = case._at(u, key, outputs, is_hot=True, with_gradient=True)
        return value, joined(parts)

    def _shaped_terms(self, u: Array, names: Sequence[str]) -> list[Array]:
        outputs = [self._graphs.log_density, *map(self._graphs.terms.get, names)]
        return self._at(u, ("terms", *names), outputs, is_hot=True)

    def observations(self, *names: str) -> list[Observations]:
        _, *terms = self._shaped_terms(self._start, names)
        return [
            self._observations(name, own.shape[1:])
            for name, own in zip(names, terms, strict=True)
        ]

    def _observations(self, name: str, shape: tuple[int, ...]) -> Observations:
        """Describe a variable whose terms have this shape."""
        if name in self._graphs.joint_normals:
            table = Observations.whole(shape, self._axes(name))
            return replace(table, is_conditional=True)
        if name in self._graphs.series:  # PyMC has time last, and the terms first.
            dims = self._dims.get(name, ())[: len(shape)]
            axes = self._axes(name, [*dims[-1:], *dims[:-1]])
            return replace(Observations.whole(shape, axes), is_sequential=True)
        data = self._graphs.data.get(name)
        is_joint = data is None or data.ndim > len(shape)
        # PyMC splits data with gaps in two, and joins them in a Deterministic.
        whole = name.removesuffix("_observed")
        if whole not in self.deterministic or f"{whole}_unobserved" not in self.free:
            axes = self._axes(name, self._graphs.term_dims.get(name))
            return Observations.whole(shape, axes, is_joint)
        op = self._graphs.observed[name].owner.op
        if type(op).__name__ == "PartialObservedRV" and op.ndim_supp:
            raise ValueError(
                f"{whole!r} is multivariate, and some of its rows have missing "
                "elements. PyMC's term for such a row holds the imputed values too, so "
                "it is not the likelihood of what was seen. Observe the complete rows "
                "in one variable, and what was seen of the others in variables with "
                "their marginal distributions."
            )
        # Only the imputed elements move with the parameters.
        here, there = self.constrain(self._start + np.array([[0], [0.5]]))[whole]
        event_axes = tuple(range(-self._graphs.data[name].ndim + 1, 0))
        is_seen = np.all(here == there, axis=event_axes)
        return Observations(
            is_seen.shape, np.flatnonzero(is_seen), self._axes(whole), is_joint
        )

    def _log_prior(self, u: Array) -> Array:
        return self._at(u, "prior", [self._graphs.log_prior])[0]

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        others = [name for name in self.free if name not in known]
        try:
            values = self._run(
                ("draws", *known),
                lambda: self._graphs.prior_draws(list(known), others),
                [*known.values(), np.zeros(count)],
                seed,
            )
        except NotImplementedError:  # An improper prior cannot be drawn from.
            u = np.random.default_rng(seed).uniform(-2, 2, (count, self.dimension))
            near_zero = self.constrain(u)
            values = [near_zero[name] for name in others]
        return dict(zip(others, values, strict=True))

    def as_series(self) -> Self:
        series = copy.copy(self)
        series._graphs, series._functions = self._graphs.as_series(), {}
        return series

    def _with_data(self, data: Mapping[str, Any]) -> Self:
        """Do what `pm.set_data` does. A resized dimension loses its labels."""
        check_case_names(data, self._named_data, "pm.Data", self.free)
        case = copy.copy(self)
        case._data, case._coords = dict(self._data), dict(self._coords)
        resized: dict[str, int] = {}
        for name, value in data.items():
            variable = self._named_data[name]
            case._data[variable.container] = _as_data(name, value, variable.type)
            old, new = self._lengths_of(name), case._lengths_of(name)
            resized |= {dim: new[dim] for dim in new if new[dim] != old[dim]}
        for dim, length in resized.items():
            for name in self._named_data:
                if case._lengths_of(name).get(dim, length) != length:
                    raise ValueError(
                        f"The case gives the dimension {dim!r} a length of {length}, "
                        f"which {name!r} does not have. Set all the data along it."
                    )
            case._coords[dim] = None
            if hasattr(size := self._lengths[dim], "get_value"):
                case._data[size.container] = np.array(length, size.dtype)
        case._read_shapes()
        return case

    def _lengths_of(self, name: str) -> dict[str, int]:
        """Return the length of a `pm.Data` along each of its named dimensions."""
        shape = self._data[self._named_data[name].container].shape
        return {dim: shape[axis] for axis, (dim, _) in self._axes(name).items()}

    def _axes(self, name: str, dims: Sequence[str] | None = None) -> NamedAxes:
        """Return the named axes of a variable, or else these `dims` of its terms."""
        return {
            axis: (dim, self._coords.get(dim))
            for axis, dim in enumerate(dims or self._dims.get(name, ()))
            if dim is not None
        }

    def _at(self, u: Array, key: Any, outputs: list[Any], **options: Any) -> Any:
        """Return the values of `outputs` at unconstrained points."""
        arrays = list(split(u, self.unconstrained_shapes).values())
        return self._run(key, lambda: (self._graphs.inputs, outputs), arrays, **options)

    def _run(
        self,
        key: Any,
        graph: Callable[[], tuple[list[Any], list[Any]]],
        arrays: list[Array],
        seed: Any = 0,
        **options: bool,
    ) -> list[Array]:
        """Evaluate a graph on this adapter's data.

        `graph` gives its inputs and outputs, and is called only once for each `key`.
        """
        if key not in self._functions:
            with _COMPILING:
                inputs, outputs = graph()
                function = GraphFunction(
                    self._programs, key, inputs, outputs, **options
                )
            self._functions[key] = function
        data = self._data | {
            self._graphs.has_own_prior.container: self._has_own_prior()
        }
        try:
            return self._functions[key](arrays, data, seed)
        except (ValueError, AssertionError) as error:
            cause = str(error).partition("\n")[0]
            if not (self._named_data and re.search("shape|broadcast", cause)):
                raise
            raise ValueError(
                f"The shapes within the PyMC model do not agree: {cause} If "
                f"{name_list(self._named_data)} were set for predictions, call "
                "pm.set_data with the data of the fit again."
            ) from error


def _unpickled(pickled: bytes) -> PyMCModel:
    return PyMCModel(pickle.loads(pickled))


def _as_data(name: str, value: Any, like: Any) -> Array:
    """Return a copy of a case's value, in the tensor type `like` of its `pm.Data`."""
    try:
        given = np.ma.filled(np.ma.asarray(value, np.float64), np.nan)
        is_rounded = np.dtype(like.dtype).kind != "f" and np.any(given % 1)
        if not (np.isnan(given).any() or is_rounded):
            return like.filter(np.array(value, like.dtype))
    except (TypeError, ValueError):
        pass
    raise ValueError(
        f"The case's {name!r} must be like the model's: numbers of type {like.dtype} "
        f"along {like.ndim} axes, with none missing. It is {value!r:.80}."
    )

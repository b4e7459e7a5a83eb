"""A PyMC model, as graphs that PyTensor compiles for batches of points."""

import re
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from math import prod
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.models.base import (
    USUAL_TURN,
    Model,
    Variable,
    check_free_variables,
    joined,
    refuse_subsampling,
    split,
)


class PyMCModel(Model):
    def __init__(self, model: Any) -> None:
        from pymc.logprob.transforms import CircularTransform

        free = model.free_RVs
        discrete = [rv.name for rv in free if not rv.dtype.startswith("float")]
        check_free_variables([rv.name for rv in free], discrete)
        refuse_subsampling([rv.name for rv in model.basic_RVs if _is_minibatch(rv)])
        self._inputs = [model.rvs_to_values[rv] for rv in free]
        start = model.initial_point(random_seed=0)
        self.unconstrained_shapes = {
            rv.name: start[model.rvs_to_values[rv].name].shape for rv in free
        }
        transforms = [model.rvs_to_transforms.get(rv) for rv in free]
        self.angles = frozenset(
            rv.name
            for rv, transform in zip(free, transforms, strict=True)
            if isinstance(transform, CircularTransform)
        )
        self.turns = dict.fromkeys(self.angles, USUAL_TURN)

        declared = [*free, *model.deterministics]
        self._names = [variable.name for variable in declared]
        self._constrain = _batched(
            self._inputs, model.replace_rvs_by_values(declared), once=True
        )
        at_start = self.constrain(
            joined(start[value.name][None] for value in self._inputs)
        )
        variables = {
            name: Variable(array.shape[1:], array.dtype, _axes(model, name))
            for name, array in at_start.items()
        }
        self.free = {rv.name: variables.pop(rv.name) for rv in free}
        self.deterministic = variables

        self._unconstrain = _batched(*_forward_graph(free, transforms), once=True)
        self._model = model
        self.observed = {rv.name: _labels(model, rv.name) for rv in model.observed_RVs}
        self._log_density = self._with_gradient = None

    def log_density(self, u: Array) -> Array:
        # the slow step, so it waits until the draws have been checked
        if self._log_density is None:
            self._log_density = _batched(
                self._inputs, [self._model.logp(jacobian=True)], once=False
            )
        return self._log_density(list(split(u, self.unconstrained_shapes).values()))[0]

    def with_gradient(self, u: Array) -> tuple[Array, Array]:
        if self._with_gradient is None:
            outputs = _with_gradient_graph(self._model, self._inputs)
            self._with_gradient = _batched(self._inputs, outputs, once=False)
        value, *parts = self._with_gradient(
            list(split(u, self.unconstrained_shapes).values())
        )
        return value, joined(parts)

    def with_terms(self, name: str) -> Callable[[Array], tuple[Array, Array]]:
        model = self._model
        outputs = [model.logp(jacobian=True), model.logp([model[name]], sum=False)[0]]
        compiled = _batched(self._inputs, outputs, once=False)

        def evaluate(u: Array) -> tuple[Array, Array]:
            values, terms = compiled(list(split(u, self.unconstrained_shapes).values()))
            return values, terms.reshape(len(u), -1)

        return evaluate

    def from_prior(self, known: Mapping[str, Array], count: int) -> dict[str, Array]:
        from pytensor.graph.replace import graph_replace
        from pytensor.tensor import scalar

        given = {self._model[name]: self._model[name].type() for name in known}
        others = [rv for rv in self._model.free_RVs if rv.name not in known]
        drawn = graph_replace(others, given, strict=False)
        # With nothing known, only this input says how many draws to make.
        inputs = [*given.values(), scalar()]
        try:
            values = _batched(inputs, drawn, once=True)(
                [*known.values(), np.zeros(count)]
            )
        except NotImplementedError:  # an improper prior cannot be drawn from
            d = sum(map(prod, self.unconstrained_shapes.values()))
            near_zero = self.constrain(
                np.random.default_rng(0).uniform(-2, 2, (count, d))
            )
            values = [near_zero[rv.name] for rv in others]
        return {rv.name: own for rv, own in zip(others, values, strict=True)}

    def constrain(self, u: Array) -> dict[str, Array]:
        values = self._constrain(list(split(u, self.unconstrained_shapes).values()))
        return dict(zip(self._names, values, strict=True))

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        return joined(self._unconstrain([values[name] for name in self.free]))


def _with_gradient_graph(model: Any, inputs: list[Any]) -> list[Any]:
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.gradient import NullTypeGradError, grad

    # The rewrites make the graph stable, as they do for PyMC's own NUTS.
    log_density = rewrite_pregrad(model.logp(jacobian=True))
    try:
        return [log_density, *grad(log_density, inputs, disconnected_inputs="ignore")]
    except NullTypeGradError as error:
        raise NotImplementedError(str(error)) from error


def _is_minibatch(rv: Any) -> bool:
    return "Minibatch" in type(rv.owner.op).__name__


def _forward_graph(
    free: list[Any], transforms: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Inputs for the free variables' values, and their unconstrained forms.

    A transform may depend on other variables, as an interval does on its ends.
    """
    from pytensor.graph.replace import graph_replace

    values = [rv.type() for rv in free]
    forward = [
        rv if transform is None else transform.forward(rv, *rv.owner.inputs)
        for rv, transform in zip(free, transforms, strict=True)
    ]
    replacements = dict(zip(free, values, strict=True))
    return values, graph_replace(forward, replacements, strict=False)


def _axes(model: Any, name: str) -> dict[int, tuple[str, Sequence[Any] | None]]:
    dims = model.named_vars_to_dims.get(name, ())
    return {
        axis: (dim, model.coords.get(dim))
        for axis, dim in enumerate(dims)
        if dim is not None
    }


def _labels(model: Any, name: str) -> list[Any] | None:
    """Those along a variable's first axis."""
    labels = _axes(model, name).get(0, ("", None))[1]
    return None if labels is None else list(labels)


def _batched(inputs: list[Any], outputs: list[Any], once: bool) -> Any:
    """Compile for arrays with a first axis of points.

    What runs only `once` is not worth a C or Numba compiler.
    """
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as compile_graph
    from pymc.pytensorf import find_rng_nodes
    from pytensor import shared
    from pytensor.compile.mode import Mode
    from pytensor.graph.replace import graph_replace

    # Compiling seeds the generators of a random graph, so it gets its own.
    generators = {
        old: shared(np.random.default_rng(0)) for old in find_rng_nodes(outputs)
    }
    if generators:
        outputs = graph_replace(outputs, generators)

    # PyMC's own `compile` turns a failed check of a parameter into a density of zero.
    options = {
        "on_unused_input": "ignore",
        "random_seed": 0,
        "mode": Mode("py", "fast_compile") if once else None,
    }
    batches = [
        pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable in inputs
    ]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about graphs that the user never wrote
        batch_of = dict(zip(inputs, batches, strict=True))
        # Vectorised, a random graph would give the whole batch the same noise.
        vectorised = None if generators else _vectorised(outputs, batch_of)
        if vectorised is None:
            at_one_point = compile_graph(inputs, outputs, **options)
            compiled = partial(_point_by_point, at_one_point)
        else:
            compiled = compile_graph(batches, vectorised, **options)

    def evaluate(arrays: list[Array]) -> list[Array]:
        pairs = zip(arrays, inputs, strict=True)
        with np.errstate(all="ignore"):
            results = compiled(*(array.astype(like.dtype) for array, like in pairs))
        # An output that depends on no variable has no axis of points.
        shapes = [
            array.shape[array.ndim - like.ndim :]
            for array, like in zip(results, outputs, strict=True)
        ]
        return [
            np.broadcast_to(array, (len(arrays[0]), *shape))
            for array, shape in zip(results, shapes, strict=True)
        ]

    return evaluate


def _vectorised(outputs: list[Any], batches: dict[Any, Any]) -> list[Any] | None:
    """None if PyTensor could only loop, as over a Cholesky factor.

    That is no faster, and far slower to compile.
    """
    from pymc.logprob.utils import local_check_parameter_to_ninf_switch
    from pytensor.graph import ancestors, clone_replace, rewrite_graph
    from pytensor.graph.replace import vectorize_graph
    from pytensor.graph.rewriting.basic import in2out

    try:
        # Vectorised as it stands, a check that fails at one point would zero the
        # density of the whole batch.
        checks = in2out(local_check_parameter_to_ninf_switch)
        inputs = [variable.type() for variable in batches]
        copies = clone_replace(outputs, dict(zip(batches, inputs, strict=True)))
        switched = rewrite_graph(copies, include=(), custom_rewrite=checks)
        vectorised = vectorize_graph(
            switched, dict(zip(inputs, batches.values(), strict=True))
        )
    except Exception:  # each operation that cannot be vectorised says so in its own way
        return None
    operations = (node.owner.op for node in ancestors(vectorised) if node.owner)
    return None if any(map(_resists_batches, operations)) else vectorised


def _resists_batches(op: Any) -> bool:
    looped = getattr(op, "core_op", None)
    is_slow_loop = re.search("linalg|scan", type(looped).__module__) is not None
    return is_slow_loop or type(op).__name__ == "CheckParameterValue"


def _point_by_point(function: Callable[..., Any], *arrays: Array) -> list[Array]:
    return [np.array(column) for column in zip(*map(function, *arrays), strict=True)]

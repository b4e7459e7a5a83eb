"""PyTensor graphs, compiled for batches of points, and only once for each graph.

A compiled program holds no data: the values of the graph's shared variables are given
to it with each call. So it serves any graph with the same operations and constants.
"""

import hashlib
import pickle
import re
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array


class GraphFunction:
    """A graph as a function of arrays that have a first axis of points.

    It is compiled unless `programs` has the same graph under `key`, and is left there.

    Parameters
    ----------
    is_hot : bool
        Whether it runs often enough to be worth a C or Numba compiler. It is then
        compiled for one point: that takes a third of the time that a vectorised graph
        takes, and runs about as fast.
    with_gradient : bool
        Whether to follow the one output with its gradient in each input.
    """

    def __init__(
        self,
        programs: dict[Any, Any],
        key: Any,
        inputs: list[Any],
        outputs: list[Any],
        is_hot: bool = False,
        with_gradient: bool = False,
    ) -> None:
        from pytensor import config

        structure, self._shared = _structure(inputs, outputs)
        structure += [config.mode, config.linker]
        known, program = programs.get(key, (None, None))
        if known != structure:
            inputs, outputs = _without_named_dims(inputs, outputs)
            if with_gradient:
                outputs = _with_gradient(outputs[0], inputs)
            program = _Program(inputs, outputs, self._shared, is_hot)
            programs[key] = structure, program
        self._program = program

    def __call__(
        self, arrays: Sequence[Array], data: Mapping[Any, Any], seed: Any = 0
    ) -> list[Array]:
        """Return the outputs, with the shared variables' values as in a `snapshot`.

        `seed` is a whole number or a `numpy.random.Generator`, for a random graph.
        """
        values = [
            data[one.container] if one.container in data else one.get_value()
            for one in self._shared
        ]
        return self._program(arrays, values, seed)


def snapshot(outputs: Sequence[Any]) -> dict[Any, Any]:
    """Return a copy of the value of each shared variable that a graph reads.

    The keys are their containers, which the clones of a variable have in common.
    """
    from pytensor.compile import SharedVariable
    from pytensor.graph import graph_inputs

    found = (one for one in graph_inputs(outputs) if isinstance(one, SharedVariable))
    return {variable.container: variable.get_value() for variable in found}


def plain_tensor(variable: Any) -> Any:
    """Return a variable without the names that `pymc.dims` gives to its axes."""
    return variable.values if hasattr(variable.type, "dims") else variable


def _without_named_dims(
    inputs: list[Any], outputs: list[Any]
) -> tuple[list[Any], list[Any]]:
    """Return the graph in plain tensors, which alone can be vectorised."""
    import pytensor.tensor as pt
    from pytensor.graph import ancestors, clone_replace, rewrite_graph

    if not any(hasattr(one.type, "dims") for one in ancestors([*inputs, *outputs])):
        return inputs, outputs
    from pytensor.xtensor import as_xtensor

    plain = [pt.tensor(dtype=one.dtype, shape=one.type.shape) for one in inputs]
    renamed = {
        old: as_xtensor(new, old.type.dims) if hasattr(old.type, "dims") else new
        for old, new in zip(inputs, plain, strict=True)
    }
    copies = clone_replace([*map(plain_tensor, outputs)], renamed)
    return plain, rewrite_graph(copies, include=("lower_xtensor",))


def _structure(inputs: list[Any], outputs: list[Any]) -> tuple[list[Any], list[Any]]:
    """Return a list that is equal only for graphs that compute the same function.

    The graph's shared variables come second, in an order that equal graphs agree on.
    """
    from pytensor.compile import SharedVariable
    from pytensor.graph.basic import Constant

    places = {variable: place for place, variable in enumerate(inputs)}
    structure: list[Any] = [[variable.type for variable in inputs]]
    shared = []
    # Each variable is listed after those that it is computed from.
    stack = outputs[::-1]
    while stack:
        variable = stack.pop()
        node = variable.owner
        if variable in places:
            continue
        if node is None:
            places[variable] = len(places)
            if isinstance(variable, SharedVariable):
                shared.append(variable)
            # A constant may be a view of an array that the user has since written to.
            value = _digest(variable.data) if isinstance(variable, Constant) else None
            structure.append((variable.type, value))
        elif waiting := [one for one in node.inputs if one not in places]:
            stack += [variable, *waiting]
        else:
            structure.append((_operation(node.op), [places[v] for v in node.inputs]))
            for output in node.outputs:
                places.setdefault(output, len(places))
    return [*structure, [places[output] for output in outputs]], shared


def _operation(op: Any) -> Any:
    """Return what identifies an operation, with the constants of its inner graph."""
    if not hasattr(op, "inner_outputs"):
        return op
    return op, _structure(list(op.inner_inputs), list(op.inner_outputs))[0]


def _digest(value: Any) -> bytes:
    return hashlib.sha256(pickle.dumps(value)).digest()


def _with_gradient(log_density: Any, inputs: list[Any]) -> list[Any]:
    from pymc.pytensorf import rewrite_pregrad
    from pytensor.gradient import NullTypeGradError, grad
    from pytensor.graph import clone_replace

    # The rewrites make the graph stable, as they do for PyMC's own NUTS. They work in
    # place, and other functions share this graph.
    copy = clone_replace(log_density, dict(zip(inputs, inputs, strict=True)))
    log_density = rewrite_pregrad(copy)
    try:
        return [log_density, *grad(log_density, inputs, disconnected_inputs="ignore")]
    except NullTypeGradError as error:
        raise NotImplementedError(str(error)) from error


class _Program:
    """A compiled graph, which reads copies of the `shared` variables."""

    def __init__(
        self, inputs: list[Any], outputs: list[Any], shared: list[Any], is_hot: bool
    ) -> None:
        from pymc.pytensorf import collect_default_updates, find_rng_nodes
        from pytensor.graph.replace import graph_replace

        self._copies = [
            type(old)(name=old.name, type=old.type, value=old.get_value(), strict=False)
            for old in shared
        ]
        if shared:
            copy_of = dict(zip(shared, self._copies, strict=True))
            outputs = graph_replace(outputs, copy_of, strict=False)
        self._dtypes = [variable.dtype for variable in inputs]
        self._ranks = [variable.ndim for variable in outputs]
        self._generators = list(collect_default_updates(outputs, inputs=inputs))
        is_random = bool(find_rng_nodes(outputs))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The user never wrote these graphs.
            self._function = _compiled(inputs, outputs, is_hot, is_random)
        # A compiled function has one store for its values, whoever calls it.
        self._lock = threading.Lock()

    def __call__(
        self, arrays: Sequence[Array], values: list[Any], seed: Any
    ) -> list[Array]:
        pairs = zip(arrays, self._dtypes, strict=True)
        with self._lock, np.errstate(all="ignore"):
            for copy, value in zip(self._copies, values, strict=True):
                copy.set_value(value, borrow=True)
            count = len(self._generators)
            streams = np.random.default_rng(seed).spawn(count) if count else []
            for generator, stream in zip(self._generators, streams, strict=True):
                generator.set_value(stream, borrow=True)
            results = self._function(
                *(array.astype(dtype, "C") for array, dtype in pairs)
            )
        # An output that depends on no input has no axis of points.
        return [
            np.broadcast_to(array, (len(arrays[0]), *array.shape[array.ndim - rank :]))
            for array, rank in zip(results, self._ranks, strict=True)
        ]


def _compiled(
    inputs: list[Any], outputs: list[Any], is_hot: bool, is_random: bool
) -> Callable[..., list[Array]]:
    """Compile a graph of one point into a function of batches."""
    import pytensor.tensor as pt
    from pymc.pytensorf import compile as compile_graph
    from pytensor.compile.mode import Mode

    # PyMC's own `compile` turns a failed check of a parameter into a density of zero.
    options = {
        "on_unused_input": "ignore",
        "random_seed": 0,
        "mode": None if is_hot else Mode("py", "fast_compile"),
    }
    batches = {
        variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable in inputs
    }
    # Vectorised, a random graph would give the whole batch the same noise.
    vectorised = None if is_hot or is_random else _vectorised(outputs, batches)
    if vectorised is None:
        return _looped(compile_graph(inputs, outputs, **options))
    at_once = compile_graph([*batches.values()], vectorised, **options)
    in_turn = None

    def function(*arrays: Array) -> list[Array]:
        nonlocal in_turn
        if in_turn is None:
            try:
                return at_once(*arrays)
            except (ValueError, IndexError):
                # A shape within the graph differs by point, as behind a boolean mask.
                with warnings.catch_warnings(action="ignore"):
                    in_turn = _looped(compile_graph(inputs, outputs, **options))
        return in_turn(*arrays)

    return function


def _looped(at_one_point: Any) -> Callable[..., list[Array]]:
    """Turn a compiled PyTensor function of one point into a function of batches.

    PyTensor's checks of the arguments take longer than a small model does. So only the
    first point of a batch is checked, and the rest go straight to Numba's function.
    """
    from pytensor.link.numba.linker import NumbaLinker

    maker = at_one_point.maker
    is_direct = isinstance(maker.linker, NumbaLinker) and not any(
        one.update is not None for one in maker.inputs
    )

    def function(*arrays: Array) -> list[Array]:
        # A scalar must be an array too, for the compiled code.
        columns = (own if own.ndim > 1 else map(np.asarray, own) for own in arrays)
        points = list(zip(*columns, strict=True))
        results = [at_one_point(*points[0])]
        if is_direct:
            shared = [cell.data for cell in at_one_point.input_storage[len(arrays) :]]
            direct = at_one_point.vm.jit_fn
            results += [direct(*point, *shared) for point in points[1:]]
        else:
            results += [at_one_point(*point) for point in points[1:]]
        return [np.array(column) for column in zip(*results, strict=True)]

    return function


def _vectorised(outputs: list[Any], batches: dict[Any, Any]) -> list[Any] | None:
    """Return the graph for batches, or None if PyTensor could only loop over them.

    Such a loop, as over a Cholesky factor, is no faster, and far slower to compile.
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
    except Exception:  # Each operation that cannot be vectorised has its own error.
        return None
    operations = (node.owner.op for node in ancestors(vectorised) if node.owner)
    return None if any(map(_resists_batches, operations)) else vectorised


def _resists_batches(op: Any) -> bool:
    looped = getattr(op, "core_op", None)
    is_slow_loop = re.search("linalg|scan", type(looped).__module__) is not None
    # A branch must not be evaluated at the points that do not take it.
    is_branch = "IfElse" in (type(op).__name__, type(looped).__name__)
    return is_slow_loop or is_branch or type(op).__name__ == "CheckParameterValue"

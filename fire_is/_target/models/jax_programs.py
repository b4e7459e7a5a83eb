"""JAX functions, compiled for batches of points, and only once for each program.

The numbers in a function's trace become arguments of the compiled program, which
therefore serves any data of the same shapes.
"""

import hashlib
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks

BATCH_ROWS = 32  # JAX compiles anew for every shape. This is one row for each chain.
KEPT_PROGRAMS = 64  # A model has up to six, and they hold neither it nor its data.
_TRACING = threading.RLock()  # NumPyro has one stack of handlers for all threads.


def precision(is_double: bool) -> Any:
    """Return a context that sets the precision for this thread alone."""
    import jax.experimental

    # Older releases have it in `experimental`.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(is_double)


@contextmanager
def caches_apart() -> Iterator[None]:
    """Trace in one thread at a time, and clear JAX's caches before and after.

    JAX remembers the precision in which it first met a NumPy array, and fails on
    meeting it in the other. That would break a model that reads global data after a run
    in single precision, and the user's next run. Its caches would also hide a change to
    the globals of a function that the model calls.
    """
    import jax

    with _TRACING:
        jax.clear_caches()
        try:
            yield
        finally:
            jax.clear_caches()


def compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Return `function` compiled for arguments like the `examples`."""
    program, numbers, shapes = _traced(function, *examples)
    return _executable(program, numbers, shapes, examples)


def batched(
    function: Callable[..., Any],
    is_double: bool,
    rows: int = BATCH_ROWS,
    *,
    is_general: bool = True,
) -> Callable[..., Any]:
    """Turn a function of one point into one of (k, d) points.

    It becomes a compiled loop over up to `rows` points. On a CPU that is as fast as a
    vectorised function, and a lone point, as the searches send, costs no padding.

    Any further arguments are the same for all the points, and must keep their shapes
    from call to call. It may return an array, or a tuple or dict of them.

    Unless it `is_general`, the scalars in its trace are compiled in. A call then takes
    half as long, but a function with other scalars needs a program of its own.
    """
    import jax

    executable = None

    def compile_loop(block: Array, count: Any, *others: Any) -> Callable[..., Any]:
        program, numbers, shapes = _traced(
            function, block[0], *others, is_general=is_general
        )

        def over_rows(numbers: Any, points: Any, count: Any, *others: Any) -> Any:
            def fill(row: Any, tables: list[Any]) -> list[Any]:
                pairs = zip(tables, program(numbers, points[row], *others), strict=True)
                return [table.at[row].set(found) for table, found in pairs]

            tables = [
                jax.numpy.zeros((rows, *one.shape), one.dtype)
                for one in jax.tree.leaves(shapes)
            ]
            return jax.lax.fori_loop(0, count, fill, tables)

        return _executable(over_rows, numbers, shapes, (block, count, *others))

    def evaluate(points: Array, *others: Any) -> Any:
        nonlocal executable
        parts = []
        with precision(is_double):
            for some in row_blocks(len(points), rows):
                block = np.zeros((rows, points.shape[1]), "fd"[is_double])
                count = np.int32(len(points[some]))
                block[:count] = points[some]
                if executable is None:
                    with caches_apart():
                        executable = compile_loop(block, count, *others)
                parts.append(executable(block, count, *others))
        return jax.tree.map(
            lambda *arrays: np.concatenate(arrays)[: len(points)], *parts
        )

    return evaluate


def fingerprint(function: Callable[..., Any], *examples: Any) -> bytes | None:
    """Return a digest of all that a function computes, or None if that is unknown."""
    import jax

    program, numbers, shapes = _traced(function, *examples)
    if (code := _lowered(program, numbers, examples)[1]) is None:
        return None
    digest = hashlib.sha256(code + str(jax.tree.structure(shapes)).encode())
    for array in jax.tree.leaves(numbers):
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        values = jax.random.key_data(array) if is_key else array
        digest.update(np.asarray(values).tobytes())
    return digest.digest()


def _traced(
    function: Callable[..., Any], *examples: Any, is_general: bool = True
) -> tuple[Any, Any, Any]:
    """Trace a function into a program, whose first argument holds its numbers.

    Return that program, which gives a flat list; those numbers; and the shapes of the
    function's results.
    """
    import jax
    from jax.extend.core import Literal

    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    steps = trace.jaxpr.eqns

    def is_number(atom: Any) -> bool:
        return (
            is_general
            and isinstance(atom, Literal)
            and atom.aval.dtype != jax.dtypes.float0
        )

    literals = [
        np.asarray(atom.val, atom.aval.dtype)
        for step in steps
        for atom in step.invars
        if is_number(atom)
    ]

    def program(numbers: tuple[list[Any], list[Any]], *arguments: Any) -> Any:
        constants, given = numbers[0], iter(numbers[1])
        opened = [
            step.replace(
                invars=[
                    Literal(next(given), atom.aval) if is_number(atom) else atom
                    for atom in step.invars
                ]
            )
            for step in steps
        ]
        jaxpr = trace.jaxpr.replace(constvars=trace.jaxpr.constvars, eqns=opened)
        return jax.core.eval_jaxpr(jaxpr, constants, *jax.tree.leaves(arguments))

    return program, jax.device_put((list(trace.consts), literals)), shapes


def _lowered(program: Any, numbers: Any, examples: Any) -> tuple[Any, bytes | None]:
    """Return a program as XLA takes it, and a digest if its text tells what it does."""
    import jax

    # With every argument kept, the text says all that the executable does.
    lowered = jax.jit(program, keep_unused=True).lower(numbers, *examples)
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        return lowered, None
    return lowered, hashlib.sha256(f"{lowered.in_tree} {text}".encode()).digest()


def _executable(
    program: Any, numbers: Any, shapes: Any, examples: Any
) -> Callable[..., Any]:
    """Compile a program unless it has been met before, and bind it to its numbers."""
    import jax

    lowered, digest = _lowered(program, numbers, examples)
    slot = [None] if digest is None else _slot(digest)
    executable = slot[0] = slot[0] or lowered.compile()
    tree = jax.tree.structure(shapes)
    return lambda *arguments: tree.unflatten(
        map(np.asarray, executable(numbers, *arguments))
    )


@lru_cache(KEPT_PROGRAMS)
def _slot(digest: bytes) -> list[Any]:
    """Return the place of the executable for a program's text."""
    return [None]

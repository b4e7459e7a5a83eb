"""JAX functions, compiled for batches of points, and only once for each program.

A function is traced anew for each adapter, since its arguments, its closure or its
globals may have changed. The numbers in the trace become arguments of the compiled
program, which therefore serves any data of the same shapes.
"""

import hashlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks

# JAX compiles anew for every shape, so batches are padded to one row for each chain.
BATCH_ROWS = 32
KEPT_PROGRAMS = 64  # A model has up to six, and they hold neither it nor its data.


def precision(is_double: bool) -> Any:
    """Return a context that sets the precision for this thread alone."""
    import jax.experimental

    # Older releases have it in `experimental`.
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(is_double)


@contextmanager
def caches_apart() -> Iterator[None]:
    """Clear JAX's caches before and after tracing.

    JAX remembers the precision in which it first met a NumPy array, and fails on
    meeting it in the other. That would break a model that reads global data after a run
    in single precision, and the user's next run. Its caches would also hide a change to
    the globals of a function that the model calls.
    """
    import jax

    jax.clear_caches()
    try:
        yield
    finally:
        jax.clear_caches()


def compiled(function: Callable[..., Any], *examples: Any) -> Callable[..., Any]:
    """Return `function` compiled for arguments like the `examples`."""
    import jax
    from jax.extend.core import Literal

    trace, shapes = jax.make_jaxpr(function, return_shape=True)(*examples)
    steps = trace.jaxpr.eqns

    def is_number(atom: Any) -> bool:
        return isinstance(atom, Literal) and atom.aval.dtype != jax.dtypes.float0

    literals = [
        np.asarray(atom.val, atom.aval.dtype)
        for step in steps
        for atom in step.invars
        if is_number(atom)
    ]

    def program(constants: list[Any], literals: list[Any], *arguments: Any) -> Any:
        given = iter(literals)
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

    numbers = jax.device_put((list(trace.consts), literals))
    # With every argument kept, the text says all that the executable does.
    lowered = jax.jit(program, keep_unused=True).lower(*numbers, *examples)
    text = lowered.as_text()
    if "callback" in text:  # The text does not say which Python function is called.
        executable = lowered.compile()
    else:
        digest = hashlib.sha256(f"{len(literals)} {text}".encode()).digest()
        slot = _slot(digest)
        executable = slot[0] = slot[0] or lowered.compile()
    tree = jax.tree.structure(shapes)
    return lambda *arguments: tree.unflatten(
        map(np.asarray, executable(*numbers, *arguments))
    )


@lru_cache(KEPT_PROGRAMS)
def _slot(digest: bytes) -> list[Any]:
    """Return the place of the executable for a program's text."""
    return [None]


def batched(
    function: Callable[..., Any], is_double: bool, rows: int = BATCH_ROWS
) -> Callable[..., Any]:
    """Turn a function of one point into one of (k, d) points.

    Any further arguments are the same for all the points, and must keep their shapes
    from call to call. It may return an array, or a tuple or dict of them.
    """
    import jax

    executable = None

    def evaluate(points: Array, *others: Array) -> Any:
        nonlocal executable
        padded = np.pad(points, ((0, -len(points) % rows), (0, 0)), mode="edge")
        padded = padded.astype(np.float64 if is_double else np.float32)
        with precision(is_double):
            if executable is None:
                vectorised = jax.vmap(function, (0, *[None] * len(others)))
                with caches_apart():
                    executable = compiled(vectorised, padded[:rows], *others)
            parts = [
                executable(padded[block], *others)
                for block in row_blocks(len(padded), rows)
            ]
        return jax.tree.map(
            lambda *arrays: np.concatenate(arrays)[: len(points)], *parts
        )

    return evaluate


def looped(function: Callable[..., Any], is_double: bool) -> Callable[..., Any]:
    """Do what `batched` does, by a compiled loop over the points.

    A lone point then costs no padding. That suits short runs, in which the searches
    make most of the calls.
    """
    import jax

    def over_rows(points: Any, count: Any, *others: Any) -> Any:
        trace, shapes = jax.make_jaxpr(function, return_shape=True)(points[0], *others)
        fixed = jax.tree.leaves(others)

        def fill(row: Any, tables: list[Any]) -> list[Any]:
            found = jax.core.eval_jaxpr(trace.jaxpr, trace.consts, points[row], *fixed)
            return [t.at[row].set(one) for t, one in zip(tables, found, strict=True)]

        tables = [
            jax.numpy.zeros((BATCH_ROWS, *one.shape), one.dtype)
            for one in jax.tree.leaves(shapes)
        ]
        filled = jax.lax.fori_loop(0, count, fill, tables)
        return jax.tree.unflatten(jax.tree.structure(shapes), filled)

    executable = None

    def evaluate(points: Array, *others: Any) -> Any:
        nonlocal executable
        parts = []
        with precision(is_double):
            for rows in row_blocks(len(points), BATCH_ROWS):
                block = np.zeros((BATCH_ROWS, points.shape[1]), "fd"[is_double])
                count = np.int32(len(points[rows]))
                block[:count] = points[rows]
                if executable is None:
                    with caches_apart():
                        executable = compiled(over_rows, block, count, *others)
                parts.append(executable(block, count, *others))
        return jax.tree.map(
            lambda *arrays: np.concatenate(arrays)[: len(points)], *parts
        )

    return evaluate

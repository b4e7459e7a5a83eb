"""A NumPyro model, as functions that JAX compiles for batches of points."""

import copy
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache, partial
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._target.models.base import USUAL_TURN, Model, joined, split
from fire_is._target.models.numpyro_sites import (
    Sites,
    latent_sites,
    pointwise_terms,
    read_sites,
    unconstrained_value,
)

# JAX compiles anew for every shape, so batches are padded to this: one for each chain.
BATCH_ROWS = 32
TERM_ROWS = 128  # for cross-validation, which asks for thousands at a time


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> "NumPyroModel":
    """A NumPyro model with its arguments, as a target for `correct` or `reweight`.

    It is evaluated in double precision, unless it runs only in single. JAX's settings
    are left as they were.

    Parameters
    ----------
    model : callable
        The function that `numpyro.infer.NUTS` would take. Its latent sites must be
        continuous, and each `numpyro.param` must be given its value with
        `numpyro.handlers.substitute`.
    *args, **kwargs
        What `MCMC.run` would take after its key, the observations included.

    Examples
    --------
    >>> target = fire_is.from_numpyro(model, x, y=y)  # doctest: +SKIP
    >>> result = fire_is.correct(mcmc, target)  # doctest: +SKIP
    """
    require("numpyro", "from_numpyro")
    if not callable(model):
        raise TypeError(
            f"model must be the model's function, not {type(model).__name__}. Pass "
            "what NUTS was given."
        )
    return NumPyroModel(model, args, kwargs)


class NumPyroModel(Model):
    def __init__(
        self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        import jax
        from numpyro import handlers

        def run(args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            return handlers.seed(model, rng_seed=0)(*args, **kwargs)

        # A loop or a branch may insist on the types of arrays made in single precision.
        for is_double in (True, False):
            try:
                with _precision(is_double), _caches_apart():
                    given = _widened((args, kwargs)) if is_double else (args, kwargs)
                    self._run = partial(run, *given)
                    self._unseeded = partial(model, *given[0], **given[1])
                    self._take_sites(read_sites(self._run))
                    d = sum(map(prod, self.unconstrained_shapes.values()))
                    jax.eval_shape(self._log_density_at, np.zeros(d))
                break
            except TypeError:
                if not is_double:
                    raise
        self._log_density = _batched(self._log_density_at, is_double)
        self._is_double = is_double
        self._with_gradient = _batched(
            jax.value_and_grad(self._log_density_at), is_double
        )
        self._constrain = _batched(self._constrain_at, is_double)
        self._unconstrain = _batched(self._unconstrain_at, is_double)

    def _take_sites(self, sites: Sites) -> None:
        self.free = sites.free
        self.angles = frozenset(sites.angles)
        self.walled_angles = frozenset(sites.circular)
        shown = [name.removesuffix("_unwrapped") for name in sites.angles]
        self.turns = dict.fromkeys([*sites.angles, *shown], USUAL_TURN)
        self.deterministic = sites.deterministic
        self.observed = dict.fromkeys(sites.data)
        self.placeholders = {
            name: _spread(mask, self.free[name].shape)
            for name, mask in sites.observed.items()
        }
        self._whole_shapes = sites.unconstrained_shapes
        self._used = {
            name: np.flatnonzero(~_spread(mask, self._whole_shapes[name]))
            for name, mask in sites.observed.items()
        }
        self.unconstrained_shapes = self._whole_shapes | {
            name: places.shape for name, places in self._used.items()
        }

    def _by_site(self, u: Any) -> dict[str, Any]:
        """One point, with zeros for the placeholders."""
        import jax.numpy as jnp

        values = split(u, self.unconstrained_shapes)
        for name, places in self._used.items():
            shape = self._whole_shapes[name]
            whole = jnp.zeros(prod(shape)).at[places].set(values[name])
            values[name] = whole.reshape(shape)
        return values

    def _log_density_at(self, u: Any) -> Any:
        from numpyro.infer.util import potential_energy

        return -potential_energy(self._run, (), {}, self._by_site(u))

    def _constrain_at(self, u: Any) -> dict[str, Any]:
        from numpyro.infer.util import constrain_fn

        return constrain_fn(
            self._run, (), {}, self._by_site(u), return_deterministic=True
        )

    def _unconstrain_at(self, x: Any) -> dict[str, Any]:
        from numpyro import handlers

        shapes = {name: variable.shape for name, variable in self.free.items()}
        given = handlers.substitute(self._run, split(x, shapes))
        sites = latent_sites(handlers.trace(given).get_trace())
        u = {name: unconstrained_value(site) for name, site in sites.items()}
        return u | {
            name: u[name].ravel()[places] for name, places in self._used.items()
        }

    def log_density(self, u: Array) -> Array:
        return self._log_density(u)

    def with_gradient(self, u: Array) -> tuple[Array, Array]:
        try:
            return self._with_gradient(u)
        except (ValueError, TypeError) as error:  # a while loop or a callback
            raise NotImplementedError(str(error)) from error

    def with_terms(self, name: str) -> Callable[[Array], tuple[Array, Array]]:
        from numpyro import handlers

        def at(u: Any) -> tuple[Any, Any]:
            given = handlers.substitute(self._run, self._constrain_at(u))
            site = handlers.trace(given).get_trace()[name]
            return self._log_density_at(u), pointwise_terms(site)

        return _batched(at, self._is_double, TERM_ROWS)

    def from_prior(self, known: Mapping[str, Array], count: int) -> dict[str, Array]:
        import jax
        from numpyro import handlers
        from numpyro.infer import init_to_sample

        shapes = {name: self.free[name].shape for name in known}

        def start(site: dict[str, Any]) -> Any:
            """From the prior, or near zero if that is improper."""
            return init_to_sample(site) if site.get("value") is None else None

        def at(row: Any) -> dict[str, Any]:
            given = handlers.substitute(self._unseeded, split(row[1:], shapes))
            seeded = handlers.seed(given, jax.random.PRNGKey(row[0].astype(int)))
            started = handlers.substitute(seeded, substitute_fn=start)
            sites = latent_sites(handlers.trace(started).get_trace())
            return {name: sites[name]["value"] for name in sites if name not in known}

        return _batched(at, self._is_double)(
            joined([np.arange(count), *known.values()])
        )

    def constrain(self, u: Array) -> dict[str, Array]:
        return self._constrain(u)

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        u = self._unconstrain(joined(values[name] for name in self.free))
        return joined(u[name] for name in self.free)

    def __repr__(self) -> str:
        return f"<NumPyro model of {', '.join(self.free)}>"


def _precision(is_double: bool) -> Any:
    """A context that holds for this thread alone."""
    import jax.experimental

    # where older releases have it
    home: Any = jax if hasattr(jax, "enable_x64") else jax.experimental
    return home.enable_x64(is_double)


@contextmanager
def _caches_apart() -> Iterator[None]:
    """JAX remembers the precision in which it first met a NumPy array.

    It fails on meeting it in the other. That would break a model that reads global data
    after a run in single precision, and the user's next run.
    """
    import jax

    jax.clear_caches()
    try:
        yield
    finally:
        jax.clear_caches()


def _widened(arguments: Any) -> Any:
    """Arithmetic between two arrays of single precision would stay in it."""
    import jax

    def is_dict(node: Any) -> bool:
        return type(node) in (dict, defaultdict)

    def widen(leaf: Any) -> Any:
        if is_dict(leaf):  # JAX would sort its keys
            wide = copy.copy(leaf)
            wide.update({key: _widened(value) for key, value in leaf.items()})
            return wide
        is_array = isinstance(leaf, np.ndarray | jax.Array)
        return (
            leaf.astype(np.float64) if is_array and leaf.dtype == np.float32 else leaf
        )

    return jax.tree.map(widen, arguments, is_leaf=is_dict)


def _spread(mask: Array, shape: tuple[int, ...]) -> Array:
    """Along the further axes of `shape`."""
    return np.broadcast_to(mask.T, shape[::-1]).T


def _batched(
    function: Callable[[Any], Any], is_double: bool, rows: int = BATCH_ROWS
) -> Callable[[Array], Any]:
    """From a function of one point to one of (k, d) points.

    It may return an array or a dict of them.
    """
    import jax

    @cache
    def compiled(d: int) -> Any:
        with _caches_apart():
            example = np.zeros((rows, d))
            return jax.jit(jax.vmap(function)).lower(example).compile()

    def evaluate(points: Array) -> Any:
        padded = np.pad(points, ((0, -len(points) % rows), (0, 0)), mode="edge")
        with _precision(is_double):
            parts = [
                jax.device_get(compiled(points.shape[1])(padded[block]))
                for block in row_blocks(len(padded), rows)
            ]
        return jax.tree.map(
            lambda *arrays: np.concatenate(arrays)[: len(points)], *parts
        )

    return evaluate

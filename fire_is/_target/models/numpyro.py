"""The adapter for a NumPyro model."""

import copy
import pickle
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import prod
from typing import Any, Self

import numpy as np

from fire_is._inputs.optional import require
from fire_is._numerics.arrays import Array
from fire_is._target.cases import changed_arguments
from fire_is._target.models.base import (
    USUAL_TURN,
    DiscreteVariablesError,
    Model,
    joined,
    split,
)
from fire_is._target.models.jax_programs import (
    batched,
    caches_apart,
    fingerprint,
    precision,
)
from fire_is._target.models.numpyro_cases import (
    NumPyroCase,
    SharedTrace,
    as_arguments,
    signature_of,
)
from fire_is._target.models.numpyro_enumeration import SummedOut
from fire_is._target.models.numpyro_sites import (
    Sites,
    as_arrays,
    latent_sites,
    read_sites,
    unconstrained_value,
)
from fire_is._target.models.numpyro_terms import log_density_parts, pointwise_terms
from fire_is._target.models.observations import Observations
from fire_is._target.models.recipe import Original, Recipe

TERM_ROWS = 128  # Cross-validation asks for thousands of points at a time.


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> "NumPyroTarget":
    """Return a NumPyro model with its arguments, as a target for any verb.

    It is evaluated in double precision, unless it runs only in single. JAX's settings
    are left as they were.

    Parameters
    ----------
    model : callable
        The function that `numpyro.infer.NUTS` would take. Discrete latent sites are
        summed out, as NUTS does it. Each `numpyro.param` must be given its value with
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
    # A model that cannot serve is refused here, where the user made the mistake.
    adapter = NumPyroModel(model, args, kwargs)
    return NumPyroTarget(model, args, kwargs, tuple(adapter.free), [adapter])


@dataclass(frozen=True, eq=False, repr=False)
class NumPyroTarget:
    """A NumPyro model with its arguments. Pass it to a verb as the target."""

    _model: Callable[..., Any]
    _args: tuple[Any, ...]
    _kwargs: dict[str, Any]
    _free: tuple[str, ...]
    _latest: list["NumPyroModel"] = field(default_factory=list)  # It has at most one.

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self._model, self._args, self._kwargs, self._free)

    def __repr__(self) -> str:
        return f"<NumPyro model of {', '.join(self._free)}>"

    def __getattr__(self, name: str) -> Any:
        # These are undocumented, but released programs may call them.
        if name in ("log_density", "with_gradient", "constrain", "unconstrain"):
            return getattr(self._adapter, name)
        raise AttributeError(name)

    @cached_property
    def _adapter(self) -> "NumPyroModel":
        return NumPyroModel(self._model, self._args, self._kwargs)


class NumPyroModel(Model):
    """A model function, with copies of the arrays among its arguments."""

    has_separate_priors = True
    survives_fork = False  # JAX's threads are lost, and it waits for them for ever.
    _is_series = False

    def __init__(
        self, model: Callable[..., Any], args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        self._take_arguments(model, args, kwargs)
        # A loop or a branch may insist on the types of arrays made in single precision.
        for is_double in (True, False):
            try:
                with precision(is_double), caches_apart():
                    self._is_double = is_double
                    self._take_sites(self._read(self._bound()))
                    self._fingerprint = self._fingerprint_of(self._unseeded)
                break
            except TypeError:
                if not is_double:
                    raise
        self._functions: dict[Any, Callable[..., Any]] = {}
        self._shared_traces: dict[Any, SharedTrace | None] | None = None

    @classmethod
    def of(cls, target: NumPyroTarget) -> "NumPyroModel":
        """Return the target's latest adapter, or a new one if the model has changed."""
        given = target._model, target._args, target._kwargs
        for adapter in map(copy.copy, target._latest):
            adapter._take_arguments(*given)  # A case may read one that was idle.
            if adapter._is_current():
                return adapter
        target._latest[:] = [cls(*given)]
        return target._latest[0]

    def _take_arguments(
        self, model: Callable[..., Any], args: Any, kwargs: Any
    ) -> None:
        self._function = model
        self._arguments = _with_arrays_mapped(_snapshot, (args, kwargs))
        self._recipe = Recipe(Original(_unpickled, (model, *self._arguments)))

    def _is_current(self) -> bool:
        """Trace the model once, since its arrays, closure or globals may be others."""
        if self._fingerprint is None:
            return False
        with precision(self._is_double), caches_apart():
            model: Any = self._bound()
            if isinstance(self._unseeded, SummedOut):
                model = replace(self._unseeded, model=model)
            try:
                return self._fingerprint_of(model) == self._fingerprint
            except Exception:  # A new adapter then says what is wrong, if anything.
                return False

    def _bound(self) -> Callable[[], Any]:
        """Return the model with its arguments, in this adapter's precision."""
        args, kwargs = self._arguments
        if self._is_double:
            args, kwargs = _with_arrays_mapped(_widened, (args, kwargs))
        return partial(self._function, *args, **kwargs)

    def _fingerprint_of(self, model: Callable[[], Any]) -> bytes | None:
        """Return a digest of the density and the sites, in our coordinates."""
        from numpyro import handlers

        def everything(u: Any) -> Any:
            *densities, sites = log_density_parts(
                handlers.seed(model, rng_seed=0),
                self._by_site(u),
                self._has_own_prior(),
            )
            kinds = "sample", "deterministic"
            return densities, as_arrays(
                {n: site["value"] for n, site in sites.items() if site["type"] in kinds}
            )

        return fingerprint(everything, np.zeros(self.dimension))

    def constrain(self, u: Array) -> dict[str, Array]:
        return self._batched("constrain", self._constrain_at)(u)

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        x = joined(values[name] for name in self.free)
        u = self._batched("unconstrain", self._unconstrain_at)(x)
        return joined(u[name] for name in self.free)

    def _log_density(self, u: Array) -> Array:
        return self._batched("density", self._log_density_at)(u, self._has_own_prior())

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        import jax

        function = self._batched("gradient", jax.value_and_grad(self._log_density_at))
        try:
            return function(u, self._has_own_prior())
        except (ValueError, TypeError) as error:  # It has a while loop or a callback.
            raise NotImplementedError(str(error)) from error

    def observations(self, *names: str) -> list[Observations]:
        tables = [self._site_layouts[name].observations() for name in names]
        return [
            replace(table, is_conditional=False, is_sequential=True)
            if table.is_conditional and self._is_series
            else table
            for table in tables
        ]

    def as_series(self) -> Self:
        series = copy.copy(self)
        series._is_series = True
        return series

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        def at(u: Any, has_own_prior: Any) -> tuple[Any, Any]:
            log_prior, log_likelihood, sites = self._parts_at(u, has_own_prior)
            return log_prior + log_likelihood, [
                pointwise_terms(sites[name], self._is_series) for name in names
            ]

        function = self._batched(("terms", self._is_series, *names), at, TERM_ROWS)
        values, terms = function(u, self._has_own_prior())
        return values, joined(terms)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        import jax
        import jax.numpy as jnp

        def at(u: Any, has_own_prior: Any, is_kept: Any) -> Any:
            log_prior, others, sites = log_density_parts(
                self._run, self._by_site(u), has_own_prior, without=names
            )
            terms = jnp.concatenate(
                [pointwise_terms(sites[n], True).ravel() for n in names]
            )
            return log_prior + others + jnp.where(is_kept, terms, 0).sum()

        function = self._batched(("given", *names), jax.value_and_grad(at))
        try:
            return function(u, self._has_own_prior(), is_kept)
        except (ValueError, TypeError) as error:  # It has a while loop or a callback.
            raise NotImplementedError(str(error)) from error

    def _log_prior(self, u: Array) -> Array:
        function = self._batched("prior", lambda *given: self._parts_at(*given)[0])
        return function(u, self._has_own_prior())

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        import jax
        from numpyro import handlers
        from numpyro.infer import init_to_sample

        shapes = {name: self.free[name].shape for name in known}

        def start(site: dict[str, Any]) -> Any:
            """Draw from the prior, or near zero if that is improper."""
            return init_to_sample(site) if site.get("value") is None else None

        def at(row: Any, seed: Any) -> dict[str, Any]:
            given = handlers.substitute(self._unseeded, split(row[1:], shapes))
            key = jax.random.PRNGKey(row[0].astype(int)).at[0].set(seed)
            started = handlers.substitute(
                handlers.seed(given, key), substitute_fn=start
            )
            sites = latent_sites(handlers.trace(started).get_trace())
            return {name: sites[name]["value"] for name in sites if name not in known}

        rows = joined([np.arange(count), *known.values()])
        return self._batched(("draws", *known), at)(rows, np.uint32(seed % 2**32))

    def for_many_cases(self) -> Self:
        sharing = copy.copy(self)
        sharing._shared_traces = {}
        return sharing

    def _with_data(self, data: Mapping[str, Any]) -> Any:
        """Read the model again, unless it shares one trace between like cases."""
        data = _with_arrays_mapped(_snapshot, dict(data))
        adapt = partial(type(self), self._function, *self._changed(data))
        signature = signature_of(data)
        if self._shared_traces is None or signature is None:
            return adapt()
        if signature not in self._shared_traces:
            example = adapt()
            trace = SharedTrace(example, example._with_tracers)
            serves = trace.serves(as_arguments(data, example._is_double))
            self._shared_traces[signature] = trace if serves else None
            if not serves:
                return example
        if (shared := self._shared_traces[signature]) is None:
            return adapt()
        return NumPyroCase(shared, as_arguments(data, shared.example._is_double), adapt)

    def _changed(self, data: Mapping[str, Any]) -> tuple[Any, Any]:
        args, kwargs = self._arguments
        return changed_arguments(self._function, args, kwargs, data, free=self.free)

    def _with_tracers(self, data: Mapping[str, Any]) -> Self:
        """Return a copy to trace with these arguments, whose sites are as they were."""
        from numpyro import handlers

        given: Any = self._unseeded
        changed = changed_arguments(self._function, given.args, given.keywords, data)
        model = partial(self._function, *changed[0], **changed[1])
        view = copy.copy(self)
        view._run = lambda: handlers.seed(model, rng_seed=0)()
        return view

    def _batched(
        self, key: Any, function: Callable[..., Any], *rows: int
    ) -> Callable[..., Any]:
        """Return `batched(function)`, which is made only once for each `key`."""
        if key not in self._functions:
            self._functions[key] = batched(function, self._is_double, *rows)
        return self._functions[key]

    def _read(self, model: Callable[[], Any]) -> Sites:
        """Keep the model that is to be run, and return what it declares."""
        from numpyro import handlers

        def run() -> Any:
            return handlers.seed(self._unseeded, rng_seed=0)()

        self._unseeded, self._run = model, run
        try:
            return read_sites(run)
        except DiscreteVariablesError:
            if (summed := SummedOut.if_needed(model)) is None:
                raise
        # A continuous site's prior may depend on a discrete one.
        self._unseeded, self.has_separate_priors = summed, False
        return read_sites(run)

    def _take_sites(self, sites: Sites) -> None:
        self.free = sites.free
        self.angles = frozenset(sites.angles)
        self.walled_angles = frozenset(sites.circular)
        shown = [name.removesuffix("_unwrapped") for name in sites.angles]
        self.turns = dict.fromkeys([*sites.angles, *shown], USUAL_TURN)
        self.deterministic = sites.deterministic
        self.observed, self.potentials = sites.observed, sites.factors
        self._site_layouts = sites.layouts
        self.has_masked_latents = sites.has_masked_latents
        self.placeholders = {
            name: _spread(mask, self.free[name].shape)
            for name, mask in sites.placeholders.items()
        }
        self._whole_shapes = sites.unconstrained_shapes
        self._used = {
            name: np.flatnonzero(~_spread(mask, self._whole_shapes[name]))
            for name, mask in sites.placeholders.items()
        }
        self.unconstrained_shapes = self._whole_shapes | {
            name: places.shape for name, places in self._used.items()
        }

    def _by_site(self, u: Any) -> dict[str, Any]:
        """Cut one point into the sites' values, with zeros for the placeholders."""
        import jax.numpy as jnp

        values = split(u, self.unconstrained_shapes)
        for name, places in self._used.items():
            shape = self._whole_shapes[name]
            whole = jnp.zeros(prod(shape)).at[places].set(values[name])
            values[name] = whole.reshape(shape)
        return values

    def _parts_at(self, u: Any, has_own_prior: Any) -> tuple[Any, Any, dict[str, Any]]:
        return log_density_parts(self._run, self._by_site(u), has_own_prior)

    def _log_density_at(self, u: Any, has_own_prior: Any) -> Any:
        log_prior, log_likelihood, _ = self._parts_at(u, has_own_prior)
        return log_prior + log_likelihood

    def _constrain_at(self, u: Any) -> dict[str, Any]:
        from numpyro.infer.util import constrain_fn

        sites = constrain_fn(
            self._run, (), {}, self._by_site(u), return_deterministic=True
        )
        return as_arrays(sites)

    def _unconstrain_at(self, x: Any) -> dict[str, Any]:
        from numpyro import handlers

        shapes = {name: variable.shape for name, variable in self.free.items()}
        given = handlers.substitute(self._run, split(x, shapes))
        sites = latent_sites(handlers.trace(given).get_trace())
        u = {name: unconstrained_value(site) for name, site in sites.items()}
        return u | {
            name: u[name].ravel()[places] for name, places in self._used.items()
        }


def _unpickled(pickled: bytes) -> NumPyroModel:
    with precision(True):  # Otherwise JAX would round its arrays to single precision.
        return NumPyroModel(*pickle.loads(pickled))


def _with_arrays_mapped(function: Callable[[Any], Any], arguments: Any) -> Any:
    """Return the arguments, with `function` applied to each array within them."""
    import jax

    def is_dict(node: Any) -> bool:
        return type(node) in (dict, defaultdict)

    def mapped(leaf: Any) -> Any:
        if is_dict(leaf):  # JAX would sort its keys.
            new = copy.copy(leaf)
            for key, value in leaf.items():
                new[key] = _with_arrays_mapped(function, value)
            return new
        return function(leaf) if isinstance(leaf, np.ndarray | jax.Array) else leaf

    return jax.tree.map(mapped, arguments, is_leaf=is_dict)


def _snapshot(array: Any) -> Any:
    """Copy an array that its owner could write to."""
    return array.copy() if isinstance(array, np.ndarray) else array


def _widened(array: Any) -> Any:
    """Widen single precision, since arithmetic between two such arrays stays in it."""
    import jax

    if array.dtype != np.float32:
        return array
    wide = np.asanyarray(array).astype(np.float64)
    return jax.device_put(wide) if isinstance(array, jax.Array) else wide


def _spread(mask: Array, shape: tuple[int, ...]) -> Array:
    """Repeat a mask along the further axes of `shape`."""
    return np.broadcast_to(mask.T, shape[::-1]).T

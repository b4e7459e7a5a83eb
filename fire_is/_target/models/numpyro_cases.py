"""Cases of a NumPyro model that are traced once, with their data as arguments.

Tracing a model takes as long as thousands of its gradients. So cases that change the
same arguments, to numbers of the same shapes and types, share one trace.
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target.models.base import Model
from fire_is._target.models.jax_programs import batched, precision
from fire_is._target.models.observations import Observations

TRIAL_POINTS = 4  # The shared trace must give the model's own density at so many.
CONSTRAINED_ROWS = 256  # A result has thousands of points.


def signature_of(data: Mapping[str, Any]) -> tuple[Any, ...] | None:
    """Return the names, types and shapes of the data, or None unless all are numbers.

    A lone truth value is not taken for one, since models branch on those.
    """
    import jax

    kinds = int | float | np.number | jax.Array
    for value in data.values():
        is_plain = isinstance(value, kinds) or type(value) is np.ndarray
        if not is_plain or np.asarray(value).dtype.kind not in "iuf" + "b" * (
            np.ndim(value) > 0
        ):
            return None
    return tuple(
        (name, type(value), np.shape(value), np.result_type(value))
        for name, value in sorted(data.items())
    )


@dataclass(frozen=True, eq=False)
class SharedTrace:
    """The programs of all the cases that have one signature.

    Attributes
    ----------
    example
        The ordinary adapter of the first such case, which describes the variables.
    with_tracers
        Gives a copy of that adapter which runs on other data, without reading it again.
    """

    example: Any
    with_tracers: Callable[[Mapping[str, Any]], Any]
    _programs: dict[str, Callable[..., Any]] = field(default_factory=dict)

    def serves(self, data: Mapping[str, Any]) -> bool:
        """Return whether it gives the example's density, on the example's `data`.

        It does not if the model needs their values to run, as for a shape or a branch.
        """
        example = self.example
        # The values may decide which elements are parameters, or how to sum sites out.
        if example.has_masked_latents or not example.has_separate_priors:
            return False
        u = np.random.default_rng(0).normal(size=(TRIAL_POINTS, example.dimension))
        try:
            shared = self.program("density")(u, example._has_own_prior(), data)
            self.program("constrain")(u, example._has_own_prior(), data)
        except Exception:  # The model's own code may raise anything at a tracer.
            return False
        own = example._log_density(u)
        is_same = np.allclose(shared, own, rtol=1e-6, equal_nan=True)
        return bool(is_same and np.isfinite(own).any())

    def program(self, key: str) -> Callable[..., Any]:
        """Return a function of (k, d) points, the mask of priors, and the data."""
        import jax

        def density(u: Any, has_own_prior: Any, data: Any) -> Any:
            return self.with_tracers(data)._log_density_at(u, has_own_prior)

        def constrain(u: Any, _: Any, data: Any) -> Any:
            return self.with_tracers(data)._constrain_at(u)

        if key not in self._programs:
            # All that differs between the cases is already an argument.
            make = partial(batched, is_double=self.example._is_double, is_general=False)
            self._programs[key] = {
                "density": make(density),
                "gradient": make(jax.value_and_grad(density)),
                "constrain": make(constrain, rows=CONSTRAINED_ROWS),
            }[key]
        return self._programs[key]


def as_arguments(data: Mapping[str, Any], is_double: bool) -> dict[str, Any]:
    """Return copies of the data on JAX's device, in the model's precision."""
    import jax

    real = np.float64 if is_double else np.float32
    arrays = {name: np.array(value) for name, value in data.items()}
    with precision(is_double):
        return {
            name: jax.device_put(own.astype(real) if own.dtype.kind == "f" else own)
            for name, own in arrays.items()
        }


class NumPyroCase(Model):
    """A case that evaluates through a `SharedTrace`.

    What a sampler does not need is left to an ordinary adapter, which `adapt` makes.
    """

    survives_fork = False

    def __init__(
        self, trace: SharedTrace, data: Mapping[str, Any], adapt: Callable[[], Any]
    ) -> None:
        self._trace, self._data, self._adapt = trace, data, adapt
        self._has_shared_gradient = True
        example = trace.example
        self.free, self.deterministic = example.free, example.deterministic
        self.unconstrained_shapes = example.unconstrained_shapes
        self.observed, self.potentials = example.observed, example.potentials
        self.angles, self.walled_angles = example.angles, example.walled_angles
        self.turns = example.turns
        self.has_separate_priors = example.has_separate_priors

    @cached_property
    def _adapter(self) -> Any:
        return self._adapt()

    @property
    def _ordinary(self) -> Any:
        """The ordinary adapter, which leaves out the priors that were replaced."""
        adapter = copy.copy(self._adapter)
        adapter.new_priors = self.new_priors
        return adapter

    def _run(self, key: str, u: Array) -> Any:
        return self._trace.program(key)(u, self._has_own_prior(), self._data)

    def constrain(self, u: Array) -> dict[str, Array]:
        return self._run("constrain", u)

    def _log_density(self, u: Array) -> Array:
        return self._run("density", u)

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        if self._has_shared_gradient:
            try:
                return self._run("gradient", u)
            except (ValueError, TypeError):  # A loop may need its length to be known.
                self._has_shared_gradient = False
        return self._ordinary._with_gradient(u)

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        return self._adapter.unconstrain(values)

    def observations(self, *names: str) -> list[Observations]:
        return self._adapter.observations(*names)

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        return self._ordinary._terms(u, names)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        return self._ordinary._given_some(u, names, is_kept)

    def _log_prior(self, u: Array) -> Array:
        return self._ordinary._log_prior(u)

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        return self._adapter._draw_prior(count, seed, known)

    def _with_data(self, data: Mapping[str, Any]) -> Any:
        return self._adapter._with_data(data)

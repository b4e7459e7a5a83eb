"""Draws from emcee's samplers and backends."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_size, real_array
from fire_is._inputs.rows import Thinning, grid_fields
from fire_is._numerics.arrays import Array


def from_emcee(source: Any, thinning: Thinning) -> Draws:
    backend = getattr(source, "backend", source)
    if not backend.initialized or backend.iteration <= 0:
        raise ValueError(
            "The emcee sampler or backend is empty: it holds no steps. Run it with run_mcmc(..., store=True) first, "
            "or check the backend's file and name."
        )
    n_walkers, dimension = (int(length) for length in backend.shape)
    steps = replace(thinning, as_emcee=True).some_steps(int(backend.iteration))
    check_size(len(steps), n_walkers, dimension)

    def read(name: str) -> Any:
        stored = backend.get_value(name, discard=steps.start - steps.step + 1, thin=steps.step)
        return None if stored is None else stored[: len(steps)]  # a running sampler may have gone further

    names = _parameter_names(getattr(source, "parameter_names", None), dimension)
    return Draws(
        values=_flattened(read("chain")),
        names=names,
        log_prob=_flattened(read("log_prob")),
        derived={f"blob_{name}" if name in names else name: blob for name, blob in _blobs(read("blobs")).items()},
        **grid_fields(n_walkers, steps, chain_axis=1),
    )


def _flattened(stored: Array) -> Array:
    return np.array(stored, dtype=np.float64, order="C").reshape(len(stored) * stored.shape[1], *stored.shape[2:])


def _parameter_names(positions: dict[str, Any] | None, dimension: int) -> tuple[str, ...]:
    names = list(default_names(dimension))
    for name, position in (positions or {}).items():
        if isinstance(position, list):
            for element, index in enumerate(position):
                names[index] = f"{name}[{element}]"
        else:
            names[position] = name
    return tuple(names)


def _blobs(blobs: Array | None) -> dict[str, Array]:
    """The numeric blobs, under their field names, or as "blobs" if they have none."""
    if blobs is None:
        return {}
    fields = {name: blobs[name] for name in blobs.dtype.names} if blobs.dtype.names else {"blobs": blobs}
    numeric = {}
    for name, stored in fields.items():
        try:
            numeric[name] = _flattened(real_array(stored.tolist() if stored.dtype == object else stored, name))
        except (TypeError, ValueError):
            continue  # text and arbitrary objects cannot be averaged
    return numeric

"""Draws from the ensemble samplers emcee and zeus."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._inputs.columns import default_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.numbers import check_table_size, real_array
from fire_is._inputs.provenance import describe_density, noting
from fire_is._inputs.request import Request
from fire_is._inputs.row_places import grid_fields
from fire_is._inputs.thinning import as_slice
from fire_is._numerics.arrays import Array


def from_emcee(source: Any, request: Request) -> Draws:
    backend = getattr(source, "backend", source)
    if not backend.initialized or backend.iteration <= 0:
        raise ValueError(
            "The emcee sampler or backend is empty: it holds no steps. Run it with "
            "run_mcmc(..., store=True) first, or check the backend's file and name."
        )
    n_walkers, dimension = (int(length) for length in backend.shape)
    steps = replace(request.thinning, as_emcee=True).some_steps(int(backend.iteration))
    check_table_size(len(steps) * n_walkers, dimension)

    def read(name: str) -> Any:
        discard = steps.start - steps.step + 1  # emcee keeps the last of each `thin`.
        stored = backend.get_value(name, discard=discard, thin=steps.step)
        # A running sampler may have gone further.
        return None if stored is None else stored[: len(steps)]

    names = _parameter_names(getattr(source, "parameter_names", None), dimension)
    draws = ensemble_draws(
        read("chain"), read("log_prob"), read("blobs"), names, steps, chain_axis=1
    )
    return describe_density(draws, verbatim=True)


def from_zeus(sampler: Any, request: Request) -> Draws:
    stored = sampler.samples
    if not stored.initialised or not stored.length:
        raise ValueError(
            "The zeus sampler is empty: it holds no steps. Run it with run_mcmc first."
        )
    steps = request.thinning.some_steps(stored.length)
    check_table_size(len(steps) * sampler.nwalkers, sampler.ndim)
    # zeus stores step after step, but its flat chain goes walker after walker.
    chain, log_prob, blobs = (
        None if array is None else array[as_slice(steps)].swapaxes(0, 1)
        for array in (stored.chain, stored.logprob, getattr(stored, "blobs", None))
    )
    names = default_names(sampler.ndim)
    draws = ensemble_draws(chain, log_prob, blobs, names, steps, chain_axis=0)
    return describe_density(noting(draws, steps_first=True), verbatim=True)


def ensemble_draws(
    chain: Any,
    log_prob: Any,
    blobs: Any,
    names: tuple[str, ...],
    steps: range,
    chain_axis: int,
) -> Draws:
    """Return the draws of an ensemble.

    The arrays lead with (walker, step), or with (step, walker) if `chain_axis` is 1.

    They hold only the source's `steps`. `blobs` may be None.
    """
    draws = Draws(
        values=_flattened(chain),
        names=names,
        log_prob=_flattened(log_prob),
        derived=numeric_blobs(blobs, taken=names),
        **grid_fields(chain.shape[chain_axis], steps, chain_axis),
    )
    return describe_density(draws, sampled=list(names))


def _flattened(stored: Array) -> Array:
    n = stored.shape[0] * stored.shape[1]
    return np.array(stored, dtype=np.float64, order="C").reshape(n, *stored.shape[2:])


def _parameter_names(
    positions: dict[str, Any] | None, dimension: int
) -> tuple[str, ...]:
    """Return the parameters' names.

    `positions` is emcee's map from a name to its column, or a vector's columns.
    """
    names = list(default_names(dimension))
    for name, position in (positions or {}).items():
        if isinstance(position, list):
            for element, index in enumerate(position):
                names[index] = f"{name}[{element}]"
        else:
            names[position] = name
    return tuple(names)


def numeric_blobs(blobs: Array | None, taken: Collection[str]) -> dict[str, Array]:
    """Return the numeric blobs under their field names, or as "blobs" if they have
    none.

    The first two axes of `blobs` count the draws. A name that is `taken` gets a prefix.
    """
    if blobs is None:
        return {}
    if blobs.dtype == object and all(blob is None for blob in blobs.flat):
        return {}
    fields = {name: blobs[name] for name in blobs.dtype.names or ()} or {"blobs": blobs}
    numeric = {}
    for name, stored in fields.items():
        numbers = _numbers(stored)
        if numbers is None and stored.ndim == 3:
            # Blobs of several shapes are flattened and joined, as a target's are.
            parts = [_numbers(stored[:, :, at]) for at in range(stored.shape[2])]
            kept = [part.reshape(len(part), -1) for part in parts if part is not None]
            numbers = np.hstack(kept) if kept else None
        if numbers is not None:
            numeric[f"blob_{name}" if name in taken else name] = numbers
    return numeric


def _numbers(stored: Array) -> Array | None:
    """Return a blob with a row for each draw, or None if it cannot be averaged."""
    try:
        entries = stored.tolist() if stored.dtype == object else stored
        return _flattened(real_array(entries, "A blob"))
    except (TypeError, ValueError):
        return None

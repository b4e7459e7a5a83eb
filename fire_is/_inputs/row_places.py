"""Which chain and step each row is, as keyword arguments for `Draws`."""

from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array


def grid_fields(n_chains: int, steps: range, chain_axis: int) -> dict[str, Any]:
    """Return the fields of `Draws` for rows that are a flattened grid of chains by
    steps.

    The source had `steps.stop` steps, of which `steps` are kept. `chain_axis` is 0 if
    the rows go chain after chain, and 1 if step after step.
    """
    order = 1 if chain_axis == 0 else -1
    grid_shape = (n_chains, len(steps))[::order]
    chains = np.arange(n_chains)
    kept = np.arange(len(steps))
    if chain_axis == 0:
        chain = np.repeat(chains, len(kept))
        step = np.tile(kept, n_chains)
    else:
        chain = np.tile(chains, len(kept))
        step = np.repeat(kept, n_chains)
    fields: dict[str, Any] = {"chain": chain, "step": step}
    fields.update(chain_axis=chain_axis, grid_shape=grid_shape)
    if len(steps) < steps.stop:
        source_shape = (n_chains, steps.stop)[::order]
        source_step = steps.start + steps.step * step
        source_rows = np.ravel_multi_index((chain, source_step)[::order], source_shape)
        fields.update(source_shape=source_shape, source_rows=source_rows)
    return fields


def stacked_fields(lengths: list[int]) -> dict[str, Any]:
    """Return the fields of `Draws` for chains of these lengths that follow
    one another.
    """
    if len(set(lengths)) == 1:
        return grid_fields(len(lengths), range(lengths[0]), chain_axis=0)
    chain = np.repeat(np.arange(len(lengths)), lengths)
    step = np.concatenate([np.arange(length) for length in lengths])
    return {"chain": chain, "step": step}


def steps_within(chain: Array, time: Array | None = None) -> Array:
    """Return each row's position in its chain, in the order of `time`, or else of the
    rows.
    """
    if time is None:
        order = np.argsort(chain, kind="stable")
    else:
        order = np.lexsort((time, chain))
    lengths = np.bincount(chain)
    step = np.empty(len(chain), dtype=np.intp)
    starts = np.cumsum(lengths) - lengths
    step[order] = np.arange(len(chain)) - np.repeat(starts, lengths)
    return step

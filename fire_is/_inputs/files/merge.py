"""Joining the draws of several files as further chains."""

from pathlib import Path
from typing import Any

import numpy as np

from fire_is._inputs.columns import pick_parameters
from fire_is._inputs.draws import Draws, name_list
from fire_is._inputs.numbers import check_size


def merge(parts: dict[Path, Draws]) -> Draws:
    (first_path, first), *others = parts.items()
    if not others:
        return first
    for path, draws in others:
        if differing := sorted(set(first.names) ^ set(draws.names)):
            raise ValueError(
                f"{first_path} and {path} are not from one model: only one has {name_list(differing)}. "
                "Read them separately, or pick their common parameters with params=."
            )
        if (first.weights is None) != (draws.weights is None):
            raise ValueError(f"Only one of {first_path} and {path} carries weights. Read them separately.")
    check_size(sum(draws.values.size for draws in parts.values()))
    every = [pick_parameters(draws, first.names) for draws in parts.values()]
    lengths = [np.bincount(draws.chain) for draws in every]
    offsets = np.cumsum([0, *map(len, lengths)])
    chain = np.concatenate([draws.chain + offset for draws, offset in zip(every, offsets, strict=False)])
    step = _joined([draws.step for draws in every])
    grid_shape = (int(offsets[-1]), int(lengths[0][0]))
    is_grid = len(chain) == np.prod(grid_shape) and np.array_equal(
        np.divmod(range(len(chain)), grid_shape[1]), [chain, step]
    )
    derived = {name: _joined([draws.derived.get(name) for draws in every]) for name in first.derived}
    return Draws(
        values=_joined([draws.values for draws in every]),
        names=first.names,
        chain=chain,
        step=step,
        weights=_joined([draws.weights for draws in every]),
        log_prob=_joined([draws.log_prob for draws in every]),
        bounds=_widest([draws.bounds for draws in every]),
        derived={name: column for name, column in derived.items() if column is not None},
        grid_shape=grid_shape if is_grid else None,
        variables={
            name: record
            for name, record in first.variables.items()
            if all(draws.variables.get(name) == record for draws in every)
        },
    )


def _joined(arrays: list[Any]) -> Any:
    """None unless every file has the column."""
    if any(array is None for array in arrays) or len({array.shape[1:] for array in arrays}) > 1:
        return None
    return np.concatenate(arrays)


def _widest(boxes: list[Any]) -> Any:
    if any(box is None for box in boxes):
        return None
    return np.column_stack([np.min(boxes, axis=0)[:, 0], np.max(boxes, axis=0)[:, 1]])

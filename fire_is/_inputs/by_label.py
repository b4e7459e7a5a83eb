"""Matching labelled values, from xarray or pandas, to the rows of the draws."""

import math
from typing import Any

import numpy as np

from fire_is._inputs.draws import Draws
from fire_is._inputs.optional import is_instance
from fire_is._inputs.row_labels import (
    Levels,
    coordinate_levels,
    index_levels,
    labels_of,
    plain_labels,
    sample_level,
)
from fire_is._inputs.row_places import steps_within
from fire_is._numerics.arrays import Array

_BY_POSITION = "If they are in the order of the draws' rows, pass their .values."


def split_labels(recorded: Any) -> tuple[Any, Levels, set[str]]:
    """Take the labels off xarray or pandas data.

    Returns the values with their rows on the first axis, each row's labels, and the
    levels that are mere positions. Other values come back as they are, with no levels.
    """
    if is_instance(recorded, "xarray", "DataArray") and recorded.ndim:
        return _split_xarray(recorded)
    is_frame = is_instance(recorded, "pandas", "DataFrame")
    if is_frame and sample_level(recorded.columns.name):
        recorded = recorded.stack(future_stack=True)
    if is_instance(recorded, "pandas", "Series", "DataFrame"):
        return recorded, index_levels(recorded.index), set()
    return recorded, {}, set()


def _split_xarray(recorded: Any) -> tuple[Any, Levels, set[str]]:
    dims = {
        level: dim for dim in reversed(recorded.dims) if (level := sample_level(dim))
    }
    if "sample" in recorded.dims or "draw" not in dims:
        dim = "sample" if "sample" in recorded.dims else recorded.dims[0]
        values = recorded.transpose(dim, ...).values
        return values, coordinate_levels(recorded, dim), set()
    if "chain" not in dims:
        dims["chain"] = "chain"
        recorded = recorded.expand_dims("chain")
    values = recorded.transpose(dims["chain"], dims["draw"], ...).values
    n_chains, n_steps, *rest = values.shape
    levels = {
        "chain": np.repeat(plain_labels(recorded[dims["chain"]]), n_steps),
        "draw": np.tile(plain_labels(recorded[dims["draw"]]), n_chains),
    }
    unlabelled = {level for level, dim in dims.items() if dim not in recorded.coords}
    return values.reshape(n_chains * n_steps, *rest), levels, unlabelled


def matching_rows(
    offered: Levels, unlabelled: set[str], draws: Draws, what: str
) -> Array | None:
    """Return for each of the n draws the row of the values that bears its labels.

    `offered` and `unlabelled` come from `split_labels`. None if the two have no labels
    to compare, and the values' own show that they were not reordered.
    """
    own = labels_of(draws)
    if set(offered) == {"chain", "draw"}:
        wanted = {}
        present = {}
        for level, labels in offered.items():
            if level in own and level not in unlabelled:
                wanted[level] = own[level]
                present[level] = labels
            else:
                positions = _as_positions(level, labels, draws, what)
                wanted[level], present[level] = positions
        return _look_up(wanted, present, draws, what)
    if shared := [level for level in offered if level in own]:
        wanted = {level: own[level] for level in shared}
        present = {level: offered[level] for level in shared}
        return _look_up(wanted, present, draws, what)
    if _is_rearranged(offered, own):
        raise ValueError(
            f"{what} has the draws' labels in another order, and under other names "
            f"({', '.join(offered)}, for {', '.join(own)}). Name its index as the "
            f"draws' is named. {_BY_POSITION}"
        )
    check_in_order(offered, what)
    return None


def _is_rearranged(offered: Levels, own: Levels) -> bool:
    """Return whether the two hold the same labels, level by level, in another order."""
    if len(offered) != len(own):
        return False
    pairs = list(zip(offered.values(), own.values(), strict=True))
    are_the_same = all(
        np.array_equal(np.sort(theirs), np.sort(ours)) for theirs, ours in pairs
    )
    is_in_order = all(np.array_equal(theirs, ours) for theirs, ours in pairs)
    return are_the_same and not is_in_order


def check_in_order(levels: Levels, what: str) -> None:
    """Refuse labels that tell of a reordering.

    They may rise, or rise again from the same start, as after `pandas.concat`.
    """
    if not levels:
        return
    ranks = [np.unique(labels, return_inverse=True)[1] for labels in levels.values()]
    order = ranks[0]
    if len(ranks) > 1:
        _, order = np.unique(np.column_stack(ranks), axis=0, return_inverse=True)
        order = order.ravel()
    falls = np.flatnonzero(np.diff(order) < 0) + 1
    if len(falls) and (order[0] != 0 or order[falls].any()):
        raise _no_labels_to_match(what)


def check_second_axis(recorded: Any, what: str) -> None:
    """Check the second axis of a table of chains by steps whose axes do not say so."""
    if is_instance(recorded, "pandas", "DataFrame"):
        check_in_order(index_levels(recorded.columns), what)
    elif is_instance(recorded, "xarray", "DataArray") and recorded.ndim > 1:
        check_in_order(coordinate_levels(recorded, recorded.dims[1]), what)


def _no_labels_to_match(what: str) -> ValueError:
    return ValueError(
        f"{what} has labels that are out of order, and the draws have none to match "
        "them with. Pass the draws as the labelled object that they came from, or sort "
        f"the values by their labels. {_BY_POSITION}"
    )


def _as_positions(
    level: str, labels: Array, draws: Draws, what: str
) -> tuple[Array, Array]:
    """Count the chains or steps, where one side lacks labels for them.

    Returns each draw's number, shape (n,), and each value's, in the shape of `labels`.
    """
    distinct, first, ranks = np.unique(labels, return_index=True, return_inverse=True)
    if draws.provenance.get("bare_array") and (np.diff(first) < 0).any():
        # The array may have been cut from data in that same order.
        raise _no_labels_to_match(what)
    now = _numbers(level, draws)
    before, length_before = _before_thinning(level, draws)
    if len(distinct) == length_before:
        return before, ranks
    is_count = distinct.dtype.kind in "iuf" and len(distinct) > 0
    is_renumbered = (
        is_count
        and distinct[0] in (0, 1)
        and distinct[-1] - distinct[0] == len(distinct) - 1
    )
    is_source_position = is_count and distinct[0] >= 0 and distinct[-1] < length_before
    if len(distinct) == now.max() + 1 and (is_renumbered or not is_source_position):
        return now, ranks
    if is_source_position:
        return before, labels
    raise ValueError(
        f"{what} has {len(distinct)} labels for the {level}, but the draws have "
        f"{now.max() + 1}, and no labels to match them with. Pass the draws as the "
        f"sampler or labelled object that they came from. {_BY_POSITION}"
    )


def _numbers(level: str, draws: Draws) -> Array:
    """Return each draw's chain or step.

    The steps of nested samples are shuffled, so their rows are counted.
    """
    if level == "chain":
        return draws.chain
    return steps_within(draws.chain) if draws.provenance.get("nested") else draws.step


def _before_thinning(level: str, draws: Draws) -> tuple[Array, int]:
    """Return each draw's chain or step in the source, and how many of those the source
    had.
    """
    shape = draws.source_shape
    if shape is not None and draws.source_rows is not None:
        if len(shape) == 2:
            axis = draws.chain_axis if level == "chain" else 1 - draws.chain_axis
            return np.unravel_index(draws.source_rows, shape)[axis], shape[axis]
        if level == "draw" and not draws.chain.any():
            return draws.source_rows, shape[0]
    now = _numbers(level, draws)
    return now, int(now.max()) + 1


def _look_up(wanted: Levels, present: Levels, draws: Draws, what: str) -> Array:
    """Return the (n,) rows of `present` at which the draws' `wanted` labels stand."""
    size = len(next(iter(present.values())))

    def agree(rows: Array) -> bool:
        return all(
            np.array_equal(present[level][rows], wanted[level]) for level in wanted
        )

    # The very same sequence of labels is a match even where they repeat.
    if size == len(draws.values) and agree(np.arange(size)):
        return np.arange(size)
    is_whole_source = size == math.prod(draws.source_shape or ())
    if draws.source_rows is not None and is_whole_source and agree(draws.source_rows):
        return draws.source_rows

    import pandas

    keys = pandas.MultiIndex.from_arrays(list(wanted.values()))
    index = pandas.MultiIndex.from_arrays(list(present.values()))
    if not (keys.is_unique and index.is_unique):
        raise ValueError(
            f"{what} cannot be matched to the draws: the labels ({', '.join(wanted)}) "
            "repeat, and differ in order or number. Give each draw a label of its own. "
            f"{_BY_POSITION}"
        )
    rows = index.get_indexer(keys)
    if (missing := rows < 0).any():
        example = ", ".join(
            f"{level} {labels[missing.argmax()]}" for level, labels in wanted.items()
        )
        raise ValueError(
            f"{what} has no value under the labels of {missing.sum()} of the "
            f"{len(rows)} draws, such as {example}. Select the same draws from both. "
            f"{_BY_POSITION}"
        )
    return rows

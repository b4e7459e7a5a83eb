"""The two sets of points that a plot of the posterior shows, with the same columns."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs import Draws, as_draws
from fire_is._inputs.columns import as_list, column
from fire_is._inputs.draws import name_list
from fire_is._inputs.matching import Naming
from fire_is._numerics.arrays import Array
from fire_is._results.derived import column_names, named_quantities, quantity_names
from fire_is._results.sample import WeightedSample
from fire_is._target import integrand_values
from fire_is.plot._common import check_result, chosen_columns, earlier_weights


class Layers(NamedTuple):
    """A result's chosen columns, and the ground that they are drawn over.

    Attributes
    ----------
    shown, weights
        The result's columns, as parameters, and its (n,) weights.
    ground, ground_weights
        Those of the shown columns that the source or the compared draws have, by name,
        and their (m,) weights.
    share_rows
        Whether both are the same draws, under other weights.
    legend
        The words for the result and for the ground.
    """

    shown: Draws
    weights: Array
    ground: dict[str, Array]
    ground_weights: Array
    share_rows: bool
    legend: tuple[str, ...]


def make_layers(
    result: WeightedSample,
    most: int,
    params: Any,
    derived: Any,
    compare: Any,
    legend: Any,
) -> Layers:
    """Choose at most `most` columns to show. The other arguments are the caller's."""
    check_result(result)
    other = result.source if compare is None else as_draws(compare)
    share_rows = other is result.draws
    own: dict[str, Array] = {}
    theirs = _matching_columns(other, result.draws)
    for name, h in named_quantities(derived, result.draws.names).items():
        values = result._values_of(h)[0]
        names = quantity_names(name, values.shape[1:], h, result.draws)
        own |= zip(names, values.reshape(len(values), -1).T, strict=True)
        there = values if share_rows else _values_at(h, other, theirs, result)
        theirs = {key: entries for key, entries in theirs.items() if key not in names}
        if there is not None and there.shape[1:] == values.shape[1:]:
            theirs |= zip(names, there.reshape(len(there), -1).T, strict=True)
    shown = chosen_columns(result, params, most, own)
    ground = {name: theirs[name] for name in shown.names if name in theirs}
    if compare is not None and not ground:
        raise ValueError(
            f"compare has none of the columns shown ({name_list(shown.names)}); its "
            f"own are {name_list(other.names)}. Name them alike, with as_draws(names=)."
        )
    if compare is None and other.provenance.get("is_start"):
        ground = {}
    usual = ("after", "before") if compare is None else ("result", "compared")
    words = usual if legend is None else tuple(map(str, as_list(legend, "legend")))
    if len(words) != 2:
        raise ValueError(
            "legend must hold two texts: one for the result, and one for what it is "
            f"drawn over. It has {len(words)}."
        )
    weights = earlier_weights(other)
    return Layers(shown, result.weights, ground, weights, share_rows, words)


def _matching_columns(other: Draws, draws: Draws) -> dict[str, Array]:
    """Return the other's finite columns, under the names that they have in `draws`."""
    ours, theirs = (
        Naming.of(one, [*one.names, *one.derived]) for one in (draws, other)
    )
    found = {
        name: column(other, their) for name, their in ours.found_in(theirs).items()
    }
    # An array of blobs has a column for each element.
    return {
        element: entries
        for name, values in found.items()
        if values.dtype.kind in "biuf" and np.isfinite(values).all()
        for element, entries in zip(
            column_names(name, values.shape[1:]),
            values.reshape(len(values), -1).T,
            strict=True,
        )
    }


def _values_at(
    h: Any, other: Draws, columns: dict[str, Array], result: WeightedSample
) -> Array | None:
    """Return a quantity at the other's draws, or None if they do not determine it.

    `columns` are theirs, under the result's names. A function gets the parameters in
    the result's order. Those that are lacking are filled in twice, from either end of
    the result's points, to see whether they matter.
    """
    if not (callable(h) or isinstance(h, str)):
        return None  # Recorded values belong to the result's own points.
    draws, found = result.draws, []
    lacks_any = not columns.keys() >= set(draws.names)
    for extreme in (np.min, np.max)[: 1 + lacks_any]:
        x = np.tile(extreme(draws.values, axis=0), (len(other.values), 1))
        for at, name in enumerate(draws.names):
            x[:, at] = columns.get(name, x[:, at])
        arranged = replace(
            other, values=x, names=draws.names, variables=draws.variables
        )
        try:
            found.append(
                integrand_values(
                    h,
                    arranged,
                    vectorize=result._vectorize,
                    needed=earlier_weights(other) > 0,
                )
            )
        except ValueError:
            return None  # It needs a column that they lack, or is undefined at some.
    return found[0] if np.array_equal(found[0], found[-1]) else None

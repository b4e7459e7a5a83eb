"""What a plot of the posterior shows of each column: its bins, range and marks."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from fire_is._inputs.angles import turns_of
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import about, circular_mean
from fire_is.plot._common import span
from fire_is.plot._labels import Label, axis_labels, true_values
from fire_is.plot._layers import Layers

MOST_BINS = 1000  # a pair of parameters has the square of it
WIDEST_VIEW = 6  # spans of the result, which in a far wider view would be a mere line
TRUTH_MARGIN = 0.03  # of the view, so that the frame does not hide a true value


class Binned(NamedTuple):
    values: Array  # (n,)
    weights: Array  # (n,), with sum 1
    edges: Array  # (bins + 1,)


class Panel(NamedTuple):
    """All that is shown of one column."""

    before: Binned | None
    after: Binned
    view: tuple[float, float]
    label: Label
    truth: float | None


def make_panels(layers: Layers, bins: Any, labels: Any, truths: Any) -> list[Panel]:
    """Return one for each column shown. The other arguments are the caller's."""
    if not isinstance(bins, Integral) or not 2 <= int(bins) <= MOST_BINS:
        raise ValueError(
            f"bins must be a whole number from 2 to {MOST_BINS}, not {bins!r}."
        )
    shown, earlier = layers.shown, layers.ground_weights
    # New points may lie far from the source's, or be far narrower, so each set then has
    # bins of its own.
    shared = (earlier, layers.weights) if layers.share_rows else ()

    def binned(values: Array, weights: Array) -> Binned:
        edges = np.linspace(*span(values, weights, *shared), int(bins) + 1)
        return Binned(values, weights, edges)

    marks = zip(axis_labels(shown, labels), true_values(shown, truths), strict=True)
    panels = []
    for name, values, (label, truth) in zip(
        shown.names, shown.values.T, marks, strict=True
    ):
        old_values = layers.ground.get(name)
        if (turn := turns_of(shown).get(name)) is not None:
            centre = circular_mean(values, layers.weights, turn)[0]
            values, old_values, truth = (
                own if own is None else about(own, centre, turn)
                for own in (values, old_values, truth)
            )
        before = None if old_values is None else binned(old_values, earlier)
        after = binned(values, layers.weights)
        panels.append(Panel(before, after, _view(before, after, truth), label, truth))
    return panels


def _view(
    before: Binned | None, after: Binned, truth: float | None
) -> tuple[float, float]:
    """The axis's ends: the result, the truth, and as much of the source as fits."""
    low, high = after.edges[[0, -1]]
    if before is not None:
        old_low, old_high = before.edges[[0, -1]]
        is_within = old_low < (low + high) / 2 < old_high
        reach = (WIDEST_VIEW - 1) / 2 * (high - low) if is_within else np.inf
        low = max(min(low, old_low), low - reach)
        high = min(max(high, old_high), high + reach)
    if truth is not None:
        margin = TRUTH_MARGIN * (max(high, truth) - min(low, truth))
        low = min(low, truth - margin)
        high = max(high, truth + margin)
    return low, high

"""Each parameter's posterior against the cases of a sweep."""

from numbers import Real
from typing import Any

import numpy as np

from fire_is._inputs.angles import turns_of
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import centred
from fire_is._numerics.weights import weighted_quantiles
from fire_is._results.sample import WeightedSample
from fire_is._results.sweep import Sweep
from fire_is.plot._common import AFTER, BEFORE, WARNING, chosen_columns, make_axes
from fire_is.plot._labels import axis_labels

PANEL_SIZE = (6.5, 1.5)  # inches
USUAL_PANELS, MOST_PANELS = 6, 30
MOST_TICKS = 24  # More labels would run into each other.
LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
LOGARITHMIC = 50  # Positive labels that span this factor get a logarithmic axis.


def sweep(result: Sweep, *, params: Any = None, axes: Any = None) -> Array:
    """Plot each case's median, with its central 50% and 95% intervals.

    A dashed line marks the first case's median, and a cross marks an unreliable case.
    Labels that are all numbers place their cases along the axis.

    Parameters
    ----------
    result : Sweep
    params : sequence of str or int, optional
        The parameters, a panel for each. By default, the six whose means moved most.
    axes : array of matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    ndarray of Axes
    """
    if not isinstance(result, Sweep):
        raise TypeError(
            f"plot.sweep takes a result of fire_is.sweep, not {type(result).__name__}."
        )
    cases, labels = list(result.values()), list(result)
    params = result._most_moved()[:USUAL_PANELS] if params is None else params
    shown = chosen_columns(cases[0], params, MOST_PANELS, {})
    count = len(shown.names)
    axes = make_axes(axes, (count, 1), (PANEL_SIZE[0], 1 + count * PANEL_SIZE[1]))[:, 0]
    quantiles = np.array([_quantiles(own, shown.names) for own in cases])
    is_sound = np.array([own.diagnostics.reliable for own in cases])
    are_numbers = all(isinstance(one, Real) for one in labels)
    places = np.array(labels, float) if are_numbers else np.arange(len(labels))
    titles = axis_labels(shown, None)
    for ax, title, own in zip(axes, titles, quantiles.transpose(2, 1, 0), strict=True):
        _draw_intervals(ax, places, own, is_sound)
        title.write_on(ax.yaxis)
        if not are_numbers:
            _name_the_places(ax, labels)
        elif 0 < LOGARITHMIC * places.min() <= places.max() and not _is_even(places):
            ax.set_xscale("log")
        ax.tick_params(labelbottom=ax is axes[-1])
    axes[-1].set_xlabel("case")
    if not is_sound.all():
        axes[0].set_title("Crosses are not reliable", loc="right", color=WARNING)
    return axes


def _quantiles(result: WeightedSample, names: tuple[str, ...]) -> Array:
    """Return the (levels, names) quantiles, with angles about their circular mean."""
    x = np.array(chosen_columns(result, list(names), MOST_PANELS, {}).values)
    for name, turn in turns_of(result.draws).items():
        if name in names:
            at = names.index(name)
            x[:, at] = centred(x[:, at], result.weights, turn)[1]
    return weighted_quantiles(x, result.weights, LEVELS)


def _draw_intervals(ax: Any, places: Array, quantiles: Array, is_sound: Array) -> None:
    """Draw (levels, cases) quantiles. An unreliable case does not set the range."""
    ax.axhline(quantiles[2, 0], color=BEFORE, linestyle="--", linewidth=0.8)
    for mask, colour, marker in ((is_sound, AFTER, "o"), (~is_sound, WARNING, "x")):
        low, lower, median, upper, high = quantiles[:, mask]
        ax.vlines(places[mask], low, high, color=colour, linewidth=1)
        ax.vlines(places[mask], lower, upper, color=colour, linewidth=3)
        ax.plot(places[mask], median, marker, color=colour, markersize=5)
        if is_sound.any():
            ax.set_ylim(ax.get_ylim())


def _name_the_places(ax: Any, labels: list[Any]) -> None:
    ticks = range(0, len(labels), -(-len(labels) // MOST_TICKS))
    texts = [str(labels[at]).replace("$", r"\$") for at in ticks]
    ax.set_xticks(ticks, texts, rotation=30, horizontalalignment="right")


def _is_even(places: Array) -> bool:
    steps = np.diff(np.sort(places))
    return bool(steps.max() < 2 * steps.min())

"""The distribution of the draws that were handed in, and that of the result."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._results.sample import WeightedSample
from fire_is.plot._common import (
    GROUND,
    LINE,
    make_axes,
    mark_if_unreliable,
)
from fire_is.plot._contours import (
    draw_contours,
)
from fire_is.plot._labels import mark_truths
from fire_is.plot._layers import make_layers
from fire_is.plot._panels import (
    Binned,
    Panel,
    make_panels,
)

# More panels than these would be unreadable, and take minutes to draw.
MOST_MARGINALS = 100
MOST_IN_CORNER = 20
PANELS_A_ROW = 4  # about a page's width
# Sizes in inches, as (width, height).
MARGINAL_SIZE = (2.8, 2.3)
MARGINALS_BORDER = (1.0, 0.5)
CORNER_PANEL_SIDE = 1.7
CORNER_BORDER = 2.0
TICKS_IN_CORNER = 4  # on each axis; more labels would run into each other


def marginals(
    result: WeightedSample,
    *,
    params: Sequence[str | int] | None = None,
    bins: int = 40,
    labels: Any = None,
    truths: Any = None,
    axes: Any = None,
    derived: Any = None,
    compare: Any = None,
    legend: Sequence[str] | None = None,
) -> Array:
    """Plot a histogram of each parameter, before (``result.source``) and after.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        Up to 100 parameters or derived columns. By default every parameter, or if
        those are more, the first few elements of each variable.
    bins : int, default 40
    labels : sequence of str or dict, optional
        For the axes, in the order shown or by name; math goes between dollar signs. By
        default the source's LaTeX labels, or the names.
    truths : sequence of float or dict, optional
        Values to mark, likewise. None leaves one out.
    axes : array of matplotlib Axes, optional
        One for each parameter. By default those of a new figure.
    derived : dict, optional
        Further quantities to show: new names, each with whatever ``expect`` takes.
    compare : WeightedSample, or anything that `as_draws` takes, optional
        Drawn in place of the source. Its columns are matched by name.
    legend : pair of str, optional
        The words for the result, and for what it is drawn over.

    Returns
    -------
    ndarray of Axes, shape (k,)

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> x = np.random.default_rng(0).normal(0, 1.5, size=(1000, 2))
    >>> result = fire_is.reweight(x, lambda x: -0.5 * x @ x, rng=0)
    >>> fire_is.plot.marginals(result).shape
    (2,)
    """
    layers = make_layers(result, MOST_MARGINALS, params, derived, compare, legend)
    panels = make_panels(layers, bins, labels, truths)
    if axes is None:
        axes = _new_rows_of_axes(len(panels))
    axes = make_axes(axes, (len(panels),), size=(0, 0))
    for ax, panel in zip(axes, panels, strict=True):
        _histograms(ax, panel, layers.legend)
        panel.label.write_on(ax.xaxis)
    axes[0].legend(*_legend_entries(axes), frameon=False, fontsize="small")
    mark_if_unreliable(result, axes[0], compare)
    return axes


def corner(
    result: WeightedSample,
    *,
    params: Sequence[str | int] | None = None,
    bins: int = 40,
    labels: Any = None,
    truths: Any = None,
    axes: Any = None,
    derived: Any = None,
    compare: Any = None,
    legend: Sequence[str] | None = None,
) -> Array:
    """Plot every pair of parameters, before and after, with 68% and 95% contours.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        Up to 20 parameters or derived columns. By default every parameter, or if
        those are more, the first few elements of each variable.
    bins : int, default 40
    labels : sequence of str or dict, optional
        For the axes, in the order shown or by name; math goes between dollar signs. By
        default the source's LaTeX labels, or the names.
    truths : sequence of float or dict, optional
        Values to mark, likewise. None leaves one out.
    axes : array of matplotlib Axes, shape (k, k), optional
        By default those of a new figure.
    derived : dict, optional
        Further quantities to show: new names, each with whatever ``expect`` takes.
    compare : WeightedSample, or anything that `as_draws` takes, optional
        Drawn in place of the source. Its columns are matched by name.
    legend : pair of str, optional
        The words for the result, and for what it is drawn over.

    Returns
    -------
    ndarray of Axes, shape (k, k)
        Those above the diagonal are blank.

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> x = np.random.default_rng(0).normal(0, 1.5, size=(1000, 2))
    >>> result = fire_is.reweight(x, lambda x: -0.5 * x @ x, rng=0)
    >>> fire_is.plot.corner(result).shape
    (2, 2)
    """
    layers = make_layers(result, MOST_IN_CORNER, params, derived, compare, legend)
    panels = make_panels(layers, bins, labels, truths)
    count = len(panels)
    side = CORNER_BORDER + CORNER_PANEL_SIDE * count
    axes = make_axes(axes, (count, count), (side, side))
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            _histograms(ax, panels[row], layers.legend)
        else:
            draw_contours(ax, panels[column], panels[row])
        ax.locator_params(nbins=TICKS_IN_CORNER)
        ax.tick_params(
            labelbottom=row == count - 1, labelleft=column == 0 < row, labelsize="small"
        )
        if row == count - 1:
            panels[column].label.write_on(ax.xaxis)
        if column == 0 < row:
            panels[row].label.write_on(ax.yaxis)
    entries = _legend_entries(axes.diagonal())
    axes[0, -1].legend(*entries, frameon=False, loc="upper right")
    mark_if_unreliable(result, axes[0, 0], compare)
    return axes


def _new_rows_of_axes(count: int) -> Array:
    rows = math.ceil(count / PANELS_A_ROW)
    columns = math.ceil(count / rows)
    width, height = np.multiply(MARGINAL_SIZE, (columns, rows)) + MARGINALS_BORDER
    grid = make_axes(None, (rows, columns), (width, height)).ravel()
    for spare in grid[count:]:
        spare.remove()
    return grid[:count]


def _legend_entries(axes: Array) -> tuple[list[Any], list[str]]:
    """From the panel with the most: a column that the source lacks has no "before"."""
    entries = [ax.get_legend_handles_labels() for ax in axes]
    return max(entries, key=lambda pair: len(pair[0]))


def _histograms(ax: Any, panel: Panel, legend: tuple[str, ...]) -> None:
    if panel.before is not None:
        ax.stairs(_density(panel.before), panel.before.edges, label=legend[1], **GROUND)
    ax.stairs(_density(panel.after), panel.after.edges, label=legend[0], **LINE)
    mark_truths(ax, panel.truth)
    ax.set(xlim=panel.view, yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _density(binned: Binned) -> Array:
    mass, _ = np.histogram(binned.values, binned.edges, weights=binned.weights)
    return mass / np.diff(binned.edges)

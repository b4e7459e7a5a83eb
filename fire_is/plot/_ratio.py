"""The estimated log ratio of the target to the draws' density."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._results.sample import WeightedSample
from fire_is.plot._common import (
    AFTER,
    check_result,
    chosen_columns,
    earlier_weights,
    has_new_points,
    make_axes,
    mark_if_unreliable,
    span,
)
from fire_is.plot._labels import axis_labels, mark_truths, true_values

LABEL = "log(q / p)"
MOST_DRAWS_SHOWN = 400


def ratio(
    result: WeightedSample,
    *,
    params: Sequence[str | int] | None = None,
    labels: Any = None,
    truths: Any = None,
    ax: Any = None,
) -> Any:
    """Plot ``result.log_ratio`` along one parameter or over two, with some of the draws marked.

    Far from the draws the ratio is an extrapolation. After `correct`, p is the density of the new points.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        One or two parameters; needed if there are more. The others are held at their weighted means.
    labels, truths : sequence or dict, optional
        As for `corner`.
    ax : matplotlib Axes, optional
        By default that of a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> x = np.random.default_rng(0).normal(0, 1.5, size=1000)
    >>> result = fire_is.reweight(x, lambda x: -0.5 * x @ x, rng=0)
    >>> fire_is.plot.ratio(result).get_ylabel()
    'log(q / p)'
    """
    check_result(result)
    shown, draws = chosen_columns(result, params, most=2), result.draws
    if not set(shown.names) <= set(draws.names):
        raise ValueError(f"The ratio is a function of the parameters alone. Choose from: {name_list(draws.names)}.")
    size = 300 if len(shown.names) == 1 else 60
    texts, marks = axis_labels(shown, labels), true_values(shown, truths)
    grids = [np.linspace(*span(column, earlier_weights(draws), result.weights), size) for column in shown.values.T]
    points = np.tile(result.weights @ draws.values, (size ** len(grids), 1))
    for name, coordinates in zip(shown.names, np.meshgrid(*grids), strict=True):
        points[:, draws.names.index(name)] = coordinates.ravel()
    values = np.ma.masked_invalid(result.log_ratio(points))

    ax = make_axes(ax, (), (5.6, 4.2)).item()
    marked = shown.values[np.linspace(0, len(shown.values) - 1, min(MOST_DRAWS_SHOWN, len(shown.values))).astype(int)]
    if len(grids) == 1:
        ax.plot(grids[0], values, color=AFTER, linewidth=1.8)
        ax.plot(marked, np.full(len(marked), 0.02), "|", color="black", alpha=0.2, transform=ax.get_xaxis_transform())
        ax.set_ylabel(LABEL)
    else:
        _surface(ax, grids, values.reshape(size, size), marked)
        texts[1].write_on(ax.yaxis)
    mark_truths(ax, *marks)
    texts[0].write_on(ax.xaxis)
    for set_limits, grid in zip((ax.set_xlim, ax.set_ylim), grids, strict=False):
        set_limits(grid[[0, -1]])
    remarks = ["Other parameters at their means"] if len(shown.names) < len(draws.names) else []
    remarks += ["p is the density of the new points"] if has_new_points(result) else []
    ax.set_title("\n".join(remarks), loc="left", fontsize="medium")
    mark_if_unreliable(result, ax)
    return ax


def _surface(ax: Any, grids: list[Array], values: Any, marked: Array) -> None:
    # The colours span the values where the draws are, or empty corners would use up the scale.
    columns, rows = (np.searchsorted(grid[:-1], along) for grid, along in zip(grids, marked.T, strict=True))
    near_draws = values[rows, columns].compressed()
    low, high = np.quantile(near_draws, [0.02, 1]) if len(near_draws) else (None, None)
    mesh = ax.pcolormesh(*grids, values, vmin=low, vmax=high, rasterized=True)
    ax.scatter(*marked.T, s=5, facecolor="white", edgecolor="black", linewidth=0.3, alpha=0.6)
    ax.figure.colorbar(mesh, ax=ax, label=LABEL, extend="both")

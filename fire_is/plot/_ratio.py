"""The estimated log ratio of the target to the draws' density."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fire_is._inputs.columns import column
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import kish_size, stratified_indices
from fire_is._results.sample import WeightedSample
from fire_is.plot._common import (
    AFTER,
    check_result,
    chosen_columns,
    earlier_weights,
    has_new_points,
    make_axes,
    mark_if_unreliable,
    source_column,
    span,
)
from fire_is.plot._labels import axis_labels, mark_truths, true_values

LABEL = "log(q / p)"
FIGURE_SIZE = (5.6, 4.2)  # inches
NODES = {1: 300, 2: 60}  # along each axis, by dimension: smooth to the eye, and quick
MOST_DRAWS_SHOWN = 400  # more would hide the ratio
RUG_HEIGHT = 0.02  # of the axes, for the marks of the draws under a curve
KERNEL_POINTS = 2000  # for each kernel estimate: smooth to the eye, and quick on a grid
THIN_SHARE = 0.01  # of the points lie where a kernel estimate has too few to be shown
BELOW_COLOURS = 0.02  # of the draws, whose very low ratios would use up the scale


def ratio(
    result: WeightedSample,
    *,
    params: Sequence[str | int] | None = None,
    labels: Any = None,
    truths: Any = None,
    ax: Any = None,
) -> Any:
    """Plot ``result.log_ratio`` along one parameter or over two.

    Some of the draws are marked; far from them the ratio is an extrapolation.

    A result of `correct` has no ``log_ratio``: it shows the ratio of its marginal
    density to its source's, from kernel estimates, wherever both have points.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        One or two parameters; needed if there are more. The others are held at their
        weighted means.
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
    shown = chosen_columns(result, params, most=2, derived={})
    draws = result.draws
    if not set(shown.names) <= set(draws.names):
        raise ValueError(
            "The ratio is a function of the parameters alone. Choose from: "
            f"{name_list(draws.names)}."
        )
    size = NODES[len(shown.names)]
    texts = axis_labels(shown, labels)
    marks = true_values(shown, truths)
    grids = [
        np.linspace(*span(along, earlier_weights(draws), result.weights), size)
        for along in shown.values.T
    ]
    nodes = np.column_stack([axis.ravel() for axis in np.meshgrid(*grids)])
    ratio_at = _marginal_ratio if has_new_points(result) else _sliced_ratio
    values, remark = ratio_at(result, shown.names, nodes)

    ax = make_axes(ax, (), FIGURE_SIZE).item()
    n = len(shown.values)
    marked = shown.values[np.linspace(0, n - 1, min(MOST_DRAWS_SHOWN, n)).astype(int)]
    if len(grids) == 1:
        _curve(ax, grids[0], values, marked)
    else:
        _surface(ax, grids, values.reshape(size, size), marked)
        texts[1].write_on(ax.yaxis)
    mark_truths(ax, *marks)
    texts[0].write_on(ax.xaxis)
    for set_limits, grid in zip((ax.set_xlim, ax.set_ylim), grids, strict=False):
        set_limits(grid[[0, -1]])
    if remark:
        ax.set_title(remark, loc="left", fontsize="medium")
    mark_if_unreliable(result, ax)
    return ax


def _sliced_ratio(
    result: WeightedSample, names: tuple[str, ...], nodes: Array
) -> tuple[Any, str]:
    """The log ratio at (k, len(names)) `nodes`, masked where undefined; a title."""
    draws = result.draws
    points = np.tile(result.weights @ draws.values, (len(nodes), 1))
    points[:, [draws.names.index(name) for name in names]] = nodes
    remark = "Other parameters at their means" if len(names) < len(draws.names) else ""
    return np.ma.masked_invalid(result.log_ratio(points)), remark


def _marginal_ratio(
    result: WeightedSample, names: tuple[str, ...], nodes: Array
) -> tuple[Any, str]:
    """As `_sliced_ratio`, for a result whose points are not its source's."""
    old = [
        entries
        for name in names
        if (entries := source_column(result, name)) is not None
    ]
    if len(old) < len(names):
        raise ValueError(
            f"The source lacks one of {name_list(names)}, so there is no ratio. Choose "
            "other params."
        )
    new = [column(result.draws, name) for name in names]
    before = _log_marginal(np.array(old), earlier_weights(result.source), nodes)
    values = _log_marginal(np.array(new), result.weights, nodes) - before
    if not values.count():
        return values, "The draws do not reach the target"
    return values, "Marginal densities, after over before"


def _log_marginal(columns: Array, weights: Array, nodes: Array) -> Any:
    """A kernel estimate from `columns` of shape (d, n), masked where they thin out."""
    from scipy.stats import gaussian_kde

    rows = stratified_indices(weights, KERNEL_POINTS, np.random.default_rng(0))
    points = columns[:, rows]
    scotts_factor = min(kish_size(weights), KERNEL_POINTS) ** (-1 / (len(columns) + 4))
    try:
        estimate = gaussian_kde(points, scotts_factor)
    except np.linalg.LinAlgError:  # the points lie on a line, and have no density
        return np.ma.masked_all(len(nodes))
    thin = np.quantile(estimate.logpdf(points), THIN_SHARE)
    return np.ma.masked_less(estimate.logpdf(nodes.T), thin)


def _curve(ax: Any, grid: Array, values: Any, marked: Array) -> None:
    ax.plot(grid, values, color=AFTER, linewidth=1.8)
    heights = np.full(len(marked), RUG_HEIGHT)
    along_axis = ax.get_xaxis_transform()
    ax.plot(marked, heights, "|", color="black", alpha=0.2, transform=along_axis)
    ax.set_ylabel(LABEL)


def _surface(ax: Any, grids: list[Array], values: Any, marked: Array) -> None:
    # The colours span the values where the draws are, or empty corners would use up the
    # scale.
    columns, rows = (
        np.searchsorted(grid[:-1], along)
        for grid, along in zip(grids, marked.T, strict=True)
    )
    near_draws = values[rows, columns].compressed()
    low = high = None
    if len(near_draws):
        low, high = np.quantile(near_draws, [BELOW_COLOURS, 1])
    mesh = ax.pcolormesh(*grids, values, vmin=low, vmax=high, rasterized=True)
    ax.scatter(
        *marked.T, s=5, facecolor="white", edgecolor="black", linewidth=0.3, alpha=0.6
    )
    ax.figure.colorbar(mesh, ax=ax, label=LABEL, extend="both")

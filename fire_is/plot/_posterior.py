"""The distribution of the draws, before and after weighting."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._results.sample import WeightedSample
from fire_is.plot._common import (
    AFTER,
    BEFORE,
    check_result,
    chosen_columns,
    earlier_weights,
    make_axes,
    mark_if_unreliable,
    span,
)

MOST_MARGINALS, MOST_IN_CORNER, PANELS_A_ROW = 100, 20, 4
CONTOUR_MASSES = (0.95, 0.68)


def marginals(
    result: WeightedSample, *, params: Sequence[str | int] | None = None, bins: int = 40, axes: Any = None
) -> Array:
    """Plot a histogram of each parameter, before and after weighting.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        Up to 100 parameters or derived columns. By default every parameter.
    bins : int, default 40
    axes : array of matplotlib Axes, optional
        One for each parameter. By default those of a new figure.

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
    check_result(result)
    _check_bins(bins)
    draws = chosen_columns(result, params, MOST_MARGINALS)
    count, weightings = len(draws.names), (earlier_weights(result), result.weights)
    if axes is None:
        rows = -(-count // PANELS_A_ROW)
        columns = -(-count // rows)
        grid = make_axes(None, (rows, columns), (1 + 2.8 * columns, 0.5 + 2.3 * rows)).ravel()
        for spare in grid[count:]:
            spare.remove()
        axes = grid[:count]
    axes = make_axes(axes, (count,), (0, 0))
    for ax, name, column in zip(axes, draws.names, draws.values.T, strict=True):
        _histograms(ax, column, weightings, np.linspace(*span(column, *weightings), bins + 1))
        ax.set_xlabel(name)
    axes[0].legend(frameon=False, fontsize="small")
    mark_if_unreliable(result, axes[0])
    return axes


def corner(
    result: WeightedSample, *, params: Sequence[str | int] | None = None, bins: int = 40, axes: Any = None
) -> Array:
    """Plot every pair of parameters, before and after weighting, with contours around 68% and 95% of the mass.

    Parameters
    ----------
    result : WeightedSample
    params : sequence of str or int, optional
        Up to 20 parameters or derived columns. By default every parameter.
    bins : int, default 40
    axes : array of matplotlib Axes, shape (k, k), optional
        By default those of a new figure.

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
    check_result(result)
    _check_bins(bins)
    draws = chosen_columns(result, params, MOST_IN_CORNER)
    count, weightings = len(draws.names), (earlier_weights(result), result.weights)
    axes = make_axes(axes, (count, count), (2 + 1.7 * count,) * 2)
    edges = [np.linspace(*span(column, *weightings), bins + 1) for column in draws.values.T]
    for (row, column), ax in np.ndenumerate(axes):
        if column > row:
            ax.set_axis_off()
            continue
        if column == row:
            _histograms(ax, draws.values[:, row], weightings, edges[row])
        else:
            _contours(ax, draws.values[:, [column, row]], weightings, [edges[column], edges[row]])
        ax.locator_params(nbins=4)
        ax.tick_params(labelbottom=row == count - 1, labelleft=column == 0 < row, labelsize="small")
        ax.set_xlabel(draws.names[column] if row == count - 1 else "")
        ax.set_ylabel(draws.names[row] if column == 0 < row else "")
    axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), frameon=False, loc="upper right")
    mark_if_unreliable(result, axes[0, 0])
    return axes


def _check_bins(bins: Any) -> None:
    if not isinstance(bins, Integral) or not 2 <= int(bins) <= 1000:
        raise ValueError(f"bins must be a whole number from 2 to 1000, not {bins!r}.")


def _histograms(ax: Any, column: Array, weightings: tuple[Array, Array], edges: Array) -> None:
    before, after = (np.histogram(column, edges, weights=weights)[0] / np.diff(edges) for weights in weightings)
    ax.stairs(before, edges, fill=True, color=BEFORE, alpha=0.4, label="before")
    ax.stairs(after, edges, color=AFTER, linewidth=1.6, label="after")
    ax.set(xlim=edges[[0, -1]], yticks=[])
    ax.spines[["left", "top", "right"]].set_visible(False)


def _contours(ax: Any, pair: Array, weightings: tuple[Array, Array], edges: list[Array]) -> None:
    centres = [(axis[1:] + axis[:-1]) / 2 for axis in edges]
    before, after = (_smoothed_mass(pair, weights, edges) for weights in weightings)
    ax.contourf(*centres, before.T, [*_levels(before), np.inf], colors=["#e3e3e3", "#bdbdbd"])
    ax.contour(*centres, after.T, _levels(after), colors=AFTER, linewidths=[1.0, 1.6])
    ax.set(xlim=edges[0][[0, -1]], ylim=edges[1][[0, -1]])


def _smoothed_mass(pair: Array, weights: Array, edges: list[Array]) -> Array:
    """Blurred along the mass's own covariance, so that a narrow or tilted cloud keeps its shape."""
    from scipy.ndimage import convolve

    mass = np.histogram2d(pair[:, 0], pair[:, 1], edges, weights=weights)[0]
    cells = np.indices(mass.shape).reshape(2, -1)
    # Half of Scott's bandwidth, which would swell the contours and join separate modes.
    blur = np.cov(cells, aweights=mass.ravel(), ddof=0) * (weights @ weights) ** (1 / 3) / 4 + 0.3 * np.eye(2)
    reach = int(np.ceil(3 * np.sqrt(blur.max())))
    offsets = np.moveaxis(np.indices((2 * reach + 1,) * 2) - reach, 0, -1)
    kernel = np.exp(-0.5 * np.sum(offsets @ np.linalg.inv(blur) * offsets, axis=-1))
    return convolve(mass, kernel / kernel.sum())


def _levels(mass: Array) -> Array:
    """The heights, ascending, above which lie the shares `CONTOUR_MASSES` of the whole."""
    heights = np.sort(mass, axis=None)[::-1]
    levels = heights[np.searchsorted(np.cumsum(heights) / heights.sum(), CONTOUR_MASSES)]
    return levels * [1 - 1e-9, 1]  # matplotlib refuses equal levels

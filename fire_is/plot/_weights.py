"""How uneven the weights are."""

from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.pareto import HIGHEST_PARETO_K, tail_length
from fire_is._results.sample import WeightedSample
from fire_is.plot._common import (
    AFTER,
    BEFORE,
    GROUND,
    LINE,
    check_result,
    earlier_weights,
    make_axes,
    mark_if_unreliable,
)

FIGURE_SIZE = (9, 3.4)  # inches
SMALLEST_SHOWN = 1e-4  # smaller relative weights share the first bin
BINS = 41  # odd, so that equal weights fall in the middle of one
MARGIN = 1.1  # a factor beyond the extreme weights, so that the bins have a width
MOST_TAIL_POINTS = 400  # all that a log axis can resolve
# Ratios of an axis's ends, below which it needs more ticks than the powers of ten.
SHORT_AXIS = 100  # at 1, 2 and 5 times them
VERY_SHORT_AXIS = 4  # evenly spaced


def weights(result: WeightedSample, *, axes: Any = None) -> Array:
    """Plot the distribution of the weights, and their upper tail.

    Weights are relative: 1 means that a draw counts as much as it did before. The left
    panel shows which weights most draws have, and which carry the total. The right
    panel shows the largest: a tail that bends down is harmless, and one that runs
    flatter than the dashed line (Pareto k above 0.7) is not. After `correct`, the
    weights are those of the new points.

    Parameters
    ----------
    result : WeightedSample
    axes : pair of matplotlib Axes, optional
        By default those of a new figure.

    Returns
    -------
    ndarray of Axes, shape (2,)

    Examples
    --------
    >>> import numpy as np, fire_is
    >>> x = np.random.default_rng(0).normal(0, 1.5, size=(1000, 2))
    >>> result = fire_is.reweight(x, lambda x: -0.5 * x @ x, rng=0)
    >>> bulk, tail = fire_is.plot.weights(result)
    """
    check_result(result)
    axes = make_axes(axes, (2,), FIGURE_SIZE)
    before = earlier_weights(result.draws)
    counted = before > 0
    before = before[counted]
    after = result.weights[counted]
    _bulk(axes[0], after / before, before, after)
    _tail(axes[1], after / before, before)
    titles = [
        f"Effective sample size {result.diagnostics.ess:,.0f}",
        f"Pareto k = {result.diagnostics.pareto_k:.2f}",
    ]
    for ax, title in zip(axes, titles, strict=True):
        ax.set_title(title, loc="left", fontsize="medium")
        _label_log_axis(ax.xaxis)
    mark_if_unreliable(result, axes[1])
    return axes


def _label_log_axis(axis: Any) -> None:
    """Over a short range, matplotlib's own labels run into each other."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    if high < SHORT_AXIS * low:
        if high > VERY_SHORT_AXIS * low:
            axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        else:
            axis.set_major_locator(ticker.MaxNLocator(nbins=5))
        axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(ticker.NullFormatter())


def _bulk(ax: Any, relative: Array, before: Array, after: Array) -> None:
    """Each array is (n,): the weights `after` over those `before`, and those two."""
    shown = np.maximum(relative, SMALLEST_SHOWN)
    edges = np.geomspace(shown.min() / MARGIN, shown.max() * MARGIN, BINS + 1)
    of_draws, _ = np.histogram(shown, edges, weights=before)
    of_weight, _ = np.histogram(shown, edges, weights=after)
    ax.stairs(of_draws, edges, label="draws", **GROUND)
    ax.stairs(of_weight, edges, label="total weight", **LINE)
    pooled = ""
    if relative.min() < SMALLEST_SHOWN:
        pooled = f" (those below {SMALLEST_SHOWN:g} in the first bin)"
    ax.set(xscale="log", xlabel=f"relative weight{pooled}", ylabel="share")
    ax.legend(frameon=False, fontsize="small")


def _tail(ax: Any, relative: Array, before: Array) -> None:
    """The tail that Pareto smoothing fits (https://arxiv.org/abs/1507.02646)."""
    count = tail_length(int(np.count_nonzero(relative)))
    largest_first = np.argsort(relative)[::-1][:count]
    share = np.cumsum(before[largest_first])
    ranks = np.geomspace(1, len(share), MOST_TAIL_POINTS)
    shown = np.unique(ranks.round().astype(int)) - 1
    sizes = relative[largest_first[shown]]
    share = share[shown]
    ax.loglog(sizes, share, ".", color=AFTER, markersize=4, label="largest weights")
    reach = np.array([1, max(2, sizes[0] / sizes[-1])])
    limit = share[-1] * reach ** (-1 / HIGHEST_PARETO_K)
    label = f"k = {HIGHEST_PARETO_K}"
    ax.loglog(sizes[-1] * reach, limit, "--", color=BEFORE, label=label)
    ax.set(xlabel="relative weight", ylabel="share of draws at or above it")
    ax.legend(frameon=False, fontsize="small")

"""What mending did to each fold of a cross-validation."""

from typing import Any

import numpy as np

from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._results.elpd import CrossValidation
from fire_is.plot._common import AFTER, BEFORE, WARNING, make_axes

FOLDS_SIZE = (5.5, 3.6)  # inches
MOST_LABELS = 5  # of the folds that moved farthest; more would run into each other
LEAST_LABELLED_MOVE = 0.1  # nats


def folds(result: CrossValidation, *, ax: Any = None) -> Any:
    """Plot how far each fold's value moved from Pareto smoothing's, against its k.

    Parameters
    ----------
    result : CrossValidation
    ax : matplotlib Axes, optional
        By default that of a new figure.

    Returns
    -------
    Axes
    """
    if not isinstance(result, CrossValidation):
        raise TypeError(
            f"plot.folds takes the result of fire_is.loo, not {type(result).__name__}."
        )
    ax = make_axes(ax, (1,), FOLDS_SIZE)[0]
    finite = np.r_[result.pareto_k[np.isfinite(result.pareto_k)], 0, 1]
    k = result.pareto_k.clip(finite.min(), finite.max())
    moves = result.pointwise.value - result._smoothed
    kinds = (
        ("smoothed", ~(result.mended | result.flagged), BEFORE, "."),
        ("mended", result.mended, AFTER, "."),
        ("flagged", result.flagged, WARNING, "x"),
    )
    for label, is_shown, colour, marker in kinds:
        if is_shown.any():
            ax.scatter(
                k[is_shown], moves[is_shown], c=colour, marker=marker, label=label
            )
    for at in np.argsort(-np.abs(moves))[:MOST_LABELS]:
        if abs(moves[at]) > LEAST_LABELLED_MOVE:
            text = str(result.labels[at]).replace("$", r"\$")
            ax.annotate(
                text,
                (k[at], moves[at]),
                (3, 3),
                textcoords="offset points",
                fontsize="small",
            )
    ax.axvline(HIGHEST_PARETO_K, color=BEFORE, linestyle="--", linewidth=0.8)
    ax.set(xlabel="Pareto k, before mending", ylabel="change in log predictive density")
    ax.legend(frameon=False)
    return ax

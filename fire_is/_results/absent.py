"""What was recorded at the old draws does not exist at a correction's new points."""

from typing import Any

import numpy as np

from fire_is._inputs.columns import matching_names
from fire_is._inputs.draws import Draws
from fire_is._inputs.matching import Naming

HOW_TO_HAVE_IT = (
    "Pass a function that computes it from the parameters; or have log_target "
    'return it as a blob, (log_prob, value), and ask for "blobs". fire_is.reweight '
    "keeps the draws, and all that was recorded at them."
)


def check_at_new_points(h: Any, draws: Draws, source: Draws, route: str) -> None:
    """Raise if the integrand `h` belongs to `source` and not to `draws`."""
    names = h if isinstance(h, list | tuple) and h else [h]
    if all(isinstance(name, str) for name in names):
        for name in names:
            _check_name(name, draws, source, route)
    elif not callable(h) and _is_recorded_at(h, source, len(draws.values)):
        raise ValueError(
            "The integrand's values are at the old draws, but correct weights "
            f"{len(draws.values):,} new points, result.draws. {HOW_TO_HAVE_IT}"
        )


def _check_name(name: str, draws: Draws, source: Draws, route: str) -> None:
    available = [*draws.names, *draws.derived]
    if name in available or matching_names(name, available):
        return
    if Naming.of(draws, available).called(name):
        return
    if name == "blobs" and route == "surrogate":
        raise ValueError(
            "There are no blobs: on so few evaluations the points come from a "
            "surrogate, and the target was not evaluated at them. Raise "
            "max_evaluations, or pass expect a function of the parameters."
        )
    if matching_names(name, [*source.names, *source.derived]):
        raise ValueError(
            f"{name!r} is a derived column of the old draws, and does not exist at the "
            f"new points of correct. {HOW_TO_HAVE_IT}"
        )


def _is_recorded_at(values: Any, source: Draws, count: int) -> bool:
    """Whether `values` belong to the rows of `source`, not to `count` new points."""
    shape = np.shape(values)
    if shape[:1] == (count,):
        # The shape fits the new points, so only the contents can tell.
        return any(
            np.array_equal(values, column)
            for column in (*source.derived.values(), *source.values.T)
        )
    grids = [(len(source.values),), source.grid_shape, source.source_shape]
    return any(grid and shape[: len(grid)] == tuple(grid) for grid in grids)

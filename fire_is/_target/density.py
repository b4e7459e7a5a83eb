"""Log densities, from a callable or from values recorded at the draws."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import numpy as np

from fire_is._inputs.align import align_rows
from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._target.calls import Batch, BatchCall
from fire_is._target.pools import check_pool, map_in_order
from fire_is._target.progress import Progress

LOG_ZERO = -1e29  # samplers write -1e30 or -1e300 where they mean -inf
MAX_BATCH_ROWS = 2048  # a likelihood may allocate rows x data


class LogDensity:
    """The user's log density, as a function from (k, d) points to k checked values.

    Attributes
    ----------
    evaluations : int
        The number of points evaluated so far.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        *,
        name: str,
        vectorize: bool,
        pool: Any,
        progress: bool | None,
        dimension: int,
    ) -> None:
        if not callable(function):
            remedy = "Pass its logpdf method." if hasattr(function, "logpdf") else "Pass a function of the parameters."
            raise TypeError(f"{name} must be callable, not {type(function).__name__}. {remedy}")
        if not isinstance(vectorize, bool | np.bool_):
            raise TypeError(f"vectorize must be True or False, not {vectorize!r}.")
        if not isinstance(progress, bool | np.bool_ | None):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        check_pool(pool)
        self.name, self.dimension, self.evaluations = name, dimension, 0
        self._call, self._pool, self._progress = BatchCall(function, name, bool(vectorize)), pool, progress

    def __call__(self, points: Array, at_draws: Array | None = None, nan_is_zero: bool = False) -> Array:
        """Evaluate at `points`. `at_draws` holds their row numbers if they are draws, for error messages."""
        points = np.asarray(points, dtype=np.float64)
        if points.ndim != 2 or points.shape[1] != self.dimension:
            raise ValueError(f"The points have shape {points.shape}, but {self.name} takes (k, {self.dimension}).")
        whole, values = Batch(points, None if at_draws is None else np.asarray(at_draws)), np.empty(len(points))
        if len(points) == 0:
            return values
        blocks = list(row_blocks(len(points), self._batch_rows(len(points))))
        batches = [whole[block] for block in blocks]
        with (
            closing(Progress(len(points), self.name, self._progress)) as progress,
            closing(map_in_order(self._call, batches, self._pool)) as results,
        ):
            for block, batch, result in zip(blocks, batches, results, strict=True):
                self.evaluations += len(result)
                values[block] = result
                _tidy(values[block], self.name, batch, nan_is_zero)  # batch by batch, so that long work fails early
                progress.advance(len(result))
        return values

    def _batch_rows(self, k: int) -> int:
        """Enough batches to keep a pool busy. The size ignores the pool, since rounding may depend on it."""
        if self._call.vectorize:
            return min(max(-(-k // 32), 32), MAX_BATCH_ROWS)
        return min(-(-k // 128), 256)


def log_values(values: Any, draws: Draws, name: str) -> Array:
    """Log densities recorded at the draws, as a new (n,) array in the order of their rows."""
    if hasattr(values, "logpdf"):
        raise TypeError(f"{name} is a distribution. Pass its logpdf method.")
    aligned = align_rows(values, draws, name, scalar=True)
    _tidy(aligned, name, Batch(draws.values, np.arange(len(aligned))), nan_is_zero=False)
    return aligned


def _tidy(values: Array, name: str, batch: Batch, nan_is_zero: bool) -> None:
    """Turn every spelling of log zero into -inf, in place, and refuse NaN and +inf."""
    if values.min() > LOG_ZERO and values.max() < np.inf:
        return
    values[~(values > LOG_ZERO) if nan_is_zero else values <= LOG_ZERO] = -np.inf
    bad = ~(values < np.inf)
    if not bad.any():
        return
    index = int(bad.argmax())
    if values[index] == np.inf:
        raise ValueError(
            f"{name} is +inf at {batch.describe(index)}. A log density must be finite, or -inf where the density "
            "is zero: check its sign, and look for an overflow or a singularity."
        )
    remedy = "" if batch.rows is not None else ", or pass bounds= to keep new points inside its domain"
    raise ValueError(f"{name} is NaN at {batch.describe(index)}. Make it -inf where the density is zero{remedy}.")

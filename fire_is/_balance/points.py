"""Points, with all that the features need to know of them."""

from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.boxes import open_box
from fire_is._numerics.weights import (
    ONE_SD_LEVELS,
    log_sum_exp,
    normalised,
    truncated,
    weighted_quantiles,
)
from fire_is._numerics.whitening import Whitening

FARTHEST = 1e6  # Single precision can hold the square of so many standard deviations.
DEEPEST = 1e3  # This many nats below the target's peak stand for any lower value.
LIGHTEST_MODE = 0.002  # A mode with less of the mass has too few points to balance.
# Lower responsibilities lead to subnormal numbers, which are slow.
LOWEST_LOG_SHARE = -30
# Features are constant beyond the last thousandth of the target, since in a heavy tail
# a point or two could not stand for all of it. But they span this many sd of its core.
LAST_SHARE, LIGHT_TAIL = 0.0005, 8.0
SUBSAMPLE_SIZE = 8192  # So many points place the last thousandth, or fit a regression.
POINTS_AT_ONCE = 4096  # So many stay in the processor's cache.


@dataclass(frozen=True, eq=False)
class Points:
    """The inputs of the features at n points.

    Attributes
    ----------
    x, z
        The (n, d) points; and the same in coordinates where the target is roughly a
        standard normal.
    responsibilities
        The (n, modes) probabilities of belonging to each mode. With one mode there are
        no columns.
    log_target
        The (n,) log of the density that the reference stands for.
    log_fitted
        The (n,) log of g, a rough density of the points that get the weights.
    """

    x: Array
    z: Array
    responsibilities: Array
    log_target: Array
    log_fitted: Array

    def __getitem__(self, rows: Any) -> "Points":
        arrays = vars(self).values()
        if isinstance(rows, np.ndarray) and rows.dtype != bool:
            return Points(*(array.take(rows, axis=0) for array in arrays))  # Quicker.
        return Points(*(array[rows] for array in arrays))

    def __len__(self) -> int:
        return len(self.x)

    def with_target(self, log_target: Array) -> "Points":
        """Return the same points, with another density as their target."""
        return replace(self, log_target=log_target)

    @property
    def log_ratio(self) -> Array:
        """The log of the target over g, which is a rough importance ratio."""
        return self.log_target - self.log_fitted


def truncated_weights(log_ratios: Array, mass: Array, dimension: int) -> Array:
    """Return truncated importance weights, which show roughly where the target lies.

    The largest of the (n,) `log_ratios` are made equal: one in a hundred of them, and
    at least five for each parameter.
    """
    size = np.isfinite(log_ratios).sum()
    count = int(min(max(size / 100, 5 * (dimension + 2)), size / 2)) + 1
    weights = mass * truncated(log_ratios, count)
    return weights / weights.sum()


class Standardiser:
    """The map from raw coordinates to `Points`.

    Parameters
    ----------
    density
        A fit to the target, which gives the coordinates and the modes.
    sample
        Points whose weights show where the target lies.
    fitted
        A rough density of the user's draws. It is None for points of a known density,
        whose mass already stands for the target.
    """

    def __init__(
        self, density: FlowMixture, sample: Values, fitted: Proposal | None = None
    ) -> None:
        is_heavy = density.shares > min(LIGHTEST_MODE, density.shares.max() / 2)
        self._density = FlowMixture(tuple(compress(density.modes, is_heavy)))
        self._fitted = fitted
        self._floor = sample.log_target.max() - DEEPEST
        sample = sample[np.arange(0, len(sample), len(sample) // SUBSAMPLE_SIZE + 1)]
        weights = normalised(sample.log_weights)
        self._range = tuple(open_box(sample.dimension).T)
        if fitted is None:
            levels = np.r_[LAST_SHARE, ONE_SD_LEVELS, 1 - LAST_SHARE]
            first, low, mid, high, last = weighted_quantiles(sample.x, weights, levels)
            reach = LIGHT_TAIL * (high - low) / 2
            self._range = np.minimum(first, mid - reach), np.maximum(last, mid + reach)
        self._outer = density.modes[density.shares.argmax()].fit.flow.outer
        self._whitened = Whitening.of(self._clipped(sample.x), weights, jitter=1e-12)

    @np.errstate(all="ignore")
    def __call__(
        self, x: Array | Values, log_target: Array, log_fitted: Array | None = None
    ) -> Points:
        """Standardise (n, d) points, given the log of the reference's density there.

        `log_fitted` only saves work, where it is already known.
        """
        log_target = np.maximum(log_target, self._floor)
        points = x if isinstance(x, Values) else Values.unknown_at(x)
        x = points.x
        if log_fitted is None:
            fitted = self._fitted
            log_fitted = log_target if fitted is None else fitted.log_density(points)
        responsibilities = np.empty((len(x), 0), np.float32)
        if len(self._density.modes) > 1:
            by_mode = self._density.log_by_mode(points)
            log_shares = np.maximum(by_mode - log_sum_exp(by_mode), LOWEST_LOG_SHARE)
            responsibilities = np.exp(log_shares.T, dtype=np.float32, order="C")
        z = np.empty(x.shape, np.float32)
        for rows in row_blocks(len(x), POINTS_AT_ONCE):
            z[rows] = self._coordinates(x[rows]).clip(-FARTHEST, FARTHEST)
        z[np.isnan(z)] = 0
        if self._fitted is None:
            x = x.clip(*self._range)
        return Points(x, z, responsibilities, log_target, log_fitted)

    def _coordinates(self, x: Array) -> Array:
        """Return coordinates in which the target is roughly a standard normal."""
        # Draws are mostly shaped like the target, so their ratio is simple once one
        # flow has straightened both.
        if self._fitted is not None and len(self._density.modes) == 1:
            # A poor flow sends some draws a million standard deviations out.
            z = self._density.modes[0].fit.flow.base_points(x)
            return z.clip(-LIGHT_TAIL, LIGHT_TAIL)
        return self._whitened(self._clipped(x))

    def _clipped(self, x: Array) -> Array:
        """Clip the far tails, and cut each angle open where it has the least mass."""
        return self._outer.unwrapped(x.clip(*self._range).T).T

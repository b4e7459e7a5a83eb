"""The features φ of the Fredholm equation: polynomials, steps and Gaussian kernels."""

from enum import Enum, auto

import numpy as np
from scipy.special import ndtr

from fire_is._balance.points import Points
from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import gaussian_kernel
from fire_is._numerics.weights import subsample, weighted_moments, weighted_quantiles

REACH = 1.5  # x and its square are clipped at this multiple of the points' range.
PRODUCT_REACH = 1.1  # The products are many more, so they are clipped sooner.
STEPS_PER_COORDINATE = 5
ROOM_PER_STEP = 3  # Steps get one in so many features, and kernels the rest.
MOST_STEPS_INTO_TAILS = 16
TAIL_STEPS_SHARE = 0.8  # Steps get this share of the room, if quantiles come first.
OUTERMOST_SCORE = 2.3  # The last step lies a little beyond a normal's 95% interval.
TYPICAL_ROWS = 256  # So many show the order of magnitude of a coordinate.
NARROWEST_STEP = 1e-3  # This many standard deviations serve if many values are equal.

MOST_KERNELS = 384  # Each pass over the draws costs in proportion.
FEWEST_KERNELS = 8  # Fewer would be too wide to add anything to the squares.
EVEN_SHARE = 0.2  # It is added to the weights, so that some kernels lie where q is low.
WIDTH_NEIGHBOUR = 5  # A kernel reaches its fifth neighbour, so that they overlap.
# Rounding would hide a kernel whose variance is a smaller share of its centre's squared
# norm.
NARROWEST_KERNEL = 2e-5


class Purpose(Enum):
    """What the features are for, which decides a few of them."""

    REGRESSION = auto()  # They describe a function of x alone, so log q is left out.
    DRAWS = auto()  # They must undo the unknown density of the user's draws.
    # They sharpen points of a known density, which covers the tails.
    QUANTILES = auto()


class Basis:
    """About `size` features, laid out over `points` with (len(points),) `weights`.

    The first `core` features are matched almost exactly. They are each coordinate and
    its square, the log densities, and each mode's responsibility. As far as there is
    room, they are followed by products of coordinates, slopes within each mode, smooth
    steps and up to `most_kernels` kernels.

    Every feature is clipped near the edge of the points, so that no lone point of the
    reference out there can steer the solution.
    """

    def __init__(
        self,
        points: Points,
        weights: Array,
        size: int,
        rng: np.random.Generator,
        purpose: Purpose,
        most_kernels: int = MOST_KERNELS,
    ) -> None:
        d = points.x.shape[1]
        modes = points.responsibilities.shape[1]
        self._purpose = purpose
        self._mean, covariance = weighted_moments(points.x, weights)
        typical = np.median(
            np.abs(points.x[:: len(points) // TYPICAL_ROWS + 1] - self._mean), axis=0
        )
        self._sd = np.sqrt(np.diag(covariance)) + 1e-9 * typical + 1e-150
        standard = (points.x - self._mean) / self._sd
        self._x_range = REACH * _column_ranges(standard)
        self._z_range = PRODUCT_REACH * _column_ranges(points.z)
        self._density_ranges = self._ranges_of_densities(points, weights)

        members = points.responsibilities.T * weights + 1e-30
        self._mode_means = (members @ points.z / members.sum(axis=1)[:, None]).astype(
            "f4"
        )
        self.core = 2 * d + len(self._density_ranges) + modes
        room = size - self.core
        pairs = d * (d + 1) // 2
        self._has_products = pairs <= room
        room -= pairs * self._has_products
        self._has_local_slopes = modes * d <= room / 2
        room -= modes * d * self._has_local_slopes
        self._place_steps(standard, weights, room)
        room -= len(self._steps) * d
        correlation = covariance / self._sd / self._sd[:, None]
        count = 0 if purpose is Purpose.QUANTILES else min(room, most_kernels)
        self._place_kernels(standard, weights, correlation, count, rng)
        self.size = size - room + len(self._centres)

    def __call__(self, points: Points, out: Array | None = None) -> Array:
        """Return the (size, len(points)) features, in single precision."""
        d = points.x.shape[1]
        if out is None:
            out = np.empty((self.size, len(points)), np.float32)
        used = 0

        def take(count: int) -> Array:
            """Return the next `count` rows of the output."""
            nonlocal used
            used += count
            return out[used - count : used]

        standard = np.subtract(points.x.T, self._mean[:, None], order="C")
        standard /= self._sd[:, None]
        standard = np.clip(standard, *self._x_range, out=take(d))
        np.square(standard, out=take(d))
        densities = zip(self._log_densities(points), self._density_ranges, strict=True)
        for density, (low, centre, high) in densities:
            take(1)[:] = np.clip(density, low, high) - centre
        take(len(self._mode_means))[:] = responsibilities = points.responsibilities.T
        z = np.clip(np.ascontiguousarray(points.z.T, np.float32), *self._z_range)
        if self._has_products:
            for column in range(d):
                np.multiply(z[column], z[column:], out=take(d - column))
        if self._has_local_slopes:
            for share, mean in zip(responsibilities, self._mode_means, strict=True):
                np.multiply(share, z - mean[:, None], out=take(d))
        for locations, widths in self._steps:
            step = np.subtract(standard, locations[:, None], out=take(d))
            np.tanh(np.divide(step, widths[:, None], out=step), out=step)
        if len(self._centres):
            kernels = take(len(self._centres)).T
            located = (self._metric.T @ standard).T
            gaussian_kernel(located, self._centres, self._widths, out=kernels)
        return out

    def _log_densities(self, points: Points) -> list[Array]:
        """Return the log densities that serve as features.

        log q is the exact tilt for a tempered chain, and log q/g is a rough one for any
        draws.
        """
        if self._purpose is Purpose.REGRESSION:
            return [points.log_fitted]
        if self._purpose is Purpose.QUANTILES:
            return [points.log_target]
        return [points.log_target, points.log_ratio]

    def _ranges_of_densities(
        self, points: Points, weights: Array
    ) -> list[tuple[float, float, float]]:
        """Return the lowest, mean and highest value of each log density."""
        ranges = []
        for density in self._log_densities(points):
            finite = np.isfinite(density)
            centre = np.average(density[finite], weights=weights[finite] + 1e-300)
            ranges.append((density[finite].min(), centre, density[finite].max()))
        if self._purpose is Purpose.DRAWS:
            # Cut off sooner than the squares, log q would contradict them wherever the
            # target outreaches the points.
            low, centre, high = ranges[0]
            ranges[0] = (high - REACH**2 * (high - low), centre, high)
        return ranges

    def _place_steps(self, standard: Array, weights: Array, room: int) -> None:
        """Set the locations and widths of the steps, given `room` for more features."""
        d = standard.shape[1]
        if self._purpose is Purpose.QUANTILES:
            count = np.clip(TAIL_STEPS_SHARE * room // d, 0, MOST_STEPS_INTO_TAILS)
            steps = _steps_into_tails(standard, weights, int(count))
        else:
            count = np.clip(room / ROOM_PER_STEP // d, 0, STEPS_PER_COORDINATE)
            steps = _steps_in_bulk(standard, int(count))
        self._steps = list(zip(*np.array(steps, np.float32), strict=True))

    def _place_kernels(
        self,
        standard: Array,
        weights: Array,
        correlation: Array,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        """Centre `count` kernels on points, each as wide as its neighbours are far."""
        # The metric goes halfway to whitening. Thin directions are then resolved, yet
        # the long ones, along which integrands vary, still count for more.
        variances, axes = np.linalg.eigh(correlation)
        self._metric = (axes / np.maximum(variances, 1e-8) ** 0.25).astype(np.float32)
        if count < FEWEST_KERNELS:
            self._centres = standard[:0]
            return
        order = np.argsort(standard @ axes[:, -1])
        chosen, _ = subsample(weights[order] + EVEN_SHARE / len(weights), count, rng)
        self._centres = standard[order[chosen]] @ self._metric
        norms = np.einsum("kd,kd->k", self._centres, self._centres)
        squared = norms[:, None] + norms - 2 * self._centres @ self._centres.T
        rank = min(WIDTH_NEIGHBOUR, len(chosen) - 1)
        to_neighbour = np.partition(squared, rank, axis=1)[:, rank]
        self._widths = np.maximum(to_neighbour / 2, NARROWEST_KERNEL * norms + 1e-12)


def _column_ranges(x: Array) -> Array:
    """Return the ranges of (n, d) points, shaped (2, d, 1) to clip (d, n) points."""
    return np.array([x.min(axis=0), x.max(axis=0)], np.float32)[:, :, None]


def _steps_in_bulk(standard: Array, count: int) -> tuple[Array, Array]:
    """Return the (count, d) locations and widths of broad steps at even quantiles."""
    levels = np.r_[0.16, 0.84, (np.arange(count) + 0.5) / max(count, 1)]
    ranks = np.rint(levels * (len(standard) - 1)).astype(int)
    quantiles = np.sort(standard.T.astype(np.float32, "C"))[:, ranks].T
    locations, two_sd = quantiles[2:], quantiles[1] - quantiles[0]
    return locations, np.broadcast_to(two_sd / 4 + NARROWEST_STEP, locations.shape)


def _steps_into_tails(
    standard: Array, weights: Array, count: int
) -> tuple[Array, Array]:
    """Return the (count, d) locations and widths of steps at even normal scores."""
    spacing = 2 * OUTERMOST_SCORE / max(count, 1)
    scores = spacing * (np.arange(count) - (count - 1) / 2)
    levels = ndtr(scores + min(spacing, 1) * np.array([[0], [-0.5], [0.5]]))
    locations, lower, upper = weighted_quantiles(standard, weights, levels)
    return locations, (upper - lower) / 2 + NARROWEST_STEP

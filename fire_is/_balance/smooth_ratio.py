"""A smooth q/p, fitted to finished weights.

The weights are tuned to cancel the noise of their own draws. That makes them good for
integrals, but rough as a function, so the ratio at new points comes from a second tilt
whose ridge is chosen on held-out draws.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._balance.balancing import solve_on_sample
from fire_is._balance.basis import Basis, Purpose
from fire_is._balance.feature_blocks import BLOCK_ROWS
from fire_is._balance.points import SUBSAMPLE_SIZE, Points, Standardiser
from fire_is._density.fit_to_draws import fit_to_draws, off_the_bounds
from fire_is._density.proposal import FAR_SHARE, Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array, in_blocks
from fire_is._numerics.rows import Rows
from fire_is._numerics.threads import one_blas_thread
from fire_is._numerics.weights import kish_size, log_sum_exp, subsample

MOST_FEATURES = 300  # The fit then takes about a second.
ROWS_PER_FEATURE = 10  # A function needs more effective rows than an integral does.
# With so many rows of positive weight, a density is fitted to those alone.
ROWS_PER_PARAMETER = 10
# These shares of each feature's variance are tried.
RIDGES = (100.0, 3.0, 0.3, 0.03, 3e-3, 3e-4)
CORE_RIDGE = 1e-4  # It is so small that location and scale are always fitted.
DECREMENT = 1e-7  # This is far below the differences between the ridges' losses.
TIME_BLOCKS, HELD_OUT_ONE_IN = 12, 4  # Blocks of time keep correlated draws together.
CHANCE_GAIN = 8  # Over the number of rows, this is the noise in comparing two losses.


@dataclass(frozen=True, eq=False)
class SmoothRatio:
    """An estimate of log q/p that is linear in the features."""

    standardiser: Standardiser
    bounds: Array
    basis: Basis
    theta: Array
    offset: float

    def __call__(self, x: Array) -> Array:
        """Return the log ratio at (k, d) points. The ratio has mean 1 under p."""
        return in_blocks(self._tilt, x, BLOCK_ROWS) - self.offset

    def _tilt(self, x: Array) -> Array:
        """Return the log ratio at (k, d) points, before it is normalised."""
        return self.theta @ self.basis(_standardised(self.standardiser, x, self.bounds))


def _standardised(standardiser: Standardiser, x: Array, bounds: Array) -> Points:
    """Standardise (n, d) points, after moving any outside the bounds just inside."""
    return standardiser(
        np.clip(x, *np.nextafter(bounds, bounds[:, ::-1]).T), np.zeros(len(x))
    )


@one_blas_thread()
def fit_ratio(rows: Rows, weights: Array, bounds: Array) -> SmoothRatio:
    """Fit a smooth log ratio to the (m,) `weights` of the distinct `rows`."""
    rng = np.random.default_rng(0)
    are_enough = np.count_nonzero(weights) > ROWS_PER_PARAMETER * rows.x.shape[1]
    density = fit_to_draws(
        rows.select(weights > 0) if are_enough else rows, bounds, rng
    )
    chosen, inclusion = subsample(rows.mass + weights, SUBSAMPLE_SIZE, rng)
    x = off_the_bounds(rows.x[chosen], bounds)
    mass = rows.mass[chosen] / inclusion
    mass /= mass.sum()
    weights = weights[chosen] / inclusion
    weights /= weights.sum()
    sample = Values(x, np.zeros(len(x)), -np.log(mass))
    standardiser = Standardiser(density, sample, Proposal.around(density, FAR_SHARE))
    points = _standardised(standardiser, x, bounds)
    size = int(min(kish_size(weights) / ROWS_PER_FEATURE, MOST_FEATURES))
    basis = Basis(points, weights, size, rng, Purpose.REGRESSION)
    features = basis(points)
    variances = np.cov(features, aweights=(mass + weights)).diagonal() + 1e-8
    features -= (features @ weights)[:, None].astype(np.float32)

    def fit(used: Array, ridge: float, start: Array) -> Array:
        """Return the coefficients that carry the `used` rows to the weighted means."""
        ridges = np.where(np.arange(basis.size) < basis.core, CORE_RIDGE, ridge)
        sample = features[:, used], np.log(mass[used])
        return solve_on_sample(sample, variances * ridges, start, DECREMENT)

    # Only as a whole do the weighted draws stand for q, so it is the unweighted ones
    # that are held out.
    held_out = np.arange(len(mass)) * TIME_BLOCKS // len(mass) % HELD_OUT_ONE_IN == 1
    path = [np.zeros(basis.size)]
    losses = np.zeros(len(RIDGES))
    for index, ridge in enumerate(RIDGES):
        path.append(fit(~held_out, ridge, path[-1]))
        if held_out.any():
            log_ratios = path[-1] @ features[:, held_out]
            losses[index] = log_sum_exp(log_ratios + np.log(mass[held_out]))
    # A rougher fit must earn its place by more than chance.
    best = int(np.argmax(losses <= losses.min() + CHANCE_GAIN / len(mass)))
    theta = fit(np.ones(len(mass), bool), RIDGES[best], path[best + 1])
    offset = float(log_sum_exp(theta @ basis(points) + np.log(mass)))
    return SmoothRatio(standardiser, bounds, basis, theta, offset)

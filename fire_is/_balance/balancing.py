"""The solver of the Fredholm equation: weights that match a reference's feature means.

The weights are an exponential tilt of the draws' mass. This is entropy balancing
(Hainmueller, https://doi.org/10.1093/pan/mpr025), with a ridge.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._balance.basis import MOST_KERNELS, Basis, Purpose
from fire_is._balance.feature_blocks import BLOCK_ROWS, FeatureBlocks
from fire_is._balance.points import SUBSAMPLE_SIZE, Points, truncated_weights
from fire_is._balance.projection import Projection, fold_of
from fire_is._balance.reference import Reference
from fire_is._balance.tilt import Tilt, evaluate_tilt, solve_tilt
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import group_sums, kish_size, subsample

# Gram matrices are estimated from one row in SAMPLING_STRIDE, within these limits.
SAMPLING_STRIDE = 16
FEWEST_SAMPLED_PER_PARAMETER = 240
# With millions of rows a truer Hessian saves a whole pass, so the upper limit grows.
MOST_SAMPLED, MOST_SAMPLED_STRIDE = (20_000, 64_000), 64
HIGHEST_LOG_RARITY = 6  # This cap keeps a few far rows from filling the subsample.

ROWS_PER_FEATURE = 6  # With fewer effective rows, the weights follow noise.
USUAL_FEATURES = 512  # More hardly help, unless they are needed to hold all products.
OTHERS_PER_PARAMETER = 8  # So many features are kept beside the products.
MOST_FEATURES = 1700  # The cost of the Gram matrices grows as their square.
# Kernels are most of the cost, and gain slowly: three times as many cut the error of a
# rough integrand by a tenth or so. So many rows get fewer, to keep to so many values.
KERNEL_VALUES, KERNELS_FOR_MANY_ROWS = 2**21, 128

LEAST_RIDGE = 3e-5  # Single precision resolves no smaller share of a variance.
# The core features get this share of the usual ridge, plus this share of the variance.
CORE_RIDGE, LEAST_CORE_RIDGE = 0.01, 1e-6
# Mass beyond the points adds at most this share of the variance to the ridge. More
# would keep the weights from following a target that is a little wider than the draws.
MOST_RIDGE_FOR_BEYOND = 1e-4

# Each stage of the solve stops at a Newton decrement, or after so many passes.
CORE_DECREMENT = 1e-4
WARM_START_DECREMENT = 0.03  # This is about the noise of the subsample.
# It is divided by the number of rows, so is far below their noise.
FINE_DECREMENT = 1e-3
COARSEST_DECREMENT = 1e-4
SAMPLE_PASSES, STORED_PASSES, STREAMED_PASSES = 60, 80, 20


@dataclass(frozen=True, eq=False)
class BalancingProblem:
    """The m points to be weighted, and the reference that they must match.

    Attributes
    ----------
    mass
        The (m,) weights before the tilt, with sum 1.
    cell, grid
        Each point's batch, in ascending order; and the shape of the grid of batches,
        which is (blocks of time, groups of chains) or (1, replicates).
    """

    points: Points
    mass: Array
    cell: Array
    grid: tuple[int, int]
    reference: Reference


@dataclass(frozen=True, eq=False)
class BalancedWeights:
    """The (m,) weights that solve a problem, with all that their errors need.

    Attributes
    ----------
    centre
        The (features,) means of the features under the reference.
    centre_deviations
        The (replicates, features) errors, whose squares sum to the variances of those
        means.
    projection, sampled
        The regression on the features, and the indices of the points that it uses.
    """

    problem: BalancingProblem
    weights: Array
    basis: Basis
    centre: Array
    centre_deviations: Array
    projection: Projection
    sampled: Array

    def features(self, points: Points) -> Array:
        """Return the (features, len(points)) features, less their reference means."""
        return self.basis(points) - self.centre[:, None]


def sample_rows(
    log_fitted: Array, mass: Array, guess: Array, d: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return a subsample of rows for a regression, and their inclusion probabilities.

    Rows in the tails of their `log_fitted` density are favoured, as they have the most
    leverage. So are those that are heavy in `guess`, a rough estimate of the weights.
    All three arrays are (m,).
    """
    fewest = max(SUBSAMPLE_SIZE, FEWEST_SAMPLED_PER_PARAMETER * d)
    most = np.clip(len(mass) / MOST_SAMPLED_STRIDE, *MOST_SAMPLED)
    size = int(np.clip(len(mass) / SAMPLING_STRIDE, fewest, most))
    depths = np.median(log_fitted[::SAMPLING_STRIDE]) - log_fitted
    rarity = mass * np.exp(np.minimum(depths / 2, HIGHEST_LOG_RARITY))
    return subsample(mass + 2 * guess + rarity / rarity.sum(), size, rng)


def basis_size(guess: Array, sampled: int, d: int) -> int:
    """Return how many features the `sampled` rows can support, given rough weights."""
    with_products = d * (d + 1) // 2 + OTHERS_PER_PARAMETER * d
    most = min(max(USUAL_FEATURES, with_products), MOST_FEATURES)
    return int(min(min(kish_size(guess), sampled) / ROWS_PER_FEATURE, most))


def balance_weights(
    problem: BalancingProblem,
    purpose: Purpose,
    rng: np.random.Generator,
    log_offset: Array | float = 0.0,
) -> BalancedWeights:
    """Tilt the points' mass until their means of the features match the reference's.

    The tilt starts from the mass times exp(`log_offset`), which holds whatever is
    already known of the log weights.
    """
    points, mass, cell = problem.points, problem.mass, problem.cell
    d = points.x.shape[1]
    guess = truncated_weights(points.log_ratio, mass, d)
    chosen, inclusion = sample_rows(points.log_fitted, mass, guess, d, rng)
    layout_weights = guess[chosen] / inclusion
    layout_weights /= layout_weights.sum()
    size = basis_size(guess, len(chosen), d)
    some = points[chosen]
    kernels = np.clip(KERNEL_VALUES // len(mass), KERNELS_FOR_MANY_ROWS, MOST_KERNELS)
    basis = Basis(some, layout_weights, size, rng, purpose, kernels)
    sample = np.empty((basis.size, len(some)), np.float32)
    for part in row_blocks(len(some), BLOCK_ROWS):
        basis(some[part], out=sample[:, part])
    centre, deviations, beyond = _reference_means(basis, problem.reference, sample)
    sample -= centre[:, None]
    features = FeatureBlocks(basis, points, centre, cell)

    # A feature whose reference mean is noisy is matched loosely. So are all of them,
    # when the draws are few.
    single = layout_weights.astype(np.float32)
    variances = np.einsum("ms,ms,s->m", sample, sample, single) + 1e-8
    noise = (deviations**2).sum(axis=0)
    penalty = variances * max(1 / kish_size(guess), LEAST_RIDGE) + noise
    core = slice(basis.core)
    penalty[core] = LEAST_CORE_RIDGE * variances[core] + CORE_RIDGE * penalty[core]
    # No weights can stand for mass beyond the points. Where features are nearly
    # collinear, even a trace of it would otherwise put all the weight on a few points.
    penalty[core] += np.minimum(beyond**2, MOST_RIDGE_FOR_BEYOND * variances[core])

    log_mass = np.log(mass) + log_offset
    sampled = sample, log_mass[chosen] - np.log(inclusion)
    start = np.zeros(basis.size)
    start[core] = solve_on_sample(sampled, penalty, start[core], CORE_DECREMENT)
    reference_noise = float(np.sum(noise / variances))
    tilt = _solve(features, log_mass, penalty, sampled, start, reference_noise)

    weights = np.exp(tilt.log_weights)
    cells = problem.grid[0] * problem.grid[1]
    cell_sums = group_sums(tilt.piece_sums, cell[features.piece_starts], None, cells)
    projection = Projection(
        features=sample,
        penalty=penalty,
        weights=weights[chosen] / inclusion,
        inclusion=inclusion,
        folds=fold_of(cell[chosen], problem.grid),
        cell_sums=cell_sums,
    )
    return BalancedWeights(
        problem, weights, basis, centre, deviations, projection, chosen
    )


def _reference_means(
    basis: Basis, reference: Reference, sample: Array
) -> tuple[Array, Array, Array]:
    """Return the features' means under the reference, and their deviations.

    Also return the part of each core feature's centred mean that comes from beyond the
    points, which is wherever a core feature leaves its range in the `sample`.
    """
    seen = sample[: basis.core]
    low, high = seen.min(axis=1, keepdims=True), seen.max(axis=1, keepdims=True)

    def functions(some: Points) -> Array:
        """Return the features, the core ones where beyond, and that indicator."""
        out = np.empty((basis.size + basis.core + 1, len(some)), np.float32)
        core = basis(some, out=out[: basis.size])[: basis.core]
        out[-1] = ((core < low) | (core > high)).any(axis=0)
        np.multiply(core, out[-1], out=out[basis.size : -1])
        return out

    means, deviations = reference.integrate(functions)
    centre, of_beyond, mass_beyond = np.split(means, [basis.size, -1])
    beyond = of_beyond - mass_beyond * centre[: basis.core]
    return centre.astype(np.float32), deviations[:, : basis.size], beyond


def solve_on_sample(
    sample: tuple[Array, Array], penalty: Array, start: Array, decrement: float
) -> Array:
    """Solve for the coefficients of the first len(`start`) features, on a subsample.

    `sample` holds its features and its log masses. The solve stops at a Newton
    `decrement`.
    """
    features = sample[0][: len(start)]
    log_mass = sample[1]
    return solve_tilt(
        lambda: [(slice(None), features)],
        log_mass,
        penalty[: len(start)],
        start,
        (features, log_mass),
        decrement,
        SAMPLE_PASSES,
    ).theta


def _solve(
    features: FeatureBlocks,
    log_mass: Array,
    penalty: Array,
    sample: tuple[Array, Array],
    start: Array,
    reference_noise: float,
) -> Tilt:
    """Solve for the tilt on every row, with the Hessian taken from the `sample`.

    `reference_noise` is the reference's own error, expressed as a Newton decrement.
    """
    cuts = features.piece_starts
    if features.stored:
        decrement = FINE_DECREMENT / len(log_mass)
        theta = solve_tilt(
            features, log_mass, penalty, start, sample, decrement, STORED_PASSES
        ).theta
        return evaluate_tilt(features, log_mass, penalty, theta, cuts)
    # Every pass remakes the features, so the sample goes first; and it would be waste
    # to solve far more finely than the reference is known.
    start = solve_on_sample(sample, penalty, start, WARM_START_DECREMENT)
    decrement = np.clip(reference_noise / 4, 1 / len(log_mass), COARSEST_DECREMENT)
    return solve_tilt(
        features, log_mass, penalty, start, sample, decrement, STREAMED_PASSES, cuts
    )

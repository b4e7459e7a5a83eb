"""Checks for target mass where no draw went, which no weights can stand for."""

import numpy as np

from fire_is._balance.points import Points
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.boxes import is_interior
from fire_is._numerics.neighbours import gaps_in_spacings
from fire_is._numerics.pareto import EDGE_RANK, tail_end
from fire_is._numerics.weights import stratified_indices

REACH_SAMPLE = 2048  # points of the reference; enough to measure a share of 1%
MOST_DIMENSIONS_FOR_HOLES = 4  # in more, every point is far from its neighbours
FEWEST_DRAWS_FOR_HOLES, MOST_DRAWS_FOR_HOLES = 20, 50_000
HOLE_WIDTH = 1.5  # times the spacing of the draws around it
NEAREST_SAMPLE, NEAREST_BLOCK = 8192, 256  # draws by points, in 16 MB of distances


def beyond_reach(
    draws: Points, reference: Reference, rng: np.random.Generator
) -> tuple[Points, Array]:
    """The part of the reference that lies where no draw went: points, and weights."""
    resampled = stratified_indices(reference.weights, REACH_SAMPLE, rng)
    picked, repeats = np.unique(resampled, return_counts=True)
    probes = reference.points[picked]
    pairs = zip(_extremities(draws), _extremities(probes), strict=True)
    beyond = np.any([new > tail_end(old) for old, new in pairs], axis=0)
    d = draws.x.shape[1]
    if d <= MOST_DIMENSIONS_FOR_HOLES and len(draws) > FEWEST_DRAWS_FOR_HOLES:
        stride = -(-len(draws) // MOST_DRAWS_FOR_HOLES)
        gaps = gaps_in_spacings(draws.z[::stride], probes.z, EDGE_RANK - 1)
        beyond |= gaps > HOLE_WIDTH
    return probes[beyond], repeats[beyond] / REACH_SAMPLE


def is_past_the_ends(x: Array, known: Array) -> Array:
    """(n,) which of (n, d) points lie beyond the `known` ones, in some parameter."""
    low = [-tail_end(-column) for column in known.T]
    high = [tail_end(column) for column in known.T]
    return ~is_interior(x, np.column_stack([low, high]))


def nearest_draws(draws: Points, points: Points) -> Array:
    """The index of a draw close to each point: the closest, unless they are many."""
    stride = -(-len(draws) // NEAREST_SAMPLE)
    z = draws.z[::stride]
    norms = np.einsum("nd,nd->n", z, z)
    nearest = np.empty(len(points), np.intp)
    for part in row_blocks(len(points), NEAREST_BLOCK):
        nearest[part] = (norms - 2 * points.z[part] @ z.T).argmin(axis=1)
    return stride * nearest


def _extremities(points: Points) -> list[Array]:
    """For each way in which a point can be extreme, how far each point is so."""
    return [*points.x.T, *-points.x.T, -points.log_fitted, points.log_ratio]

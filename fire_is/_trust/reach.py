"""The target's mass where no draw went, which no weights can stand for."""

import numpy as np

from fire_is._balance.points import SUBSAMPLE_SIZE, Points
from fire_is._balance.reference import Reference
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.neighbours import gaps_in_spacings
from fire_is._numerics.pareto import tail_end
from fire_is._numerics.weights import stratified_indices
from fire_is._trust.error_model import UNREACHED, ErrorTerm

REACH_SAMPLE = 2048  # So many points suffice to measure a share of 1%.
MOST_DIMENSIONS_FOR_HOLES = 4  # In more, every point is far from its neighbours.
FEWEST_DRAWS_FOR_HOLES, MOST_DRAWS_FOR_HOLES = 20, 50_000
# A hole is this many times as wide as the spacing of the draws around it.
HOLE_WIDTH = 1.5
NEAREST_BLOCK = 256  # The distances from so many points to the draws take 16 MB.


def beyond_reach(
    draws: Points, reference: Reference, rng: np.random.Generator
) -> tuple[Points, Array]:
    """Return points of the reference that lie where no draw went, and their weights.

    Such a point is more extreme than any draw, in a coordinate, in its low density or
    in its high importance ratio. In a few dimensions it may also lie in a hole.
    """
    resampled = stratified_indices(reference.weights, REACH_SAMPLE, rng)
    picked, repeats = np.unique(resampled, return_counts=True)
    tried = reference.points[picked]
    beyond = is_more_extreme(draws, tried)
    d = draws.x.shape[1]
    if d <= MOST_DIMENSIONS_FOR_HOLES and len(draws) > FEWEST_DRAWS_FOR_HOLES:
        stride = -(-len(draws) // MOST_DRAWS_FOR_HOLES)
        beyond |= gaps_in_spacings(draws.z[::stride], tried.z) > HOLE_WIDTH
    return tried[beyond], repeats[beyond] / REACH_SAMPLE


def is_more_extreme(draws: Points, others: Points) -> Array:
    """Mark those of the `others` that are more extreme than every draw, in any way."""
    is_beyond = is_past_the_ends(others.x, draws.x)
    is_beyond |= -others.log_fitted > tail_end(-draws.log_fitted)
    return is_beyond | (others.log_ratio > tail_end(draws.log_ratio))


def is_past_the_ends(x: Array, known: Array) -> Array:
    """Mark those of (n, d) points that lie beyond the `known` ones in any parameter."""
    columns = (np.ascontiguousarray(column) for column in known.T)
    ends = np.array([(-tail_end(-column), tail_end(column)) for column in columns])
    return np.asarray(((x < ends[:, 0]) | (x > ends[:, 1])).any(axis=1))


def unreached_at_nearest(draws: Points, outside: Points, mass: Array) -> ErrorTerm:
    """Return the error term that gives the `mass` of each outside point to a draw.

    It is the nearest draw; or, if there are very many, the nearest in a subsample.
    """
    stride = -(-len(draws) // SUBSAMPLE_SIZE)
    z = draws.z[::stride]
    norms = np.einsum("nd,nd->n", z, z)
    nearest = np.empty(len(outside), np.intp)
    for part in row_blocks(len(outside), NEAREST_BLOCK):
        nearest[part] = (norms - 2 * outside.z[part] @ z.T).argmin(axis=1)
    return ErrorTerm(UNREACHED, rows=stride * nearest, changes=mass)

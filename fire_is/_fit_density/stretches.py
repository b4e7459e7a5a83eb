"""The draws that a density is fitted to, in stretches that are nearly independent."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.fit_to_draws import DENSITY_GAIN, off_the_bounds
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size, subsample, weighted_quantiles

STRETCHES = 24  # at least; their spread then gives an error to within 15%
# The most points that are fitted; and the most numbers that they may hold.
MOST_FITTED, MOST_FITTED_NUMBERS = 24_000, 160_000
POINTS_PER_INDEPENDENT, FEWEST_FITTED = (
    8,
    6000,
)  # more of a slow chain would add nothing
# A wall is where the last share of the mass spans under so many standard deviations,
# and so much of the next share. A uniform has 0.035 and 0.25; a normal, 1 and 2.
LAST_MASS, NEXT_MASS, WALL_SPAN, WALL_RATIO = 0.01, 0.04, 0.12, 0.45
WALL_SPACINGS = 8  # of the draws, beyond the last; it lies farther once in 3,000
FEWEST_FOR_WALL = 500  # effective points, so that five lie in that share


@dataclass(frozen=True, eq=False)
class Stretches:
    x: Array  # (n, d)
    mass: Array  # (n,) with sum 1
    stretch: Array  # (n,) from 0
    chosen: Array  # (n,) their places among the rows
    size: float  # the independent draws that they are worth, to a density

    @classmethod
    def of(cls, rows: Rows, bounds: Array, rng: np.random.Generator) -> "Stretches":
        """Each is a group of chains, or part of one's time if the chains are few."""
        independent = rows.independent_draws(rows.mass)
        count = max(POINTS_PER_INDEPENDENT * independent, FEWEST_FITTED)
        most = min(MOST_FITTED, max(MOST_FITTED_NUMBERS // len(bounds), FEWEST_FITTED))
        chosen, chances = subsample(rows.mass, int(min(count, most)), rng)
        mass = rows.mass[chosen] / chances
        mass /= mass.sum()
        blocks, groups = rows.grid
        time, group = np.divmod(rows.cell[chosen].astype(int), groups)
        parts = -(-STRETCHES // groups)
        # By mass, since that of nested samples lies in a short span of their run.
        so_far = np.cumsum(np.bincount(time, mass, blocks))
        part = np.minimum((so_far * parts).astype(int), parts - 1)[time]
        stretch = np.unique(part * groups + group, return_inverse=True)[1]
        size = min(kish_size(mass), DENSITY_GAIN * independent)
        return cls(off_the_bounds(rows.x[chosen], bounds), mass, stretch, chosen, size)

    def __getitem__(self, kept: Array) -> "Stretches":
        share = self.mass[kept].sum()
        arrays = {name: own[kept] for name, own in vars(self).items() if np.ndim(own)}
        some = replace(self, **arrays, size=self.size * share)
        return replace(some, mass=some.mass / share)

    def mean_with_error(self, values: Array) -> tuple[float, float]:
        """Of (n,) values, by the spread of the stretches."""
        mean = float(self.mass @ values)
        sums = np.bincount(self.stretch, self.mass * (values - mean))
        count = max(int(np.count_nonzero(sums)), 2)
        return mean, float(np.sqrt(sums @ sums * count / (count - 1)))


def with_walls(bounds: Array, rows: Rows, angles: Angles) -> Array:
    """With a bound wherever the draws end while they are still dense.

    That is the edge of a prior that nobody declared, which no smooth tail could follow.
    """
    size, bounds = kish_size(rows.mass), bounds.copy()
    if size < FEWEST_FOR_WALL:
        return bounds
    for at, column in enumerate(rows.x.T):
        levels = np.array([0.16, LAST_MASS, LAST_MASS + NEXT_MASS])
        ends = weighted_quantiles(column, rows.mass, np.r_[levels, 1 - levels]).reshape(
            2, 3
        )
        sd = (ends[1, 0] - ends[0, 0]) / 2
        for side, last in enumerate((column.min(), column.max())):
            outward, next_span = (
                last - ends[side, 1],
                abs(ends[side, 1] - ends[side, 2]),
            )
            is_wall = 0 < abs(outward) < min(WALL_SPAN * sd, WALL_RATIO * next_span)
            wall = last + WALL_SPACINGS * outward / (LAST_MASS * size)
            is_declared = abs(bounds[at, side] - last) < abs(wall - last) + abs(outward)
            if is_wall and not is_declared and at not in angles:
                bounds[at, side] = wall
    return bounds

"""The draws that a density is fitted to, in stretches that are nearly independent."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.fit_to_draws import DENSITY_GAIN, off_the_bounds
from fire_is._numerics.arrays import Array
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size, subsample

STRETCHES = 24  # The spread of so many stretches gives an error to within 15%.
# These limit the points that are fitted, and the numbers that they hold.
MOST_FITTED, MOST_FITTED_NUMBERS = 24_000, 160_000
# Beyond the fewest, more points for each independent draw would add nothing.
POINTS_PER_INDEPENDENT, FEWEST_FITTED = 8, 6000


@dataclass(frozen=True, eq=False)
class Stretches:
    """A subsample `x` of the draws, whose `mass` sums to 1.

    `stretch` numbers each point's stretch from 0, and `chosen` is its index among the
    rows. `size` is the number of independent draws that they are worth to a density.
    """

    x: Array
    mass: Array
    stretch: Array
    chosen: Array
    size: float

    @classmethod
    def of(cls, rows: Rows, bounds: Array, rng: np.random.Generator) -> "Stretches":
        """Subsample the rows, and group them by chain, or by time if chains are few."""
        independent = rows.independent_draws(rows.mass)
        count = max(POINTS_PER_INDEPENDENT * independent, FEWEST_FITTED)
        most = min(MOST_FITTED, max(MOST_FITTED_NUMBERS // len(bounds), FEWEST_FITTED))
        chosen, inclusion = subsample(rows.mass, int(min(count, most)), rng)
        mass = rows.mass[chosen] / inclusion
        mass /= mass.sum()
        blocks, groups = rows.grid
        time, group = np.divmod(rows.cell[chosen].astype(int), groups)
        parts = -(-STRETCHES // groups)
        # Time is cut by mass, since that of nested samples lies in a short span.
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
        """Return the mean of (n,) values, and its error from the stretches' spread."""
        mean = float(self.mass @ values)
        sums = np.bincount(self.stretch, self.mass * (values - mean))
        count = max(int(np.count_nonzero(sums)), 2)
        return mean, float(np.sqrt(sums @ sums * count / (count - 1)))

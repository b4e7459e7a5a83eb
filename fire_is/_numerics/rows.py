"""The distinct rows of the draws, in order of time, each with the mass of its repeats.

Throughout the engine there are n draws, m rows and d parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.autocorrelation import assign_cells, is_sorted, variance_of_sum
from fire_is._numerics.repeats import BLOCK_ROWS, distinct_rows
from fire_is._numerics.weights import group_sums, kish_size

FEWEST_TO_SEEM_SORTED = 30  # Fewer rows could rise steadily by chance.
ROWS_TESTED_FOR_ORDER = 2000  # So many evenly spaced rows show it as well as all.


@dataclass(frozen=True, eq=False)
class Rows:
    """The (m, d) distinct rows `x`, whose positive `mass` sums to 1.

    Attributes
    ----------
    cell, grid
        Each row's cell, in ascending order, in a grid of stretches of time by groups of
        chains. Errors come from sums over these cells.
    first
        The draw at which each row first occurs.
    of_draw, share
        Each draw's row, or m if it has none; and its part of that row's mass.
    mode
        Each row's mode, where the weights set the modes' shares.
    is_nested
        Whether the draws are a nested sampler's steps, in order.
    """

    x: Array
    mass: Array
    cell: Array
    grid: tuple[int, int]
    first: Array
    of_draw: Array
    share: Array
    mode: Array | None = None
    is_nested: bool = False

    def to_draws(self, weights: Array) -> Array:
        """Divide each row's weight among its repeats, from (m,) to (n,)."""
        return np.append(weights, 0.0)[self.of_draw] * self.share

    def from_draws(self, weights: Array) -> Array:
        """Sum the draws' weights in each row, from (n,) to (m,)."""
        return np.bincount(self.of_draw, weights, len(self.mass) + 1)[:-1]

    def cell_of_draws(self) -> Array:
        """Return the cell of each of the n draws."""
        return np.append(self.cell, np.int16(0))[self.of_draw]

    def select(self, kept: Array) -> "Rows":
        """Keep the rows that an (m,) mask marks, and normalise their mass."""
        if kept.all():
            return self
        count = kept.sum()
        position = np.append(np.where(kept, np.cumsum(kept) - 1, count), count)
        return replace(
            self,
            x=self.x[kept],
            mass=self.mass[kept] / self.mass[kept].sum(),
            cell=self.cell[kept],
            first=self.first[kept],
            of_draw=position[self.of_draw],
            mode=None if self.mode is None else self.mode[kept],
        )

    def effective_sizes(self, weights: Array) -> Array:
        """Return the effective sample size of each parameter's weighted mean.

        Chains need not move between modes whose shares the weights set. The draws of an
        average mode then count.
        """
        sizes = self._effective_sizes(weights, (weights @ self.x)[None])
        if self.mode is None:
            return sizes
        shares = np.bincount(self.mode, weights)
        sums = group_sums(self.x, self.mode, weights, len(shares))
        means = sums / (shares[:, None] + 1e-300)
        within_modes = self._effective_sizes(weights, means)
        return np.maximum(sizes, within_modes / len(shares))

    def independent_draws(self, weights: Array) -> float:
        """Return the effective sample size of a typical parameter."""
        is_plain = weights is self.mass
        sizes = self._plain_sizes if is_plain else self.effective_sizes(weights)
        return float(np.median(sizes))

    @cached_property
    def _plain_sizes(self) -> Array:
        """The effective sizes under the rows' own mass, which many steps ask for."""
        return self.effective_sizes(self.mass)

    def _effective_sizes(self, weights: Array, means: Array) -> Array:
        """Return the columns' effective sizes about one mean, or one for each mode."""
        cells, d = self.grid[0] * self.grid[1], self.x.shape[1]
        sums, squares = np.zeros((cells, d)), np.zeros(d)
        for part in row_blocks(len(weights), BLOCK_ROWS):
            centres = (
                means[self.mode[part]]
                if len(means) > 1 and self.mode is not None
                else means
            )
            centred = self.x[part] - centres
            sums += group_sums(centred, self.cell[part], weights[part], cells)
            squares += weights[part] @ np.square(centred, out=centred)
        sums /= np.sqrt(squares) + 1e-300
        variances, _ = variance_of_sum(sums.reshape(*self.grid, -1))
        return np.minimum(1 / (variances + 1e-300), kish_size(weights))


def collapse(
    x: Array, weights: Array | None, chain: Array, step: Array, merge: bool = True
) -> Rows:
    """Merge (n, d) draws into distinct rows, given each one's weight, chain and step.

    Without `merge`, every draw is a row: equal values of discrete parameters are no
    sign of a repeated draw.
    """
    first, of_draw = distinct_rows(x) if merge else (np.arange(len(x)),) * 2
    mass = np.bincount(of_draw, weights, len(first)).astype(np.float64)
    own = 1.0 if weights is None else weights
    share = own / np.where(mass > 0, mass, 1.0)[of_draw]
    if _has_lost_order(x, first, chain):
        shuffled = np.random.default_rng(0).permutation(len(first))
        cell, grid = assign_cells(np.zeros(len(first), np.intp), shuffled)
    else:
        cell, grid = assign_cells(chain[first], step[first])
    order = np.argsort(cell, kind="stable")
    position = np.empty_like(order)
    position[order] = np.arange(len(order))
    rows = Rows(
        x=x.take(first[order], axis=0),
        mass=mass[order] / mass.sum(),
        cell=cell[order],
        grid=grid,
        first=first[order],
        of_draw=position[of_draw],
        share=share,
    )
    return rows.select(rows.mass > 0)


def _has_lost_order(x: Array, first: Array, chain: Array) -> bool:
    """Return whether a single chain is really a table that was sorted on a column.

    Read as a chain, it would seem never to mix.
    """
    if chain.max() > 0 or len(first) < FEWEST_TO_SEEM_SORTED:
        return False
    return is_sorted(x[first[:: max(len(first) // ROWS_TESTED_FOR_ORDER, 1)]])

"""Metropolis moves, which leave a density as it is, proposed about a Gaussian.

The proposal is the preconditioned Crank–Nicolson step. It is always
accepted if the density is that Gaussian, so its steps stay long in many dimensions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import stratified_indices

LogDensity = Callable[[Array], Array]

FITTED_DRAWS = 1000  # for the axes, and as many for their widths
NARROWEST = 1e-9  # of a coordinate's width; a narrower axis is a linear constraint
PILOT_DRAWS, MOST_HALVINGS = 16, 8
LEAST_ACCEPTANCE = 0.4  # of a step's length; with less, shorter steps tell more


@dataclass(frozen=True, eq=False)
class Moves:
    """Two mirrored proposals from each of k points. Their noise partly cancels."""

    ends: Array  # (2, k, d)
    log_density: Array  # (2, k) at the ends
    log_ratios: Array  # (2, k) of Metropolis and Hastings

    @property
    def acceptance(self) -> Array:
        return np.exp(np.minimum(self.log_ratios, 0))


@dataclass(frozen=True, eq=False)
class GaussianProposal:
    """A Gaussian for the `columns` that move, with its own width along some `axes`."""

    columns: Array
    mean: Array
    scale: Array
    axes: Array  # (rank, columns), orthonormal after the columns are scaled
    stretch: Array  # (rank,)

    @classmethod
    def fitted(
        cls, y: Array, mass: Array, columns: Array, rng: np.random.Generator
    ) -> "GaussianProposal":
        """Fit to (m, d) draws in order of time.

        The early ones give the axes and the late ones the widths, since a sample is
        always too narrow along its own last axes.
        """
        some = y[stratified_indices(mass, 2 * FITTED_DRAWS, rng)][:, columns]
        mean, scale = some.mean(axis=0), some.std(axis=0) + np.sqrt(TINY)
        early, late = np.split((some - mean) / scale, 2)
        axes = np.linalg.svd(early, full_matrices=False)[2]
        variances = np.mean((late @ axes.T) ** 2, axis=0)
        rest = 1.0
        if others := len(columns) - len(axes):
            rest = max((np.mean(late**2) * len(columns) - variances.sum()) / others, 0)
        width = max(np.sqrt(rest), NARROWEST)
        stretch = np.sqrt(variances).clip(NARROWEST) / width
        return cls(columns, mean, scale * width, axes, stretch)

    def moves(
        self,
        y: Array,
        at_y: Array,
        step: float,
        log_density: LogDensity,
        rng: np.random.Generator,
    ) -> Moves:
        """Propose from (k, d) points. A `step` of 1 forgets where it began."""
        z = self._stretched((y[:, self.columns] - self.mean) / self.scale, -1)
        noise = step * rng.normal(size=z.shape)
        new = np.sqrt(1 - step**2) * z + np.array([noise, -noise])
        ends = np.array([y, y])
        ends[..., self.columns] = self.mean + self.scale * self._stretched(new, 1)
        found = log_density(ends.reshape(-1, y.shape[1])).reshape(2, -1)
        log_ratios = found - at_y + np.sum(new**2 - z**2, axis=-1) / 2
        return Moves(ends, found, np.where(np.isfinite(found), log_ratios, -np.inf))

    def longest_step(
        self, y: Array, mass: Array, log_density: LogDensity, rng: np.random.Generator
    ) -> float:
        """Halve the step until enough moves from these draws are accepted."""
        pilot = y[stratified_indices(mass, PILOT_DRAWS, rng)]
        at_pilot, step = log_density(pilot), 1.0
        for _ in range(MOST_HALVINGS):
            moves = self.moves(pilot, at_pilot, step, log_density, rng)
            if moves.acceptance.mean() > LEAST_ACCEPTANCE:
                break
            step /= 2
        return step

    def _stretched(self, rows: Array, power: int) -> Array:
        return rows + (rows @ self.axes.T * (self.stretch**power - 1)) @ self.axes

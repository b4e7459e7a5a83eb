"""The quadrature rule that one surface and ridge make.

The fit serves as a control functional (https://arxiv.org/abs/1410.2392). The rule is
linear, so it can be tried on any readings.
"""

import numpy as np

from fire_is._integrate.cells import Cells
from fire_is._integrate.pooling import CellSummary
from fire_is._integrate.surface import LEAST_FREEDOM, Surface
from fire_is._numerics.arrays import Array

JITTER = 1e-10  # This keeps a group's system solvable where the fit interpolates it.


class Rule:
    """The fit's average over the nodes, plus the residuals weighted by volume."""

    def __init__(
        self, surface: Surface, ridge: float, missed: Array, bump_contrasts: Array
    ) -> None:
        """Make the rule for a surface and a ridge.

        `missed`, of shape (SETS, m), is each bump's average by nodes less that by
        cells.
        """
        self.surface = surface
        self.missed = missed
        self.bump_contrasts = bump_contrasts
        self.gain = surface.gain(ridge)
        self.smoother = surface.smoother(ridge)
        # The weights of the scaled means, and of the means themselves.
        correction = self.gain * (missed.mean(axis=0) @ surface.directions)
        self.influence = surface.root + surface.left @ correction
        self.weights = self.influence * surface.root
        self.freedom = np.maximum(1 - (self.smoother**2).sum(axis=1), LEAST_FREEDOM)

    def averages(self, means: Array, cells: Cells) -> Array:
        """Return (SETS, k) averages by each set of nodes, from the cells' (c,
        k) means.
        """
        coefficients, residuals = self._fit(means)
        of_residuals = cells.shares @ (residuals / self.surface.root[:, None])
        return cells.volume @ means + self.missed @ coefficients + of_residuals

    def residuals(self, readings: CellSummary) -> tuple[Array, Array]:
        """Return the change from leaving out each cell, and the
        residuals' contrasts.
        """
        coefficients, residuals = self._fit(readings.means)
        changes = (self.influence / self.freedom)[:, None] * residuals
        return changes, readings.contrasts - self.bump_contrasts @ coefficients

    def changes_without(self, groups: Array, means: Array) -> Array:
        """Return the (groups, k) changes to the result from leaving out each group of
        cells.
        """
        residuals = self._fit(means)[1]
        changes = []
        for label in range(groups.max() + 1):
            members = np.flatnonzero(groups == label)
            own = self.smoother[members]
            rest = (1 + JITTER) * np.eye(len(members)) - own @ own.T
            influence = np.linalg.solve(rest, self.influence[members])
            changes.append(influence @ residuals[members])
        return np.array(changes)

    def _fit(self, means: Array) -> tuple[Array, Array]:
        """Return the bumps' coefficients, and the scaled residuals."""
        surface = self.surface
        scaled = surface.scaled(means)
        components = self.gain[:, None] * (surface.left.T @ scaled)
        fitted = surface.left @ (surface.singular[:, None] * components)
        return surface.directions @ components, scaled - fitted

"""The quadrature rule that one surface and ridge make. It is linear, so it can be tried on any readings."""

from dataclasses import dataclass

import numpy as np

from fire_is._integrate.cells import Cells
from fire_is._integrate.surface import Surface
from fire_is._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Summary:
    """All that a rule needs to know of k columns of readings."""

    means: Array  # (c, k) in each cell
    contrasts: Array  # (m, k)

    def columns(self, which: Array) -> "Summary":
        return Summary(self.means[:, which], self.contrasts[:, which])


class Rule:
    """The fit's average over the nodes, plus the residuals weighted by volume."""

    def __init__(self, surface: Surface, ridge: float, missed: Array, bump_contrasts: Array) -> None:
        """`missed` is each bump's average by each set of nodes, less that by the cells' volumes."""
        self.surface, self.missed, self.bump_contrasts = surface, missed, bump_contrasts
        self.gain, self.smoother = surface.gain(ridge), surface.smoother(ridge)
        # The weights of the scaled means, and of the means themselves.
        self.influence = surface.root + surface.left @ (self.gain * (missed.mean(axis=0) @ surface.directions))
        self.weights = self.influence * surface.root
        self.freedom = np.maximum(1 - (self.smoother**2).sum(axis=1), 1e-9)

    def averages(self, means: Array, cells: Cells) -> Array:
        """(SETS, k), by each set of nodes."""
        coefficients, residuals = self._fit(means)
        of_residuals = cells.shares @ (residuals / self.surface.root[:, None])
        return cells.volume @ means + self.missed @ coefficients + of_residuals

    def residuals(self, readings: Summary) -> tuple[Array, Array]:
        """What leaving out each cell does to the result, and the contrasts of the readings less their fit."""
        coefficients, residuals = self._fit(readings.means)
        changes = (self.influence / self.freedom)[:, None] * residuals
        return changes, readings.contrasts - self.bump_contrasts @ coefficients

    def changes_without(self, groups: Array, means: Array) -> Array:
        """What leaving out each group of cells does to the result."""
        residuals, changes = self._fit(means)[1], []
        for label in range(groups.max() + 1):
            members = np.flatnonzero(groups == label)
            rest = (1 + 1e-10) * np.eye(len(members)) - self.smoother[members] @ self.smoother[members].T
            changes.append(np.linalg.solve(rest, self.influence[members]) @ residuals[members])
        return np.array(changes)

    def _fit(self, means: Array) -> tuple[Array, Array]:
        """The bumps' coefficients, and the scaled residuals."""
        surface = self.surface
        scaled = surface.root[:, None] * (means - surface.root**2 @ means)
        components = self.gain[:, None] * (surface.left.T @ scaled)
        return surface.directions @ components, scaled - surface.left @ (surface.singular[:, None] * components)

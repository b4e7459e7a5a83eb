"""The target as a search sees it: with its bounds opened, and on an allowance."""

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import about
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target
from fire_is._target.batches import TargetError

# Standard deviations. A smaller step would drown in the rounding of single precision.
DIFFERENCE = 2e-3


class Objective:
    """Its points y are (n, k), in the k `columns` that move.

    Parameters
    ----------
    target : Target
    unconstraining : UnconstrainingTransform
    home : ndarray, shape (d,)
        A point where the target has mass. The other columns stay there.
    allowance : int
        The evaluations that may be spent.
    always_gradient : bool
        Whether to ask for the target's gradient even where only a height is wanted.
    columns : ndarray, optional
        By default all.
    """

    def __init__(
        self,
        target: Target,
        unconstraining: UnconstrainingTransform,
        home: Array,
        allowance: int,
        always_gradient: bool = False,
        columns: Array | None = None,
    ) -> None:
        self.unconstraining, self.home = unconstraining, home
        self.columns = np.arange(len(home)) if columns is None else columns
        self._target, self._always_gradient = target, always_gradient
        self._has_gradient = target.has_gradient
        self._last = target.spent + allowance
        self._rest = unconstraining.unconstrain(home[None])

    @property
    def evaluations_left(self) -> int:
        return self._last - self._target.spent

    @property
    def gradient_cost(self) -> int:
        return 1 if self._has_gradient else len(self.columns) + 1

    def unconstrain(self, x: Array) -> Array:
        return self.unconstraining.unconstrain(x)[:, self.columns]

    def constrain(self, y: Array) -> Array:
        return self.unconstraining.constrain(self._whole(y))

    def log_jacobian(self, y: Array) -> Array:
        """(n,) what the unconstraining transform adds to the log density."""
        whole = self._whole(y)
        return self.unconstraining.pull_back(whole, np.zeros(len(y)), whole)[0]

    def offsets(self, y: Array, centre: Array) -> Array:
        """y − `centre`, by the short way round each angle."""
        offsets = y - centre
        for at in np.flatnonzero(np.isin(self.columns, self.unconstraining.angles)):
            turn = self.unconstraining.bounds[self.columns[at]]
            offsets[:, at] = about(offsets[:, at], 0.0, turn)
        return offsets

    def log_density(self, y: Array) -> Array:
        """(n,) log densities; −inf where the target is zero or undefined."""
        return self._evaluate(y, self._always_gradient)[0]

    def slope(self, y: Array, axes: Array) -> tuple[float, Array]:
        """The height at one point, and its (k,) slopes along the columns of `axes`."""
        try:
            if self._has_gradient:
                heights, gradient = self._evaluate(y[None], True)
                slopes = gradient[0] @ axes
        except TargetError as error:
            if not isinstance(error.__cause__, NotImplementedError):
                raise
            self._has_gradient = False  # a model finds that out only on trying
        if not self._has_gradient:
            heights = self.log_density(np.vstack([y, y + DIFFERENCE * axes.T]))
            slopes = (heights[1:] - heights[0]) / DIFFERENCE
        return float(heights[0]), np.where(np.isfinite(slopes), slopes, 0)

    def _evaluate(self, y: Array, with_gradient: bool) -> tuple[Array, Array]:
        whole = self._whole(y)
        found = self._target.far_afield(
            self.unconstraining.constrain(whole), self.home, with_gradient
        )
        gradient = whole if found.gradients is None else found.gradients
        heights, gradient = self.unconstraining.pull_back(whole, found.values, gradient)
        return np.where(np.isnan(heights), -np.inf, heights), gradient[:, self.columns]

    def _whole(self, y: Array) -> Array:
        whole = np.repeat(self._rest, len(y), axis=0)
        whole[:, self.columns] = y
        return whole

"""The target as a search sees it: unconstrained, and with a limit on evaluations."""

from collections.abc import Callable

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import about
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._target import Target
from fire_is._target.batches import TargetError

# Gradients are taken by differences of so many standard deviations. A smaller step
# would drown in the rounding of single precision.
DIFFERENCE = 2e-3

MOST_RETREATS = 3  # A start where the target is zero is moved halfway back so often.


class Objective:
    """The log density of unconstrained (n, k) points y, in the k `columns` that move.

    Parameters
    ----------
    target : Target
    transform : UnconstrainingTransform
    home : ndarray, shape (d,)
        A point where the target has mass. The other columns stay there.
    allowance : int
        The evaluations that may be spent.
    always_gradient : bool
        Whether to ask for the target's gradient even where only a value is wanted.
    columns : ndarray, optional
        By default all the columns move.
    """

    def __init__(
        self,
        target: Target,
        transform: UnconstrainingTransform,
        home: Array,
        allowance: int,
        always_gradient: bool = False,
        columns: Array | None = None,
    ) -> None:
        self.transform, self.home = transform, home
        self.columns = np.arange(len(home)) if columns is None else columns
        self._target, self._always_gradient = target, always_gradient
        self.has_gradient = target.has_gradient
        self._last = target.spent + allowance
        self._values: dict[bytes, float] = {}
        self._moves_all = columns is None
        self._angle_places = np.flatnonzero(np.isin(self.columns, transform.angles))
        self._rest = transform.unconstrain(home[None])

    @property
    def evaluations_left(self) -> int:
        """The number of evaluations that the search may still spend."""
        return self._last - self._target.spent

    @property
    def has_run_out(self) -> bool:
        """Whether too few evaluations are left to measure another peak."""
        return self.evaluations_left < self.hessian_cost + MOST_RETREATS

    @property
    def gradient_cost(self) -> int:
        """The number of evaluations that one value with its gradient takes."""
        return 1 if self.has_gradient else len(self.columns) + 1

    @property
    def hessian_cost(self) -> int:
        """The number of evaluations that the second derivatives at one point take."""
        k = len(self.columns)
        return k + 1 if self.has_gradient else k * (k + 3) // 2

    def unconstrain(self, x: Array) -> Array:
        """Map (n, d) points of the target to (n, k) points y."""
        return self.transform.unconstrain(x)[:, self.columns]

    def constrain(self, y: Array) -> Array:
        """Map (n, k) points y to (n, d) points of the target."""
        return self.transform.constrain(self._whole(y))

    def from_values(self, x: Array, log_target: Array) -> tuple[Array, Array]:
        """Return (n, d) evaluated points as points y, with their log densities."""
        y = self.unconstrain(x)
        return y, log_target + self._log_jacobian(y)

    def pull_back(self, log_density: Callable[[Array], Array], y: Array) -> Array:
        """Evaluate some log density of the target's coordinates as a density of y."""
        return log_density(self.constrain(y)) + self._log_jacobian(y)

    def _log_jacobian(self, y: Array) -> Array:
        """Return what the transform adds to a log density, at (n, k) points y."""
        whole = self._whole(y)
        return self.transform.pull_back(whole, np.zeros(len(y)), whole)[0]

    def offsets(self, y: Array, centre: Array) -> Array:
        """Return y − `centre`, going the short way round each angle."""
        offsets = y - centre
        for at in self._angle_places:
            turn = self.transform.bounds[self.columns[at]]
            offsets[:, at] = about(offsets[:, at], 0.0, turn)
        return offsets

    def log_density(self, y: Array) -> Array:
        """Evaluate (n, k) points, with −inf where the target is zero or undefined.

        An optimiser starts from a point that was screened, so values are remembered.
        """
        keys = [point.tobytes() for point in y]
        new = {key: row for row, key in enumerate(keys) if key not in self._values}
        if new:
            values = self._evaluate(y[list(new.values())], self._always_gradient)[0]
            self._values.update(zip(new, values, strict=True))
        return np.array([self._values[key] for key in keys])

    def value_and_gradient(self, y: Array, axes: Array) -> tuple[float, Array]:
        """Return the log density at one point, and its derivatives along the `axes`.

        Forward differences stand in for a gradient that the target lacks.
        """
        try:
            if self.has_gradient:
                values, gradients = self._evaluate(y[None], True)
                gradient = gradients[0] @ axes
        except TargetError as error:
            if not isinstance(error.__cause__, NotImplementedError):
                raise
            self.has_gradient = False  # A model finds that out only on trying.
        if not self.has_gradient:
            values = self.log_density(np.vstack([y, y + DIFFERENCE * axes.T]))
            gradient = (values[1:] - values[0]) / DIFFERENCE
        return float(values[0]), np.where(np.isfinite(gradient), gradient, 0)

    def gradients(self, y: Array) -> Array:
        """Return the target's own gradient at (n, k) points, or NaN at a zero."""
        values, gradients = self._evaluate(y, True)
        return np.where(np.isfinite(values)[:, None], gradients, np.nan)

    def _evaluate(self, y: Array, with_gradient: bool) -> tuple[Array, Array]:
        """Return the log densities, and gradients that are valid only if asked for."""
        whole = self._whole(y)
        found = self._target.far_afield(
            self.transform.constrain(whole), self.home, with_gradient
        )
        gradient = whole if found.gradients is None else found.gradients
        values, gradient = self.transform.pull_back(whole, found.values, gradient)
        return np.where(np.isnan(values), -np.inf, values), gradient[:, self.columns]

    def _whole(self, y: Array) -> Array:
        """Return (n, d) unconstrained points, with the fixed columns filled in."""
        if self._moves_all:
            return y
        whole = np.repeat(self._rest, len(y), axis=0)
        whole[:, self.columns] = y
        return whole

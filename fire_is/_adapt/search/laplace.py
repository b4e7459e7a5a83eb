"""A mode as a Gaussian in unconstrained coordinates, from moments or from curvature."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._adapt.search.objective import Objective
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.differences import central_differences
from fire_is._numerics.unconstraining import UnconstrainingTransform

# Differences span so many standard deviations. The log density then drops by 0.02 nats,
# which is near enough to be quadratic, yet above a target's rounding noise.
DIFFERENCE_STEP = 0.2
# Where the widths are not known yet, they span so many, so as to stay within a spike.
LOCAL_STEP = 0.01
# The widths are rescaled in so many passes, and by at most this factor in each.
WIDTH_PASSES, MOST_WIDTH_CHANGE = 3, 10.0
# A smaller eigenvalue of the scaled Hessian cannot be told from the higher-order terms.
LEAST_CURVATURE = 0.003
# A mixed term of the scaled Hessian is a partial correlation. One that exceeds 1 by
# more than its error comes from a wall or a kink, and is ignored.
LARGEST_MIXED_TERM = 1.1
MOST_HESSIAN_DIMENSIONS = 30  # Without a gradient, the mixed terms cost k² values.


@dataclass(frozen=True, eq=False)
class GaussianMode:
    """An unnormalised Gaussian over the k coordinates of an `Objective`.

    Each column of the (k, k) `axes` is one standard deviation long, and `log_peak` is
    the log density at the (k,) `centre`. `has_converged` is False if the optimiser that
    found the centre was cut short.
    """

    centre: Array
    axes: Array
    log_peak: float
    has_converged: bool = True

    @classmethod
    def of_points(
        cls, x: Array, objective: Objective, log_mass: float
    ) -> "GaussianMode":
        """Match the moments of (n, d) points, or only the variances if they are few."""
        bounds, angles = objective.transform.bounds, objective.transform.angles
        # The median of an angle is taken about the points' own mean direction.
        own = UnconstrainingTransform.around(x, bounds, angles)
        median = own.constrain(np.median(own.unconstrain(x), axis=0)[None])
        middle = objective.unconstrain(median)[0]
        offsets = objective.offsets(objective.unconstrain(x), middle)
        covariance = np.atleast_2d(np.cov(offsets.T))
        variances = np.diag(np.diag(covariance) + TINY)
        is_enough = len(x) > 3 * len(middle)
        covariance = covariance + 1e-12 * variances if is_enough else variances
        unit = cls(middle + offsets.mean(axis=0), np.linalg.cholesky(covariance), 0.0)
        return replace(unit, log_peak=log_mass - unit.log_volume)

    @cached_property
    def log_volume(self) -> float:
        """The log of the mass that it would have with a peak of 1."""
        return float(np.linalg.slogdet(np.sqrt(2 * np.pi) * self.axes)[1])

    @property
    def log_mass(self) -> float:
        """The log of its integral, which is Laplace's approximation to the mode's."""
        return float(self.log_peak + self.log_volume)

    @cached_property
    def whitener(self) -> Array:
        """The inverse of the axes, which takes offsets to standard deviations."""
        return np.linalg.inv(self.axes)

    def standardised(self, y: Array, objective: Objective) -> Array:
        """Return the offsets of (n, k) points, in standard deviations on each axis."""
        return objective.offsets(y, self.centre) @ self.whitener.T

    def log_density(self, y: Array, objective: Objective) -> Array:
        """Return its log density at (n, k) points."""
        squares = np.sum(self.standardised(y, objective) ** 2, axis=1)
        return np.asarray(self.log_peak - squares / 2)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Draw (count, k) points y, with exactly its moments if they outnumber k."""
        z = rng.standard_normal((count, len(self.centre)))
        if count > len(self.centre):
            z = np.sqrt(count) * np.linalg.qr(z - z.mean(axis=0))[0]
        return np.asarray(self.centre + z @ self.axes.T)

    def times(self, factor: float) -> "GaussianMode":
        """Return a copy with its mass multiplied by a positive `factor`."""
        return replace(self, log_peak=self.log_peak + float(np.log(factor)))

    def within_periods(self, objective: Objective) -> "GaussianMode":
        """Return a copy that is nowhere wider along an angle than a uniform is."""
        return replace(self, axes=_within_periods(self.axes, objective))


def laplace_approximation(peak: GaussianMode, objective: Objective) -> GaussianMode:
    """Return `peak` with axes from a finite-difference Hessian at its centre.

    It is returned unchanged if the Hessian would cost too many evaluations.
    """
    k = len(peak.centre)
    cost = 2 * k * (WIDTH_PASSES + 1) + (0 if objective.has_gradient else k * k)
    if objective.evaluations_left < cost or k > MOST_HESSIAN_DIMENSIONS:
        return peak

    def drops(steps: Array) -> Array:
        """Return the fall in log density along each row, scaled to a whole step."""
        values = objective.log_density(peak.centre + DIFFERENCE_STEP * steps)
        return (peak.log_peak - values) / DIFFERENCE_STEP**2

    # Each axis is first rescaled to unit curvature. Beside a wall, one side must serve.
    axes = peak.axes
    for _ in range(WIDTH_PASSES):
        sides = drops(np.vstack([axes.T, -axes.T])).reshape(2, k)
        is_two_sided = np.isfinite(sides).all(axis=0)
        curvatures = np.where(is_two_sided, sides.sum(axis=0), 2 * sides.min(axis=0))
        growth = np.abs(curvatures) ** -0.5
        axes = axes * growth.clip(1 / MOST_WIDTH_CHANGE, MOST_WIDTH_CHANGE)
        axes = _within_periods(axes, objective)
    if objective.has_gradient:
        steps = DIFFERENCE_STEP * np.vstack([-axes.T, axes.T])
        behind, ahead = np.split(objective.gradients(peak.centre + steps) @ axes, 2)
        hessian = (behind - ahead + (behind - ahead).T) / (4 * DIFFERENCE_STEP)
    else:
        hessian = central_differences(lambda steps: drops(steps @ axes.T), k)[1]
    diagonal = np.nan_to_num(np.diag(hessian), posinf=1).clip(1, 1 / LEAST_CURVATURE)
    hessian = np.where(np.abs(hessian) < LARGEST_MIXED_TERM, hessian, 0)
    np.fill_diagonal(hessian, diagonal)
    values, vectors = np.linalg.eigh(hessian)
    axes = axes @ vectors / np.sqrt(np.maximum(np.abs(values), LEAST_CURVATURE))
    return replace(peak, axes=_within_periods(axes, objective))


def local_precision(
    at: GaussianMode, objective: Objective
) -> tuple[Array, Array, Array] | None:
    """Differentiate the log density twice at the centre of `at`, along some axes.

    Return those (k, k) axes, the gradient, and minus the Hessian; or None if that would
    cost too much. The axes are those of `at`, unless the target proves far narrower.
    """
    k, axes, measured = len(at.centre), at.axes, None
    for _ in range(2):
        if objective.evaluations_left < objective.hessian_cost:
            break
        gradient, hessian = _derivatives(at, axes, objective)
        precision = -(hessian + hessian.T) / 2
        precision = np.where(np.isfinite(precision), precision, np.eye(k))
        measured = axes, np.where(np.isfinite(gradient), gradient, 0), precision
        if np.abs(precision).max() < (DIFFERENCE_STEP / LOCAL_STEP) ** 2:
            break
        axes = axes @ axes_of_precision(precision, 1.0)
    return measured


def _derivatives(
    at: GaussianMode, axes: Array, objective: Objective
) -> tuple[Array, Array]:
    """Return the gradient and the Hessian along the `axes`, by forward differences."""
    steps = LOCAL_STEP * axes.T
    if objective.has_gradient:
        slopes = (
            objective.gradients(at.centre + np.vstack([0 * steps[0], steps])) @ axes
        )
        return slopes[0], (slopes[1:] - slopes[0]) / LOCAL_STEP
    first, second = np.triu_indices(len(steps), 1)
    points = at.centre + np.vstack([steps, -steps, steps[first] + steps[second]])
    rises = objective.log_density(points) - at.log_peak
    ahead, behind, paired = np.split(rises, [len(steps), 2 * len(steps)])
    hessian = np.diag(ahead + behind)
    hessian[first, second] = hessian[second, first] = (
        paired - ahead[first] - ahead[second]
    )
    return (ahead - behind) / (2 * LOCAL_STEP), hessian / LOCAL_STEP**2


def axes_of_precision(precision: Array, widest: float) -> Array:
    """Return the axes of a Gaussian with this precision, none longer than `widest`."""
    values, vectors = np.linalg.eigh(precision)
    return np.asarray(vectors / np.sqrt(np.maximum(np.abs(values), widest**-2.0)))


def _within_periods(axes: Array, objective: Objective) -> Array:
    """Shorten any axis that is wider along an angle than a uniform distribution."""
    is_angle = np.isin(objective.columns, objective.transform.angles)
    periods = np.ptp(objective.transform.bounds[objective.columns[is_angle]], axis=1)
    widest = periods[:, None] / np.sqrt(12)
    return axes / np.max(np.abs(axes[is_angle]) / widest, axis=0, initial=1)

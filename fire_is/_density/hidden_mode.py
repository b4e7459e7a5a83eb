"""Inferring a mode that the density lacks from its tail in the target's values.

Another mode only adds to the target q, and most at the points that lie toward it. So a
copy of the nearest flow is put beyond the point where log q − log r is most unusual for
the fit r, and its place, width and height are fitted to the residuals. The flows may
already have bent toward it, so what they could explain is projected out (variable
projection, https://doi.org/10.1137/0710036).

This serves where an optimiser cannot: from stored values alone, on tiny budgets, and in
the last rounds.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow_mixture import CLOSEST_FIT, MOST_MODES, FlowMixture, Mode
from fire_is._density.refit import refit_flows
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.linear import RidgeSystem
from fire_is._numerics.weights import (
    ONE_SD_LEVELS,
    kish_size,
    log_sum_exp,
    normalised,
    weighted_quantiles,
)

# The residuals in the bulk have a spread in this range, in nats. Single precision can
# leave the least, and beside the most no point stands out.
CORE_SPREADS = (0.003, 0.5)
STANDS_OUT = 6.0  # Normal noise is so many times its expected size once in 10⁹ points.
QUANTILE_POINTS = 8192  # So many effective points give their spread to about 2%.
# Half are those with the highest residuals, which hold the tail.
SEARCHED_POINTS = 1200
# These are the standard deviations of a prior about the first guess.
PLACE_SD, LOG_WIDTH_SD, LOG_HEIGHT_SD = 1.0, 0.3, 10.0
# Another mode's tail seldom reaches this innermost share of the points.
CORE_SHARE = 0.6
MOST_STEPS = 30  # A true mode is fitted in about ten steps.
SLIGHT_FALL = 1e-3  # The fit ends once a step cuts its cost by a smaller share.


@dataclass(frozen=True, eq=False)
class HiddenMode:
    """A `density` whose first mode is new, and how well that explains the values.

    `gain` is the fall in the sum of squared standardised residuals, and `explained` is
    that fall as a share of the sum over the large ones. `row` is the index of the point
    that stood out most.
    """

    density: FlowMixture
    gain: float
    explained: float
    row: int


def find_hidden_mode(density: FlowMixture, values: Values) -> HiddenMode | None:
    """Fit one more mode to the residuals, or return None if no point stands out."""
    found = _residuals(density, values)
    if found is None or len(density.modes) >= MOST_MODES:
        return None
    level, gaps, scales = found
    scores = np.where(np.isfinite(gaps), gaps / scales, -np.inf)
    if not scores.max() > STANDS_OUT:
        return None
    order = np.argsort(-scores)[: np.isfinite(scores).sum()]
    half = max(SEARCHED_POINTS, 3 * density.parameters) // 2
    used = np.r_[order[:half], order[half :: len(order) // half + 1]]
    nearest = density.modes[density.log_by_mode(values)[:, used[0]].argmax()]
    regression = _TailRegression(
        density, nearest.fit.flow, values[used], gaps[used], scales[used]
    )
    try:
        fitted = least_squares(
            regression.residuals,
            regression.first_guess,
            regression.jacobian,
            ftol=SLIGHT_FALL,
            max_nfev=MOST_STEPS,
        )
    except ValueError:  # Some points are so far out that the flow overflows there.
        return None
    before = regression.project(scores[used].clip(-STANDS_OUT))
    gain = float(before @ before - 2 * fitted.cost)
    outstanding = np.sum(before[before > STANDS_OUT / 2] ** 2)
    others = (
        replace(mode, fit=replace(mode.fit, log_mass=mode.fit.log_mass + level))
        for mode in density.modes
    )
    modes = (Mode(regression.as_fit(fitted.x), is_candidate=True), *others)
    return HiddenMode(
        replace(density, modes=modes), gain, gain / (outstanding + TINY), int(used[0])
    )


def core_fit(
    start: FlowMixture, values: Values, rng: np.random.Generator
) -> FlowMixture | None:
    """Refit `start` to the inner points with no new terms, or return None if inexact.

    On few points a flexible flow bends toward another mode's tail, or is torn by it.
    That tail then stands out only from such a plain fit.
    """
    log_start = start.log_density(values)
    inner = values[log_start >= np.quantile(log_start, 1 - CORE_SHARE)]
    core = refit_flows(start, inner, rng, cycles=0)
    return core if core.misfit < CLOSEST_FIT else None


def _residuals(
    density: FlowMixture, values: Values
) -> tuple[float, Array, Array] | None:
    """Return the median log q/r, the residuals about it, and their expected sizes.

    It returns None if the bulk is fitted too poorly, or on too few points, to compare
    with.
    """
    d = values.dimension
    log_fit = log_sum_exp(density.log_by_mode(values))
    gaps = values.log_target - log_fit
    weights = normalised(
        np.where(values.is_zero, -np.inf, log_fit - values.log_sampler)
    )
    if not (size := kish_size(weights)) >= fewest_for_gaussian(d):
        return None
    some = slice(None, None, int(size) // QUANTILE_POINTS + 1)
    low, level, high = weighted_quantiles(gaps[some], weights[some], ONE_SD_LEVELS)
    # The points that were fitted make the spread look smaller than the misfit.
    misfit = np.nan_to_num(density.misfit, posinf=0)
    spread = max((high - low) / 2, misfit / 3, CORE_SPREADS[0])
    if not spread < CORE_SPREADS[1]:
        return None
    # A typical point of a normal lies d/2 nats below the peak. What a flow residuals of
    # the shape grows about as the cube of the radius.
    typical = weighted_quantiles(log_fit[some], weights[some], np.array(0.5))
    depths = typical + level - values.log_target
    squared_radii = np.maximum(1 + 2 * depths / (d + 1), 1)
    return float(level), gaps - level, spread * squared_radii * np.sqrt(squared_radii)


class _TailRegression:
    """A nonlinear regression of the residuals on one new Gaussian mode.

    Its parameters θ are the mode's place in the base space of the `nearest` flow, its
    log width and its log height. The first of the `values` stands out most, `gaps` are
    their residuals, and `scales` are the expected sizes of those.
    """

    def __init__(
        self,
        density: FlowMixture,
        nearest: Flow,
        values: Values,
        gaps: Array,
        scales: Array,
    ) -> None:
        self._flow = nearest.straightened()
        self._scales = scales
        # A flow ends somewhere, and there its log density says nothing of the gap.
        self._gaps = gaps.clip(-STANDS_OUT * scales, 1e4)
        z, log_jacobian = self._flow.to_base(values.x.T)
        self._z = z.T
        self._log_base = log_jacobian - (values.log_target - self._gaps)
        by_mode = density.log_by_mode(values)
        shares = np.exp(by_mode - log_sum_exp(by_mode))
        # No flow can bend so far as to explain a gross residual.
        factors = shares * (np.abs(gaps) < STANDS_OUT) / scales
        terms = [
            Jacobian(mode.fit.flow, values.x)(np.flatnonzero(mode.fit.active)) * own
            for mode, own in zip(density.modes, factors, strict=True)
        ]
        self._design = np.vstack([*terms, factors])
        gram = self._design @ self._design.T
        self._system = RidgeSystem(gram, 1e-9 * np.diag(gram) + 1)
        self._prior_sd = np.r_[[PLACE_SD] * len(z), LOG_WIDTH_SD, LOG_HEIGHT_SD]
        self.first_guess = self._beyond_highest()

    def project(self, scaled: Array) -> Array:
        """Remove what the present flows could explain of standardised residuals."""
        return scaled - (self._system.solve(self._design @ scaled).T @ self._design).T

    def residuals(self, theta: Array) -> Array:
        """Return the projected residuals at θ, followed by those of its prior."""
        left = (self._gaps - np.logaddexp(0, self._log_odds(theta))) / self._scales
        return np.r_[self.project(left), (theta - self.first_guess) / self._prior_sd]

    def jacobian(self, theta: Array) -> Array:
        """Return the derivatives of `residuals` with respect to θ."""
        offsets = (self._z - theta[:-2]) * np.exp(-theta[-2])
        by_theta = np.column_stack(
            [
                offsets * np.exp(-theta[-2]),
                np.sum(offsets**2, axis=1),
                np.ones(len(offsets)),
            ]
        )
        by_theta *= (expit(self._log_odds(theta)) / self._scales)[:, None]
        return np.vstack([-self.project(by_theta), np.diag(1 / self._prior_sd)])

    def as_fit(self, theta: Array) -> Fit:
        """Return the mode with parameters θ as a fitted flow."""
        place, (log_width, log_height) = theta[:-2], theta[-2:]
        flow = replace(
            self._flow,
            offset=self._flow.offset + np.linalg.solve(self._flow.matrix, place),
            matrix=self._flow.matrix * np.exp(-log_width),
        )
        log_mass = log_height + len(place) * (log_width + np.log(2 * np.pi) / 2)
        return replace(Fit.starting_at(flow), log_mass=float(log_mass))

    def _log_odds(self, theta: Array) -> Array:
        """Return the log ratio of the new mode to the present density at each point."""
        squares = np.sum((self._z - theta[:-2]) ** 2, axis=1)
        return theta[-1] - squares * np.exp(-2 * theta[-2]) / 2 + self._log_base

    def _beyond_highest(self) -> Array:
        """Guess a mode that explains the first point, amid the outliers on its side."""
        alike = self._z @ self._z[0] > self._z[0] @ self._z[0] / 3
        weights = alike * np.maximum(self._gaps / self._scales, 0) ** 2
        theta = np.r_[weights @ self._z / (weights.sum() + TINY), 0, 0]
        theta[-1] = (
            self._gaps[0] + np.log(-np.expm1(-self._gaps[0])) - self._log_odds(theta)[0]
        )
        return theta

"""A mode that the density lacks, from its foot in the target's values.

Another mode only adds to the target, and most at the points that lie toward it. So a
copy of the nearest flow is put beyond the point that the density explains least, and
its place, width and height are fitted to the residuals. The flows may already have
bent toward it, so what they could explain is projected out (variable projection,
https://doi.org/10.1137/0710036).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares
from scipy.special import expit

from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.jacobian import Jacobian
from fire_is._density.flow_mixture import FlowMixture, Mode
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

MOST_MODES = 24  # each is refitted in every round
# Of the residuals in the core, in nats. Single precision can leave the least, and
# beside the most, no point stands out.
CORE_SPREADS = (0.003, 0.5)
STANDS_OUT = 6.0  # expected residuals; normal noise gets there once in 10⁹ points
SEARCHED_POINTS = 1200  # half with the highest residuals, which hold all of a foot
# Of a prior about the first guess.
PLACE_SD, LOG_WIDTH_SD, LOG_HEIGHT_SD = 1.0, 0.3, 10.0
CORE_SHARE = 0.6  # of the points; a foot seldom reaches so far in
EXACT_CORE = 0.02  # nats of misfit; a skewed or curved target leaves more
FOOT_STEPS = 30  # a true foot is fitted in about ten


@dataclass(frozen=True, eq=False)
class Lead:
    """A density with one more mode, and how well that mode explains the values."""

    density: FlowMixture
    gain: float  # the fall in the sum of squared residuals, each over its expected size
    explained: float  # that fall, over the sum at the points that stood out
    row: int  # of the values, the one that stood out most


def find_lead(density: FlowMixture, values: Values) -> Lead | None:
    """None if no point lies far enough above the density."""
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
    foot = _Foot(density, nearest.fit.flow, values[used], gaps[used], scales[used])
    try:
        fitted = least_squares(
            foot.misses, foot.first_guess, foot.slopes, max_nfev=FOOT_STEPS
        )
    except ValueError:  # some points are so far out that the flow overflows there
        return None
    before = foot.project(scores[used].clip(-STANDS_OUT))
    gain = float(before @ before - 2 * fitted.cost)
    outstanding = np.sum(before[before > STANDS_OUT / 2] ** 2)
    others = (
        replace(mode, fit=replace(mode.fit, log_mass=mode.fit.log_mass + level))
        for mode in density.modes
    )
    modes = (Mode(foot.as_fit(fitted.x), is_candidate=True), *others)
    return Lead(
        replace(density, modes=modes), gain, gain / (outstanding + TINY), int(used[0])
    )


def core_fit(
    start: FlowMixture, values: Values, rng: np.random.Generator
) -> FlowMixture | None:
    """`start`, with no new terms, on the inner points; if that is all but exact.

    On few points a flow bends toward the foot of a mode, or is torn by it. The foot
    then stands out only from such a fit.
    """
    heights = start.log_density(values)
    inner = values[heights >= np.quantile(heights, 1 - CORE_SHARE)]
    core = refit_flows(start, inner, rng, cycles=0)
    return core if core.misfit < EXACT_CORE else None


def _residuals(
    density: FlowMixture, values: Values
) -> tuple[float, Array, Array] | None:
    """The typical log q/r in the core; (n,) residuals about it; their expected sizes.

    None if the core is fitted too poorly, or on too few points, to compare with.
    """
    d = values.dimension
    log_fit = log_sum_exp(density.log_by_mode(values))
    gaps = values.log_target - log_fit
    weights = normalised(
        np.where(values.is_zero, -np.inf, log_fit - values.log_sampler)
    )
    low, level, high = weighted_quantiles(gaps, weights, ONE_SD_LEVELS)
    # The points that were fitted make the spread look smaller than the misfit.
    misfit = np.nan_to_num(density.misfit, posinf=0)
    spread = max((high - low) / 2, misfit / 3, CORE_SPREADS[0])
    if not spread < CORE_SPREADS[1] or kish_size(weights) < fewest_for_gaussian(d):
        return None
    # A typical point of a normal lies d/2 nats below the peak. What a flow misses of
    # the shape grows about as the cube of the radius.
    depths = (
        weighted_quantiles(log_fit, weights, np.array(0.5)) + level - values.log_target
    )
    squared_radii = np.maximum(1 + 2 * depths / (d + 1), 1)
    return float(level), gaps - level, spread * squared_radii**1.5


class _Foot:
    """The regression of the residuals on a new mode, whose parameters are its place in
    the base space of a `nearest` flow, its log width and its log height.

    The first of the `values` stands out most.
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
        terms = [
            Jacobian(mode.fit.flow, values.x)(np.flatnonzero(mode.fit.active)) * share
            for mode, share in zip(density.modes, shares, strict=True)
        ]
        # No flow can bend so far as to explain a gross residual.
        self._design = (
            np.vstack([*terms, shares]) * (np.abs(gaps) < STANDS_OUT) / scales
        )
        gram = self._design @ self._design.T
        self._system = RidgeSystem(gram, 1e-9 * np.diag(gram) + 1)
        self._prior_sd = np.r_[[PLACE_SD] * len(z), LOG_WIDTH_SD, LOG_HEIGHT_SD]
        self.first_guess = self._beyond_highest()

    def project(self, scaled: Array) -> Array:
        """What the present flows cannot explain of (n,) or (n, k) scaled residuals."""
        return scaled - self._design.T @ self._system.solve(self._design @ scaled)

    def misses(self, foot: Array) -> Array:
        left = (self._gaps - np.logaddexp(0, self._log_odds(foot))) / self._scales
        return np.r_[self.project(left), (foot - self.first_guess) / self._prior_sd]

    def slopes(self, foot: Array) -> Array:
        offsets = (self._z - foot[:-2]) * np.exp(-foot[-2])
        by_foot = np.column_stack(
            [
                offsets * np.exp(-foot[-2]),
                np.sum(offsets**2, axis=1),
                np.ones(len(offsets)),
            ]
        )
        by_foot *= (expit(self._log_odds(foot)) / self._scales)[:, None]
        return np.vstack([-self.project(by_foot), np.diag(1 / self._prior_sd)])

    def as_fit(self, foot: Array) -> Fit:
        place, (log_width, log_height) = foot[:-2], foot[-2:]
        flow = replace(
            self._flow,
            offset=self._flow.offset + np.linalg.solve(self._flow.matrix, place),
            matrix=self._flow.matrix * np.exp(-log_width),
        )
        log_mass = log_height + len(place) * (log_width + np.log(2 * np.pi) / 2)
        return replace(Fit.starting_at(flow), log_mass=float(log_mass))

    def _log_odds(self, foot: Array) -> Array:
        """(n,) of the new mode against the present density."""
        squares = np.sum((self._z - foot[:-2]) ** 2, axis=1)
        return foot[-1] - squares * np.exp(-2 * foot[-2]) / 2 + self._log_base

    def _beyond_highest(self) -> Array:
        """A mode that passes through the first point, and lies where its like point."""
        alike = self._z @ self._z[0] > self._z[0] @ self._z[0] / 3
        pulls = alike * np.maximum(self._gaps / self._scales, 0) ** 2
        foot = np.r_[pulls @ self._z / (pulls.sum() + TINY), 0, 0]
        foot[-1] = (
            self._gaps[0] + np.log(-np.expm1(-self._gaps[0])) - self._log_odds(foot)[0]
        )
        return foot

"""The search for mass that a sampler's points never met.

Inward, it maximises the log density and looks at the curvature of the peak, which shows
a spike. Outward, it profiles ridges: those that the sampler's outer points suggest, and
those of rays along the parameters. That shows a skirt, a heavy tail, an arm, a neck or
a plateau.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit

from fire_is._adapt.search.coordinate_profiles import follow_bent_ridge
from fire_is._adapt.search.covered_mass import (
    LEAST_UNSEEN_SHARE,
    LOG_REACH,
    MOST_UNSEEN_SHARE,
    CoveredMass,
)
from fire_is._adapt.search.laplace import (
    GaussianMode,
    axes_of_precision,
    local_precision,
)
from fire_is._adapt.search.local_optimisation import BRIEFLY, maximise
from fire_is._adapt.search.profile import ENDLESS_RADIUS, NEAREST_RADIUS, follow_ridge
from fire_is._numerics.arrays import Array

# Rays are evaluated at these radii, in standard deviations, as far as the evaluations
# go. The last is only for rays along which the target was zero at the one before, since
# it may begin again beyond a gap.
NEAR_RAY = 4.0
RAY_RADII = (12.0, NEAR_RAY, 48.0, 192.0)
RAY_SHARE = 0.4  # The rays take at most this share of the evaluations that are left.
# A ray is unlike the fit if its drop in log density differs by the first factor, and
# may lead to another mode at the second.
UNLIKE, FAR_FLATTER = 1.05, 2.0
SMALL_DROP = 2.0  # These nats are added to both drops, so that small ones are alike.
MOST_IDLE_RIDGES = 3  # After so many that hold nothing, further ones seldom do.
MOST_PATCHES = 12  # More would thin out their points. A later search finds the rest.
MOST_CLIMBS = 2  # Further points of one kind mostly lie on the same peaks.
# A sampler's point shows a ridge if it lies beyond this radius, and so many nats above
# a Gaussian. Two ridges are followed, since a curved one has two ends.
OUTER_RADIUS, LEAST_GAIN, MOST_OWN_RIDGES = 2.0, 1.0, 2
FARTHEST_ZERO = 8.0  # A spike that is more standard deviations away holds no mass.


@dataclass(frozen=True, eq=False)
class UnseenMass:
    """What a search found.

    Attributes
    ----------
    gaussians
        They lie on the mass, the heaviest first. Their masses are relative to the
        sampler's.
    column
        The parameter in which the heaviest differs most from the bulk.
    matters
        Whether an answer that left them all out should be flagged.
    is_cut_short
        Whether the evaluations ran out on a ridge that still held mass.
    is_endless
        Whether mass lies so far out that the target seems improper.
    """

    gaussians: tuple[GaussianMode, ...] = ()
    column: int = 0
    matters: bool = False
    is_cut_short: bool = False
    is_endless: bool = False

    @property
    def share(self) -> float:
        """Their share of the whole mass."""
        log_masses = [-np.inf, *(gaussian.log_mass for gaussian in self.gaussians)]
        return float(expit(np.logaddexp.reduce(log_masses)))


@np.errstate(all="ignore")
def find_unseen_mass(covered: CoveredMass) -> UnseenMass:
    """Search for the mass that a sampler has missed."""
    bulk, objective = covered.bulk, covered.objective
    if objective.evaluations_left > objective.hessian_cost:
        follow_bent_ridge(covered)
        peak = _climb(covered, bulk.centre)
        for y, value in _unexplained_points(covered):
            if not covered.explains(y, value):
                _climb(covered, y, covered.explains)
        assert peak is not None
        _follow_own_points(covered, peak)
        _follow_rays(covered)
    return _summary(covered) if covered.patches else UnseenMass()


def _summary(covered: CoveredMass) -> UnseenMass:
    """Describe the patches that a search has found."""
    bulk, patches = covered.bulk, sorted(covered.patches, key=lambda p: -p.log_mass)
    log_shares = np.array([patch.log_mass - covered.log_mass for patch in patches])
    radii = covered.radii(np.array([patch.centre for patch in patches]))
    spreads, own = (np.linalg.norm(one.axes, axis=1) for one in (bulk, patches[0]))
    shifts = np.abs(patches[0].centre - bulk.centre) / spreads
    return UnseenMass(
        tuple(replace(p, log_peak=p.log_peak - covered.log_mass) for p in patches),
        int(np.argmax(shifts + np.abs(np.log(own / spreads)))),
        LEAST_UNSEEN_SHARE * sum(map(covered.importance, patches)) > MOST_UNSEEN_SHARE,
        covered.is_cut_short,
        bool(np.exp(log_shares[radii > ENDLESS_RADIUS]).sum() > MOST_UNSEEN_SHARE),
    )


def _climb(
    covered: CoveredMass,
    y: Array,
    is_known: Callable[[Array, float], bool] | None = None,
) -> GaussianMode | None:
    """Maximise from a point, and measure the mass of the peak if the fit lacks it.

    Return the peak, or None if the optimiser came to a place that `is_known`.
    """
    bulk, objective = covered.bulk, covered.objective
    peak = maximise(GaussianMode(y, bulk.axes, -np.inf), objective, is_known, BRIEFLY)
    if (
        peak
        and not covered.explains(peak.centre, peak.log_peak)
        and (measured := local_precision(peak, objective))
    ):
        axes, gradient, precision = measured
        radius = NEAREST_RADIUS + covered.radii(peak.centre[None])[0]
        own = axes_of_precision(precision, covered.in_units_of(axes, radius))
        top = replace(peak, axes=axes @ own)
        # Steps on the bulk's scale overshoot a spike, and end the climb on its side.
        if np.linalg.norm(gradient @ own) > 1:
            top = maximise(top, objective, patience=BRIEFLY) or top
        covered.measure(top)
    return peak


def _unexplained_points(covered: CoveredMass) -> list[tuple[Array, float]]:
    """Return the points at which the target most exceeds the fit, with their values.

    They are chosen among the sampler's own, and those that put one parameter at zero,
    which is where a shrinkage prior has its spike.
    """
    bulk, objective, own = covered.bulk, covered.objective, covered.sampled
    zero = objective.unconstrain(0 * objective.home[None])[0]
    distances = (zero - bulk.centre) / np.linalg.norm(bulk.axes, axis=1)
    near = np.flatnonzero(np.abs(distances) < FARTHEST_ZERO)
    near = near[: max(int(RAY_SHARE * objective.evaluations_left), 0)]
    zeros = bulk.centre + distances[near, None] * _regression_lines(bulk)[near]
    candidates = [(own.y, own.log_target)]
    if len(near):
        candidates.insert(0, (zeros, objective.log_density(zeros)))
    chosen = []
    for y, values in candidates:
        excess = np.where(covered.is_high(values), values - covered.log_density(y), 0)
        highest = np.argsort(-excess)[:MOST_CLIMBS]
        chosen += [(y[i], float(values[i])) for i in highest if excess[i] > LOG_REACH]
    return chosen


def _follow_own_points(covered: CoveredMass, peak: GaussianMode) -> None:
    """Follow the ridges on which the sampler's outer points most exceed a Gaussian.

    The `peak` counts as one, since an optimiser that leaves the bulk is in a neck.
    """
    bulk, own = covered.bulk, covered.sampled
    y, values = np.vstack([own.y, peak.centre]), np.r_[own.log_target, peak.log_peak]
    radii = covered.radii(y)
    gains = values - bulk.log_density(y, covered.objective)
    is_fit = (radii > OUTER_RADIUS) & covered.is_high(values) & (gains > LEAST_GAIN)
    y, radii, gains = y[is_fit], radii[is_fit], gains[is_fit]
    for _ in range(MOST_OWN_RIDGES):
        if (is_new := ~covered.is_on_ridge(y)).any():
            best = np.where(is_new, gains, -np.inf).argmax()
            shrinkage = min(NEAR_RAY / radii[best], 1)
            follow_ridge(covered, bulk.centre + shrinkage * (y[best] - bulk.centre))


def _follow_rays(covered: CoveredMass) -> None:
    """Follow the ridges that lie along the rays on which the target falls slowly."""
    bulk, objective = covered.bulk, covered.objective
    rays, values = _evaluated_rays(covered)
    if not len(rays):
        return
    top = np.maximum(bulk.log_peak, covered.log_density(bulk.centre[None]))
    of_bulk = bulk.log_density(rays, objective)

    def flatness() -> Array:
        """Return the drop that is expected at each ray's point, over the actual one."""
        expected = np.maximum(covered.log_density(rays), of_bulk)
        drops = (top - np.array([expected, values])).clip(0) + SMALL_DROP
        return np.asarray(drops[0] / drops[1])

    if (merits := flatness()).max() > FAR_FLATTER:
        _climb(covered, rays[merits.argmax()], covered.explains)
    idle, is_tried = 0, np.zeros(len(rays), bool)
    while idle < MOST_IDLE_RIDGES and (found := len(covered.patches)) < MOST_PATCHES:
        merits = np.where(is_tried | covered.is_on_ridge(rays), 0, flatness())
        if not merits.max() > UNLIKE:
            break
        is_tried[merits.argmax()] = True
        follow_ridge(covered, rays[merits.argmax()])
        idle += len(covered.patches) == found


def _regression_lines(bulk: GaussianMode) -> Array:
    """Return, in row j, how all coordinates move as coordinate j moves by one sd."""
    covariance = bulk.axes @ bulk.axes.T
    return np.asarray(covariance / np.sqrt(np.diag(covariance))[:, None])


def _evaluated_rays(covered: CoveredMass) -> tuple[Array, Array]:
    """Evaluate both ways along each parameter, and the longest and thinnest axes."""
    bulk, objective = covered.bulk, covered.objective
    spreads = np.linalg.norm(bulk.axes, axis=1)
    principal = np.linalg.svd(bulk.axes / spreads[:, None])[2][[0, -1]] @ bulk.axes.T
    lines = np.vstack([_regression_lines(bulk), principal[: len(spreads) - 1]])
    lines = np.vstack([lines, -lines])
    # A ray is of use only if a stop on its ridge can be paid for.
    left = objective.evaluations_left
    left = int(min(RAY_SHARE * left, left - 2 * objective.hessian_cost))
    rays, values = [np.zeros((0, len(spreads)))], [np.zeros(0)]
    for radius in RAY_RADII:
        if radius == RAY_RADII[-1]:
            lines = lines[values[-1] == -np.inf]
        if not 0 < len(lines) <= left:
            break
        rays.append(bulk.centre + radius * lines)
        values.append(objective.log_density(rays[-1]))
        left -= len(lines)
    return np.vstack(rays), np.concatenate(values)

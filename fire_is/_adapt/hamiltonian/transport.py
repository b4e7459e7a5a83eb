"""The map from the space that the chains move in, where the target is near normal.

From that base space z, the metric gives w, the skew gives u, the coupling gives v, and
a shift and a scale give the unconstrained parameters y. This is neural transport
(Hoffman et al., https://arxiv.org/abs/1903.03704), with a map so simple that
regressions fit it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fire_is._adapt.hamiltonian.coupling import Coupling, fit_coupling, log_sizes_of
from fire_is._adapt.hamiltonian.metric import Metric
from fire_is._adapt.hamiltonian.skew import Skew
from fire_is._numerics.arrays import TINY, Array

MOST_HYPERPARAMETERS = 6  # three spreads and their means; a fit costs the fourth power
MOST_IDLE_HYPERPARAMETERS = (
    3  # tried in vain, after which the less likely ones are left untried
)
TRIAL_NUMBERS, FEWEST_TRIAL_POINTS = 300_000, 600  # bound the time of a trial
HELD_OUT = 4  # one chain in so many judges the hyperparameters
LEAST_GAIN = 0.9  # the share of the divergence that a hyperparameter may leave
NEAR_NORMAL = 1e-4  # a Fisher divergence that is good enough: gradients are right to 1%


@dataclass(frozen=True, eq=False)
class Transport:
    """An invertible map between unconstrained points y and base-space points z."""

    centre: Array  # (d,) of y
    scale: Array  # (d,)
    coupling: Coupling
    metric: Metric
    skew: Skew = field(default_factory=Skew.none)

    def from_base(self, z: Array) -> Array:
        u = self.skew.skewed(self.metric.from_base(z))
        return self.centre + self.scale * self.coupling.coupled(u)

    def to_base(self, y: Array) -> Array:
        u = self.coupling.uncoupled((y - self.centre) / self.scale)
        return self.metric.to_base(self.skew.unskewed(u))

    def uncoupled(self, y: Array, gradient: Array) -> tuple[Array, Array]:
        """Return w and the gradient of its log density, given those of y."""
        v = (y - self.centre) / self.scale
        return self.skew.pull_back(*self.coupling.pull_back(v, gradient * self.scale))

    def recentred(self, y: Array, gradient: Array) -> "Transport":
        """Return the map with its centre where a Newton step from the points leads."""
        w, pulled = self.uncoupled(y, gradient)
        centre = (w + self.metric.covariance_times(pulled)).mean(axis=0)
        return replace(self, metric=replace(self.metric, centre=centre))

    def log_jacobian(self, y: Array) -> Array:
        """Return the (n,) log determinants of the derivative of y with respect to z."""
        v = (y - self.centre) / self.scale
        varying = self.coupling.log_jacobian(v[:, self.coupling.hyperparameters])
        if len(self.skew.columns):
            varying += np.log(self.skew.slopes(self.coupling.uncoupled(v))).sum(axis=1)
        return varying + self._log_volume

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(self.scale).sum() + self.metric.log_volume)

    def pull_back(self, y: Array, gradient: Array) -> Array:
        """Turn the gradient of y's log density into that of z's."""
        return self.metric.pull_back(self.uncoupled(y, gradient)[1])


def fit_transport(
    y: Array, gradient: Array, chain: Array, independent: float
) -> Transport:
    """Fit a map to (n, d) points, their gradients, and the (n,) `chain` of each.

    The points are worth so many `independent` ones. With 0, the map is only linear.
    """
    centre, scale = y.mean(axis=0), y.std(axis=0) + TINY**0.25
    v, gradient = (y - centre) / scale, gradient * scale
    coupling, (n, d) = Coupling.none(y.shape[1]), y.shape
    if independent:
        some = np.linspace(
            0, n - 1, min(n, max(TRIAL_NUMBERS // d, FEWEST_TRIAL_POINTS))
        )
        rows = some.astype(int)
        hyperparameters = _best_hyperparameters(
            v[rows], gradient[rows], chain[rows] % HELD_OUT == 0, independent
        )
        if len(hyperparameters):
            coupling = fit_coupling(v, gradient, hyperparameters, independent)
    uncoupled = coupling.pull_back(v, gradient)
    metric = Metric.fitted(*uncoupled)
    skew = Skew.fitted(*uncoupled) if independent else Skew.none()
    if len(skew.columns):
        # A map of single coordinates may bend a narrow ridge that was straight.
        unskewed = skew.pull_back(*uncoupled)
        other = Metric.fitted(*unskewed)
        if other.fisher_divergence(*unskewed) < metric.fisher_divergence(*uncoupled):
            return Transport(centre, scale, coupling, other, skew)
    return Transport(centre, scale, coupling, metric)


def _likely_hyperparameters(v: Array, gradient: Array, linear: Metric) -> list[int]:
    """Rank all the columns as hyperparameters, taking scales and means in turn.

    A scale sets the size of the others' gradients. A mean's own gradient is far from
    linear.
    """
    logs = np.log(np.abs(gradient - np.median(gradient, axis=0)) + NEAR_NORMAL)
    effects = v.T.astype(np.float32) @ (logs - logs.mean(axis=0)).astype(np.float32)
    misses = gradient - linear.normal_gradient(v)
    sizes = np.median(np.abs(misses - np.median(misses, axis=0)), axis=0)
    ranked = np.argsort([-np.linalg.norm(effects, axis=1), -sizes])
    return list(dict.fromkeys(ranked.T.ravel().tolist()))


def _best_hyperparameters(
    v: Array, gradient: Array, is_held: Array, independent: float
) -> Array:
    """Choose the hyperparameters by forward selection, judged on held-out points."""
    linear = Metric.fitted(v, gradient)
    fit_v, fit_gradient = (own[~is_held].astype(np.float32) for own in (v, gradient))
    log_sizes = log_sizes_of(fit_gradient)

    def trial(hyperparameters: Array) -> tuple[float, Coupling]:
        """Fit a coupling, and return it after its Fisher divergence when rescaled."""
        coupling = fit_coupling(
            fit_v, fit_gradient, hyperparameters, independent, log_sizes
        )
        u, pulled = coupling.pull_back(v[is_held], gradient[is_held])
        products = np.mean((u - u.mean(axis=0)) * pulled, axis=0)
        return 2 * float(
            np.mean(u.std(axis=0) * pulled.std(axis=0) + products)
        ), coupling

    none = np.zeros(0, int)
    (least, best), idle = trial(none), 0
    candidates = _likely_hyperparameters(v, gradient, linear)[:-1]
    while (
        idle < min(MOST_IDLE_HYPERPARAMETERS, len(candidates))
        and len(best.hyperparameters) < MOST_HYPERPARAMETERS
    ):
        divergence, coupling = trial(np.r_[best.hyperparameters, candidates[idle]])
        if divergence < LEAST_GAIN * least and least > NEAR_NORMAL:
            # The idle ones are tried again: a mean may help only with its spread.
            del candidates[idle]
            least, best, idle = divergence, coupling, 0
        else:
            idle += 1
    if not len(best.hyperparameters):
        return none
    # What those hyperparameters gained, a full metric might have gained as well.
    uncoupled = best.pull_back(v, gradient)
    is_better = Metric.fitted(*uncoupled).fisher_divergence(
        *uncoupled
    ) < linear.fisher_divergence(v, gradient)
    return best.hyperparameters if is_better else none

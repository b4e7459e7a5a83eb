"""The coordinates z that the chains move in, where the target is near a unit normal.

From z, the metric gives u, the coupling v, a shift and a scale y, and the bounds the
user's x. This is neural transport (Hoffman et al., https://arxiv.org/abs/1903.03704),
with a map so simple that regressions fit it.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.coupling import Coupling, fit_coupling
from fire_is._adapt.hamiltonian.metric import Metric
from fire_is._numerics.arrays import TINY, Array

MOST_HUBS = 6  # three spreads and their means; a fit costs the fourth power
MOST_IDLE_HUBS = 3  # tried in vain, after which the less likely ones are left untried
TRIAL_NUMBERS, FEWEST_TRIAL_POINTS = 300_000, 600  # bound the time of a trial
HELD_OUT = 4  # one chain in so many judges the hubs
LEAST_GAIN = 0.9  # the share of the divergence that a hub may leave
NEAR_NORMAL = 1e-4  # a divergence that no hub need mend: gradients are then right to 1%


@dataclass(frozen=True, eq=False)
class Transport:
    centre: Array  # (d,) of y
    scale: Array  # (d,)
    coupling: Coupling
    metric: Metric

    def from_base(self, z: Array) -> Array:
        return self.centre + self.scale * self.coupling.coupled(
            self.metric.from_base(z)
        )

    def to_base(self, y: Array) -> Array:
        return self.metric.to_base(
            self.coupling.uncoupled((y - self.centre) / self.scale)
        )

    def uncoupled(self, y: Array, gradient: Array) -> tuple[Array, Array]:
        """u, and the gradient of its log density."""
        return self.coupling.pull_back(
            (y - self.centre) / self.scale, gradient * self.scale
        )

    def log_jacobian(self, y: Array) -> Array:
        """(n,) of y in z."""
        hubs = self.coupling.hubs
        of_coupling = self.coupling.log_jacobian(
            (y[:, hubs] - self.centre[hubs]) / self.scale[hubs]
        )
        return of_coupling + np.log(self.scale).sum() + self.metric.log_volume

    def pull_back(self, y: Array, gradient: Array) -> Array:
        """The gradient of z's log density, from that of y's."""
        return self.metric.pull_back(self.uncoupled(y, gradient)[1])


def fit_transport(
    y: Array, gradient: Array, chain: Array, independent: float
) -> Transport:
    """To (n, d) points with their gradients, and the (n,) `chain` of each.

    They are worth so many `independent` points; with none, no hub is tried.
    """
    centre, scale = y.mean(axis=0), y.std(axis=0) + TINY**0.25
    v, gradient = (y - centre) / scale, gradient * scale
    coupling, (n, d) = Coupling.none(y.shape[1]), y.shape
    if independent:
        some = np.linspace(
            0, n - 1, min(n, max(TRIAL_NUMBERS // d, FEWEST_TRIAL_POINTS))
        )
        rows = some.astype(int)
        hubs = _best_hubs(
            v[rows], gradient[rows], chain[rows] % HELD_OUT == 0, independent
        )
        if len(hubs):
            coupling = fit_coupling(v, gradient, hubs, independent)
    return Transport(
        centre, scale, coupling, Metric.fitted(*coupling.pull_back(v, gradient))
    )


def _likely_hubs(v: Array, gradient: Array, linear: Metric) -> list[int]:
    """All the columns, likeliest first: as a spread and as a mean, in turn.

    A spread sets the size of the others' gradients. A mean's own is far from linear.
    """
    logs = np.log(np.abs(gradient - np.median(gradient, axis=0)) + NEAR_NORMAL)
    effects = v.T.astype(np.float32) @ (logs - logs.mean(axis=0)).astype(np.float32)
    misses = gradient - linear.normal_gradient(v)
    sizes = np.median(np.abs(misses - np.median(misses, axis=0)), axis=0)
    ranked = np.argsort([-np.linalg.norm(effects, axis=1), -sizes])
    return list(dict.fromkeys(ranked.T.ravel().tolist()))


def _best_hubs(v: Array, gradient: Array, is_held: Array, independent: float) -> Array:
    """By forward selection."""
    linear = Metric.fitted(v, gradient)

    def trial(hubs: Array) -> tuple[float, Coupling]:
        """With the divergence that the best scale for each coordinate would leave."""
        coupling = fit_coupling(v[~is_held], gradient[~is_held], hubs, independent)
        u, pulled = coupling.pull_back(v[is_held], gradient[is_held])
        products = np.mean((u - u.mean(axis=0)) * pulled, axis=0)
        return 2 * float(
            np.mean(u.std(axis=0) * pulled.std(axis=0) + products)
        ), coupling

    none = np.zeros(0, int)
    (least, best), idle = trial(none), 0
    candidates = _likely_hubs(v, gradient, linear)[:-1]
    while idle < min(MOST_IDLE_HUBS, len(candidates)) and len(best.hubs) < MOST_HUBS:
        divergence, coupling = trial(np.r_[best.hubs, candidates[idle]])
        if divergence < LEAST_GAIN * least and least > NEAR_NORMAL:
            # The idle ones are tried again: a mean may help only with its spread.
            del candidates[idle]
            least, best, idle = divergence, coupling, 0
        else:
            idle += 1
    # What those hubs gained, a full metric might have gained as well.
    uncoupled = best.pull_back(v, gradient)
    is_better = Metric.fitted(*uncoupled).divergence(*uncoupled) < linear.divergence(
        v, gradient
    )
    return best.hubs if is_better else none

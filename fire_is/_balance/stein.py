"""Features whose mean under the target is exactly zero, by Stein's identity.

For a function f of one coordinate and a fixed direction a, that is so of
a · ∇f + f a · ∇ log q. Were q normal, and a the coordinate's covariance with the rest,
these would be the coordinate itself, its square, and the indicators of its tails.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfcx, ndtr

from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints
from fire_is._adapt.hamiltonian.transport import Transport
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import weighted_quantiles

TAILS = np.array([0.05, 0.95])  # the quantiles that are made sharpest; others gain less
KINDS = 2 + len(TAILS)  # of feature, for each coordinate
NUMBERS_AT_ONCE = 2**17  # so that they stay in the processor's cache


def stein_features(history: RecycledDraws, transport: Transport, kinds: int) -> Array:
    """(n, kinds, d) in single precision. The likeliest to help come first."""
    y, weights = history.points.y, history.weights
    mean = weights @ y
    edges = weighted_quantiles(y, weights, TAILS)
    # A width that heavy tails do not inflate.
    width = np.ptp(edges, axis=0) / 3.29 + TINY
    directions = _Directions.of(transport, history.points[:: len(y) // 512 + 1])
    features = np.empty((len(y), kinds, y.shape[1]), np.float32)
    for rows in row_blocks(len(y), max(NUMBERS_AT_ONCE // y.shape[1], 128)):
        of_base, rates, pushes = directions.at(history.points[rows])
        rates = rates * (transport.scale / width).astype(np.float32)
        t = ((y[rows] - mean) / width).astype(np.float32)
        features[rows, 0] = of_base
        if kinds > 1:
            features[rows, 1] = rates + t * pushes
        for kind, edge in enumerate(((edges - mean) / width)[: max(kinds - 2, 0)], 2):
            f, slope = _tail_solution(t, edge)
            features[rows, kind] = slope * rates + f * pushes
    return features


def _tail_solution(t: Array, edge: Array) -> tuple[Array, Array]:
    """f and its slope, where slope − t f is the centred indicator of t ≤ edge."""
    is_below, share = t <= edge, ndtr(edge).astype(np.float32)
    centred = is_below - share
    mills = erfcx(np.where(is_below, -t, t) * np.float32(0.5**0.5))
    f = np.float32((np.pi / 2) ** 0.5) * mills * np.abs(centred)
    return f, t * f + centred


@dataclass(frozen=True, eq=False)
class _Directions:
    """For each coordinate j of v, its typical covariance with u.

    v_j depends on u_j and on the k hubs. So the direction is the metric's covariance
    times the typical gradient of v_j, which has `own` at j and `by_hub` at the hubs.
    """

    transport: Transport
    own: Array  # (d,)
    by_hub: Array  # (k, d)
    along_own: Array  # (d,) each direction's component j
    along_hubs: Array  # (k, d) and its components at the hubs

    @classmethod
    def of(cls, transport: Transport, some: EvaluatedPoints) -> "_Directions":
        coupling, metric = transport.coupling, transport.metric
        v = (some.y - transport.centre) / transport.scale
        own = np.exp(coupling.shape_at(v)[1].mean(axis=0))
        by_hub = (
            coupling.term_slopes(v[:, coupling.hyperparameters]).mean(axis=0)
            @ coupling.locations
        )
        with_hubs = metric.covariance_times(
            1.0 * (coupling.hyperparameters[:, None] == np.arange(len(own)))
        )
        along_own = own * metric.variances + np.sum(by_hub * with_hubs, axis=0)
        along_hubs = own * with_hubs + with_hubs[:, coupling.hyperparameters] @ by_hub
        return cls(transport, own, by_hub, along_own, along_hubs)

    def at(self, points: EvaluatedPoints) -> tuple[Array, Array, Array]:
        """(n, d) each: the gradient in z; the slopes of v and of log q along them."""
        coupling, metric = self.transport.coupling, self.transport.metric
        u, gradient = self.transport.uncoupled(points.y, points.gradient)
        u = u.astype(np.float32)
        of_base = metric.pull_back(gradient)
        natural = metric.covariance_times(gradient)
        pushes = self.own * natural + natural[:, coupling.hyperparameters] @ self.by_hub
        widths = np.exp(coupling.shape_at(u)[1])
        rates = widths * self.along_own.astype(np.float32)
        for hub, slopes in enumerate(
            coupling.term_slopes(u[:, coupling.hyperparameters]).swapaxes(0, 1)
        ):
            places, log_scales = (
                slopes @ (own * self.along_hubs[hub]).astype(np.float32)
                for own in (coupling.locations, coupling.log_scales)
            )
            rates += places + widths * u * log_scales
        return of_base, rates, pushes.astype(np.float32)

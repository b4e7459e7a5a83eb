"""Features whose mean under the target is exactly zero, by Stein's identity.

For a function f of one coordinate and a fixed direction a, the identity says that a ·
∇f + f a · ∇ log q has mean zero. If q were normal, and a were the coordinate's
covariance with the rest, these features would be the coordinate itself, its square, and
the indicators of its tails.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy.special import erfcx, ndtr

from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints
from fire_is._adapt.hamiltonian.transport.layers import inverse_through
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import weighted_quantiles

TAILS = np.array([0.05, 0.95])  # These quantiles are made sharpest. Others gain less.
KINDS = 2 + len(TAILS)  # Each coordinate has so many features.
NUMBERS_AT_ONCE = 2**17  # So many stay in the processor's cache.
ROUGH_POINTS = 500  # So many show where the tails begin.
# With s = 1 / (1 + a / 2), erfcx(a) / s is this polynomial in 2 s − 1, to single
# precision. It takes a fifth of the time that erfcx does.
ERFCX_POWERS = (
    Chebyshev.interpolate(lambda x: erfcx(4 / (x + 1) - 2) * 2 / (x + 1), 11)
    .convert(kind=Polynomial)
    .coef.astype(np.float32)
)


def stein_features(history: RecycledDraws, transport: Transport, kinds: int) -> Array:
    """Return the (n, kinds, d) features of each coordinate, in single precision.

    In order, they sharpen its mean, its variance and the quantiles in `TAILS`.
    """
    y, weights = history.points.y, history.weights
    mean = weights @ y
    quantiles = np.transpose([_tail_quantiles(one, weights) for one in y.T])
    # This is the standard deviation of a normal, and heavy tails do not inflate it.
    width = np.ptp(quantiles, axis=0) / 3.29 + TINY
    directions = _Directions.of(transport, history.points[:: len(y) // 512 + 1])
    features = np.empty((len(y), kinds, y.shape[1]), np.float32)
    for rows in row_blocks(len(y), max(NUMBERS_AT_ONCE // y.shape[1], 128)):
        base_gradient, v_slopes, log_q_slopes = directions.at(history.points[rows])
        v_slopes = v_slopes * (transport.scale / width).astype(np.float32)
        t = ((y[rows] - mean) / width).astype(np.float32)
        features[rows, 0] = base_gradient
        if kinds > 1:
            features[rows, 1] = v_slopes + t * log_q_slopes
        tails = ((quantiles - mean) / width)[: max(kinds - 2, 0)]
        for kind, (f, slope) in enumerate(_tail_solutions(t, tails), 2):
            features[rows, kind] = slope * v_slopes + f * log_q_slopes
    return features


def _tail_quantiles(column: Array, weights: Array) -> Array:
    """Return a column's weighted quantiles at `TAILS`, sorting only its two ends."""
    column = np.ascontiguousarray(column)
    rough = np.sort(column[:: len(column) // ROUGH_POINTS + 1])
    rank = int(2 * TAILS[0] * len(rough))
    low, high = rough[rank], rough[-1 - rank]
    ends = np.flatnonzero((column < low) | (column > high))
    # One point stands for all that lie between the ends.
    lumped = np.append(weights[ends], weights.sum() - weights[ends].sum())
    found = weighted_quantiles(np.append(column[ends], low), lumped, TAILS)
    return weighted_quantiles(column, weights, TAILS) if low in found else found


def _tail_solutions(t: Array, quantiles: Array) -> Iterator[tuple[Array, Array]]:
    """Solve Stein's equation for the indicator of t ≤ each quantile, under a normal.

    Yield f and its slope, such that slope − t f is that indicator less its mean.
    """
    if not len(quantiles):
        return
    outward = _erfcx(np.abs(t) * np.float32(0.5**0.5))
    inward = 2 * np.exp(t**2 / 2) - outward  # This is erfcx of the negative.
    for quantile in quantiles.astype(np.float32):
        is_below = t <= quantile
        centred = is_below - ndtr(quantile)
        mills = np.where(is_below == (t < 0), outward, inward)
        f = np.float32((np.pi / 2) ** 0.5) * mills * np.abs(centred)
        yield f, t * f + centred


def _erfcx(a: Array) -> Array:
    """Return the scaled complementary error function of a ≥ 0, in single precision."""
    s = 2 / (2 + a)
    x, total = 2 * s - 1, np.zeros_like(s)
    for coefficient in ERFCX_POWERS[::-1]:
        total *= x
        total += coefficient
    return total * s


@dataclass(frozen=True, eq=False)
class _Directions:
    """For each coordinate j, the direction a along which the identity is taken.

    The transport maps w to the standardised parameters v, and v_j depends on w_j and on
    k hyperparameters. The direction is the typical covariance of v_j with w. That is
    the metric's covariance matrix times the mean gradient of v_j.

    Attributes
    ----------
    own, cross_slopes
        The mean slopes of each v_j: (d,) in w_j, and (k, d) in the hyperparameters.
    own_components, hyper_components
        The same components of each direction, (d,) and (k, d).
    """

    transport: Transport
    own: Array
    cross_slopes: Array
    own_components: Array
    hyper_components: Array

    @classmethod
    def of(cls, transport: Transport, some: EvaluatedPoints) -> "_Directions":
        """Find the directions, with the gradients of v averaged over `some` points."""
        coupling, metric = transport.coupling, transport.metric
        v = (some.y - transport.centre) / transport.scale
        own = np.exp(coupling.shape_at(v)[1].mean(axis=0))
        cross_slopes = (
            coupling.term_slopes(v[:, coupling.hyperparameters]).mean(axis=0)
            @ coupling.locations
        )
        hyper_covariance = metric.covariance_times(
            1.0 * (coupling.hyperparameters[:, None] == np.arange(len(own)))
        )
        own_components = own * metric.variances + np.sum(
            cross_slopes * hyper_covariance, axis=0
        )
        hyper_components = (
            own * hyper_covariance
            + hyper_covariance[:, coupling.hyperparameters] @ cross_slopes
        )
        return cls(transport, own, cross_slopes, own_components, hyper_components)

    def at(self, points: EvaluatedPoints) -> tuple[Array, Array, Array]:
        """Return three (n, d) derivatives at the points.

        They are the gradient of log q in the base space, the slope of each v_j along
        its direction, and the slope of log q along each direction.
        """
        coupling, metric = self.transport.coupling, self.transport.metric
        skew = self.transport.skew
        w, gradient = self.transport.uncoupled(points.y, points.gradient)
        u = skew.forward(w).points
        u_slopes = np.ones(u.shape, np.float32)
        u_slopes[:, skew.columns] = skew.slopes(u)
        u = u.astype(np.float32)
        base_gradient = inverse_through([*self.transport.rotated, metric], w).pull_back(
            gradient
        )
        natural = metric.covariance_times(gradient)
        log_q_slopes = (
            self.own * natural
            + natural[:, coupling.hyperparameters] @ self.cross_slopes
        )
        widths = np.exp(coupling.shape_at(u)[1])
        v_slopes = widths * u_slopes * self.own_components.astype(np.float32)
        for index, slopes in enumerate(
            coupling.term_slopes(u[:, coupling.hyperparameters]).swapaxes(0, 1)
        ):
            slopes = slopes * u_slopes[:, coupling.hyperparameters[[index]]]
            locations, log_scales = (
                slopes @ (terms * self.hyper_components[index]).astype(np.float32)
                for terms in (coupling.locations, coupling.log_scales)
            )
            v_slopes += locations + widths * u * log_scales
        return base_gradient, v_slopes, log_q_slopes.astype(np.float32)

"""Fitting a transport map: which hyperparameters and which layers it gets."""

from contextlib import suppress

import numpy as np

from fire_is._adapt.hamiltonian.transport.centring import fit_centring
from fire_is._adapt.hamiltonian.transport.coupling import (
    Coupling,
    fit_coupling,
    log_sizes_of,
)
from fire_is._adapt.hamiltonian.transport.layers import (
    pulled_back,
)
from fire_is._adapt.hamiltonian.transport.metric import Metric
from fire_is._adapt.hamiltonian.transport.rotated_couplings import (
    fit_rotated_couplings,
    suits_dense_fits,
)
from fire_is._adapt.hamiltonian.transport.skew import Skew
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._numerics.arrays import TINY, Array

MOST_HYPERPARAMETERS = 6  # three spreads and their means; a fit costs the fourth power
MOST_IDLE_HYPERPARAMETERS = 3  # After so many in vain, less likely ones are not tried.
# A trial takes as many points as hold so many numbers, within this range.
TRIAL_NUMBERS, TRIAL_POINTS = 300_000, (600, 2000)
MOST_CANDIDATES = 8  # for a rotated coupling; true ones seldom rank lower
HELD_OUT = 4  # one chain in so many judges the hyperparameters
LEAST_GAIN = 0.9  # the share of the divergence that a hyperparameter may leave
POOR_FIT = 0.08  # Over this Fisher divergence, a second kind of coupling is tried.
NEAR_NORMAL = 1e-4  # a Fisher divergence that is good enough: gradients are right to 1%


def fit_transport(
    y: Array, gradient: Array, chain: Array, independent: float
) -> Transport:
    """Fit a map to (n, d) points, their gradients, and the (n,) `chain` of each.

    The points are worth so many `independent` ones. With 0, the map is only linear.
    """
    centre, scale = y.mean(axis=0), y.std(axis=0) + TINY**0.25
    v, gradient = (y - centre) / scale, gradient * scale
    (n, d), is_held = y.shape, chain % HELD_OUT == 0
    if not independent:
        return Transport(centre, scale, Coupling.none(d), Metric.fitted(v, gradient))
    count = min(n, int(np.clip(TRIAL_NUMBERS // d, *TRIAL_POINTS)))
    rows = np.linspace(0, n - 1, count).astype(int)
    some = v[rows], gradient[rows]
    linear = Metric.fitted(*some)
    ranked = _likely_hyperparameters(*some, linear)[:-1]
    chosen = _best_hyperparameters(*some, linear, ranked, is_held[rows], independent)
    coupling = Coupling.none(d)
    if len(chosen):
        coupling = fit_coupling(v, gradient, chosen, independent)
    candidates = list(dict.fromkeys([*chosen, *ranked]))[:MOST_CANDIDATES]

    def completed(coupling: Coupling) -> tuple[float, Transport]:
        """Fit the other layers, and return the map after its held-out divergence."""
        skew, metric = _skew_and_metric(*pulled_back([coupling], v, gradient))
        rotated = fit_rotated_couplings(
            *pulled_back([metric, skew, coupling], *some),
            some[0][:, candidates],
            is_held[rows],
            independent,
        )
        whole = Transport(centre, scale, coupling, metric, skew, rotated)
        held = rows[is_held[rows]]
        return whole.fisher_divergence(y[held], gradient[held] / scale), whole

    least, best = completed(coupling)
    if least > POOR_FIT and suits_dense_fits(some[0]):
        with suppress(np.linalg.LinAlgError):  # Stuck chains leave a singular matrix.
            centring = fit_centring(
                some[0],
                -centre / scale,
                ranked[:MOST_CANDIDATES],
                min(independent, count),
            )
            if len(centring.hyperparameters):
                divergence, other = completed(centring)
                return other if divergence < least else best
    return best


def _skew_and_metric(u: Array, gradient: Array) -> tuple[Skew, Metric]:
    """Fit both to (n, d) points, and keep the skew only if it lowers the divergence."""
    metric, skew = Metric.fitted(u, gradient), Skew.fitted(u, gradient)
    if len(skew.columns):
        # A map of single coordinates may bend a narrow ridge that was straight.
        unskewed = pulled_back([skew], u, gradient)
        other = Metric.fitted(*unskewed)
        if other.fisher_divergence(*unskewed) < metric.fisher_divergence(u, gradient):
            return skew, other
    return Skew.none(), metric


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
    v: Array,
    gradient: Array,
    linear: Metric,
    ranked: list[int],
    is_held: Array,
    independent: float,
) -> Array:
    """Choose among the `ranked` columns by forward selection, on held-out points."""
    fit_v, fit_gradient = (own[~is_held].astype(np.float32) for own in (v, gradient))
    log_sizes = log_sizes_of(fit_gradient)

    def trial(hyperparameters: Array) -> tuple[float, Coupling]:
        """Fit a coupling, and return it after its Fisher divergence when rescaled."""
        coupling = fit_coupling(
            fit_v, fit_gradient, hyperparameters, independent, log_sizes
        )
        u, pulled = pulled_back([coupling], v[is_held], gradient[is_held])
        products = np.mean((u - u.mean(axis=0)) * pulled, axis=0)
        return 2 * float(
            np.mean(u.std(axis=0) * pulled.std(axis=0) + products)
        ), coupling

    none = np.zeros(0, int)
    (least, best), idle = trial(none), 0
    candidates = list(ranked)
    while (
        least > NEAR_NORMAL
        and idle < min(MOST_IDLE_HYPERPARAMETERS, len(candidates))
        and len(best.hyperparameters) < MOST_HYPERPARAMETERS
    ):
        divergence, coupling = trial(np.r_[best.hyperparameters, candidates[idle]])
        if divergence < LEAST_GAIN * least:
            # The idle ones are tried again: a mean may help only with its spread.
            del candidates[idle]
            least, best, idle = divergence, coupling, 0
        else:
            idle += 1
    if not len(best.hyperparameters):
        return none
    # What those hyperparameters gained, a full metric might have gained as well.
    uncoupled = pulled_back([best], v, gradient)
    is_better = Metric.fitted(*uncoupled).fisher_divergence(
        *uncoupled
    ) < linear.fisher_divergence(v, gradient)
    return best.hyperparameters if is_better else none

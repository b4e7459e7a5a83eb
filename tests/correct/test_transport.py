"""The transport's derivatives, and Stein's features, against their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import approx_fprime
from smooth_targets import funnel

from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints
from fire_is._adapt.hamiltonian.transport.coupling import Coupling
from fire_is._adapt.hamiltonian.transport.map_selection import fit_transport
from fire_is._adapt.hamiltonian.transport.metric import Metric
from fire_is._adapt.hamiltonian.transport.rotated_couplings import Affine
from fire_is._adapt.hamiltonian.transport.skew import Skew
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._balance.many_features import jackknife, tilted
from fire_is._balance.stein import KINDS, TAILS, _tail_quantiles, stein_features
from fire_is._sampler.state_records import decoded, encoded

D = 5


def random_transport(rng):
    coefficients = rng.normal(0, 0.15, (2, 9, D)) * (np.arange(D) % 3 > 0)
    coupling = Coupling(np.array([3, 0]), np.array([1.0, -1.0]), *coefficients)
    axes = np.linalg.qr(rng.normal(size=(D, 2)))[0]
    scales = np.exp(rng.normal(0, 0.3, (2, D)))
    metric = Metric(rng.normal(0, 0.3, D), scales[0], axes, np.array([0.5, 2.0]))
    skew = Skew(np.array([0, 2]), *rng.uniform(0.5, 1, (2, 2)), np.array([0.6, -0.4]))
    inner, outer = (
        Affine(rng.normal(0, 0.2, D), np.eye(D) + rng.normal(0, 0.15, (D, D)))
        for _ in range(2)
    )
    rotated = inner, coupling, outer
    return Transport(rng.normal(size=D), scales[1], coupling, metric, skew, rotated)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(0, 10**6))
def test_the_jacobian_and_the_gradient_are_those_of_the_map(seed):
    rng = np.random.default_rng(seed)
    transport, z = random_transport(rng), rng.normal(size=D)
    there = transport.forward(z[None])
    back = transport.inverse(there.points)

    def log_density(z):
        y, log_jacobian, _ = transport.forward(z[None])
        return np.sin(y).sum() + log_jacobian[0]

    jacobian = approx_fprime(z, lambda z: transport.forward(z[None]).points[0], 1e-7)
    assert back.points[0] == pytest.approx(z)
    for mapped in there, back:
        assert mapped.log_jacobian[0] == pytest.approx(
            np.linalg.slogdet(jacobian)[1], abs=1e-4
        )
        assert mapped.pull_back(np.cos(there.points))[0] == pytest.approx(
            approx_fprime(z, log_density, 1e-7), abs=1e-3, rel=1e-3
        )


def test_the_metric_of_a_normal_is_exact_wherever_the_points_lie():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(D, D)) + 2 * np.eye(D)
    x = 7 + rng.exponential(size=(40, D))
    metric = Metric.fitted(x, -x @ np.linalg.inv(root @ root.T))
    assert metric.covariance_times(np.eye(D)) == pytest.approx(root @ root.T, abs=0.1)


def test_a_funnel_is_straightened():
    z = np.random.default_rng(0).normal(size=(1500, 12))
    x = np.column_stack([z[:, 0], z[:, 1:] * np.exp(z[:, :1])])
    gradient = funnel(12).gradient(x)
    transport = fit_transport(x, gradient, np.arange(1500), 1500)
    assert list(transport.coupling.hyperparameters) == [0]
    assert transport.fisher_divergence(x, gradient) < 0.01


@pytest.mark.parametrize("slope", [0.0, 0.5])
def test_a_funnel_along_combinations_of_the_parameters_is_straightened(slope):
    """Three directions widen with the first parameter, and eight do not."""
    rng = np.random.default_rng(0)
    z, turn = rng.normal(size=(3000, 12)), np.linalg.qr(rng.normal(size=(11, 11)))[0]
    slopes = slope * (np.arange(11) < 3)
    widths = np.exp(slopes * z[:, :1])
    x = np.column_stack([z[:, 0], (z[:, 1:] * widths) @ turn])
    of_first = (z[:, 1:] ** 2 - 1) @ slopes - z[:, 0]
    gradient = np.column_stack([of_first, -(z[:, 1:] / widths) @ turn])
    transport = fit_transport(x[:1500], gradient[:1500], np.arange(1500), 1500)
    unrotated = replace(transport, rotated=())
    assert transport.fisher_divergence(x[1500:], gradient[1500:]) < 0.03
    assert (unrotated.fisher_divergence(x, gradient) > 0.1) == (slope > 0)
    assert bool(transport.rotated) == (slope > 0)


def test_effects_whose_sum_the_data_fix_are_centred():
    """The data fix a level plus a spread times the sum of some effects z."""
    rng, d = np.random.default_rng(0), 8
    log_spread, z = rng.normal(0, 0.5, (3000, 1)), rng.normal(size=(3000, d))
    spread, miss = np.exp(log_spread), rng.normal(0, 0.05, (3000, 1))
    level = miss - spread * z.sum(axis=1, keepdims=True)
    x, pull = np.hstack([log_spread, level, z]), -miss / 0.05**2
    gradient = np.hstack(
        [pull * (miss - level) - 4 * log_spread, pull, pull * spread - z]
    )
    linear, whole = (
        fit_transport(x[:1500], gradient[:1500], np.arange(1500), independent)
        for independent in (0, 1500)
    )
    assert list(whole.coupling.hyperparameters) == [0]
    assert whole.fisher_divergence(x[1500:], gradient[1500:]) < 0.1
    assert linear.fisher_divergence(x[1500:], gradient[1500:]) > 1


def test_only_the_log_of_a_spread_is_unskewed():
    x = np.random.default_rng(0).normal(size=(3000, 4))
    x[:, 2] = np.log(np.abs(x[:, 2]))
    gradient = np.where(np.arange(4) == 2, 1 - np.exp(2 * x), -x)
    linear, whole = (fit_transport(x, gradient, np.arange(3000), n) for n in (0, 3000))
    before, after = (own.fisher_divergence(x, gradient) for own in (linear, whole))
    assert list(whole.skew.columns) == [2]
    assert after < before / 3


@settings(max_examples=30, derandomize=True, deadline=None)
@given(st.integers(1, 3000), st.sampled_from([0, 5]), st.sampled_from([0, 3]))
def test_the_tails_quantiles_are_numpys(n, decimals, tilt):
    x = np.random.default_rng(n).normal(size=n).round(decimals)
    weights = np.exp(tilt * x + np.sin(np.arange(n)))
    expected = np.quantile(x, TAILS, weights=weights, method="inverted_cdf")
    assert list(_tail_quantiles(x, weights)) == list(expected)


@pytest.mark.parametrize(("width", "holds"), [(1.0, True), (1.1, False)])
def test_steins_features_average_zero_under_the_target_alone(width, holds):
    rng, n = np.random.default_rng(0), 40_000
    y = width * rng.logistic(0, 0.5, (n, D))
    points = EvaluatedPoints(y, np.zeros(n), -2 * np.tanh(y), np.zeros((n, 0)))
    history = RecycledDraws(points, np.full(n, 1 / n), np.zeros(n, int), np.zeros(n))
    features = stein_features(history, random_transport(rng), KINDS)
    scores = features.mean(axis=0) / features.std(axis=0) * np.sqrt(n)
    assert (np.abs(scores).max() < 4) == holds


def test_the_jackknife_is_that_of_balancing_without_each_chain():
    rng, n = np.random.default_rng(0), 4000
    features = rng.normal(size=(n, 30)).astype(np.float32)
    h, chain = np.sin(features[:, 0]) + features[:, 1] ** 2, np.arange(n) % 16
    weights = tilted(features, np.full(n, 1 / n), 1e-4)
    direct = [
        tilted(features[kept], np.full(kept.sum(), 1 / kept.sum()), 1e-4) @ h[kept]
        for kept in chain != np.arange(16)[:, None]
    ]
    changes = jackknife(features, weights, chain, 1e-4)[0] @ h
    assert changes * 16 / 15 == pytest.approx(
        direct - weights @ h, abs=0.15 * changes.std()
    )


def test_a_checkpoint_keeps_every_layer():
    rng = np.random.default_rng(0)
    transport, z = random_transport(rng), rng.normal(size=(3, D))
    again = decoded(encoded({"map": transport}))["map"]
    assert np.array_equal(again.forward(z).points, transport.forward(z).points)

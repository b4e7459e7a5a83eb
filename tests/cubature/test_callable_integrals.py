"""`integrate` of a callable, against closed forms."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import fire_is
from fire_is import UnreliableResultWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

UNIT, OPEN, POSITIVE = [(0, 1)], [(None, None)], [(0, None)]
DRAWS = np.random.default_rng(0).normal(size=(2000, 2))


def integral(h, bounds=None, **options):
    return fire_is.integrate(
        h, bounds=bounds, **{"vectorize": True, "rng": 0} | options
    )


def assert_close(found, exact, rtol=1e-3):
    assert np.all(np.abs(found.value - exact) <= 4 * found.stderr)
    assert np.all(found.stderr <= 1.01 * rtol * np.abs(exact))


def normal(x):
    return 3 - 0.5 * np.sum(x**2, axis=-1)


class Counted:
    def __init__(self, function):
        self.function, self.points = function, 0

    def __call__(self, x):
        self.points += len(x)
        return self.function(x)


def kinked(x):
    return np.exp(-6 * np.abs(x - 0.4).sum(axis=-1))


KINKED = -(np.expm1(-2.4) + np.expm1(-3.6)) / 6  # This is its integral along one axis.


def diagonal_kink(x):
    return np.abs(x[:, 0] - x[:, 1])


@pytest.mark.parametrize(
    ("h", "bounds", "exact"),
    [
        (lambda x: np.cos(4 * x.sum(axis=1) - 6), UNIT * 3, (np.sin(2) / 2) ** 3),
        (kinked, UNIT * 12, KINKED**12),
        (lambda x: x.sum(axis=1) < 1, UNIT * 2, 0.5),
        (lambda x: np.log(x[:, 0]), UNIT, -1),
        (lambda x: x[:, 0] ** -0.95, UNIT, 20),
        (lambda x: (1 - x[:, 0]) ** -0.9, UNIT, 10),
        (lambda x: (1 + x[:, 0]) ** -1.2, POSITIVE, 5),
        (lambda x: np.exp(x[:, 0]), [(None, 1)], np.e),
        (lambda x: stats.norm.pdf(x[:, 0], 300, 2), OPEN, 1),
        # It is inf / inf far out.
        (lambda x: x**4 * np.exp(x) / np.expm1(x) ** 2, POSITIVE, 4 * np.pi**4 / 15),
        (lambda x: 1e-200 * x.sum(axis=1), UNIT * 250, 1.25e-198),
    ],
)
def test_the_usual_aim_is_met(h, bounds, exact):
    assert_close(integral(h, bounds), exact)


def test_every_narrow_peak_is_found_whatever_its_sign():
    centres = np.random.default_rng(1).uniform(0.15, 0.85, (6, 4))
    heights = np.array([1, 2, -1, 0.5, -0.7, 1.2])

    def peaks(x):
        return stats.norm.pdf(x[:, None], centres, 0.015).prod(axis=2) @ heights

    assert_close(integral(peaks, UNIT * 4), heights.sum())


@pytest.mark.parametrize("d", [2, 30])
def test_even_points_serve_an_additive_integrand(d):
    def h(x):
        return np.abs(x - 0.3).sum(axis=1)

    found = integral(h, UNIT * d, max_evaluations=4096)
    assert abs(found.value / (0.29 * d) - 1) < 1e-5  # Random points give 1e-3 or more.


def test_even_points_serve_an_additive_integrand_that_is_far_from_flat():
    found = integral(lambda x: (x**30).sum(axis=1), UNIT * 4, max_evaluations=8192)
    assert abs(found.value * 31 / 4 - 1) < 5e-5  # Flows give about 1e-3.


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    st.lists(st.integers(0, 2), min_size=1, max_size=3),
    st.floats(0, 5),
    st.floats(0.1, 10),
)
def test_a_polynomial_is_exact_on_any_box(powers, low, width):
    powers, high = np.array(powers), low + width
    exact = np.prod((high ** (powers + 1) - low ** (powers + 1)) / (powers + 1))
    found = integral(
        lambda x: np.prod(x**powers, axis=1), [(low, high)] * len(powers), rtol=1e-10
    )
    assert found.value == pytest.approx(exact, rel=1e-9)


def test_an_array_of_integrands_keeps_its_shape():
    found = integral(lambda x: x[:, :, None] * x[:, None, :], [(-1, 1), (0, 1)])
    assert np.all(np.abs(found.value - np.eye(2) * 2 / 3) <= 4 * found.stderr)
    assert set(found.error_parts) == {"sampling", "granularity", "unreached"}


def test_an_average_over_a_region_never_leaves_it():
    def h(x):
        assert ((x**2).sum(axis=1) < 1).all()
        return (x**2).sum(axis=1)

    disc = {"region": lambda x: (x**2).sum(axis=-1) < 1, "average": True, "rtol": 3e-3}
    assert_close(integral(h, [(-1, 1)] * 2, **disc), 0.5, 3e-3)


def test_it_is_called_as_a_target_is():
    found = fire_is.integrate(
        lambda p, scale, *, power: scale * p["t"] ** power * math.exp(p["u"]),
        bounds={"t": (0, 2), "u": (0, 1)},
        args=(3,),
        kwargs={"power": 2},
        by_name=True,
        rtol=0.01,
        rng=0,
    )
    assert_close(found, 8 * (np.e - 1))


def test_a_start_shows_a_peak_that_no_point_would_meet():
    def h(x):
        return stats.norm.pdf(x[:, 0], 1e6, 0.5)

    with pytest.warns(UnreliableResultWarning, match="pass a start"):
        assert integral(h, OPEN, max_evaluations=2000).value == 0
    assert_close(integral(h, OPEN, start=[1e6 + 1]), 1)


def test_against_a_target_with_draws_and_without():
    def h(x):
        return np.exp(4 * x[:, 0]) * np.cos(x[:, 1])

    mean = np.exp(8 - 0.5)
    found = integral(h, points=DRAWS, log_target=normal, rtol=3e-3)
    assert_close(found, mean * 2 * np.pi * np.exp(3), 3e-3)
    found = integral(h, log_target=normal, start=[1, 1], average=True, rtol=3e-3)
    assert_close(found, mean, 3e-3)


def test_arguments_go_to_the_function_that_takes_them():
    found = integral(
        lambda x: x[:, 0],
        points=DRAWS,
        log_target=lambda x, centre: normal(x - centre),
        args=(2.0,),
        average=True,
    )
    assert_close(found, 2)


def test_a_factor_on_the_draws_counts_the_error_of_their_fit():
    tilt = {"points": DRAWS, "log_factor": lambda x: x[:, 0] / 2, "average": True}
    found = integral(lambda x: x[:, 0], **tilt)
    assert_close(found, 0.5, 0.2)
    assert found.error_parts["fit"] > 10 * found.error_parts["sampling"]


def test_a_finer_tolerance_costs_more():
    costs = []
    for tolerance in ({"rtol": 1e-2}, {"atol": 3e-5}):
        found = integral(h := Counted(diagonal_kink), UNIT * 2, **tolerance)
        assert_close(found, 1 / 3, tolerance.get("rtol", 9e-5))
        costs.append(h.points)
    assert costs[0] <= 1024 < costs[1]


@pytest.mark.parametrize("budget", [300, 3000])
def test_a_budget_is_spent_and_never_exceeded(budget):
    found = integral(h := Counted(kinked), UNIT * 2, max_evaluations=budget)
    assert 0.85 * budget < h.points <= budget
    assert_close(found, KINKED**2, 0.05)


def test_a_tolerance_beyond_the_budget_is_flagged():
    with pytest.warns(UnreliableResultWarning, match="rtol.*max_evaluations"):
        found = integral(diagonal_kink, UNIT * 2, rtol=1e-9, max_evaluations=1024)
    assert_close(found, 1 / 3, 0.01)


def test_an_integral_that_cancels_stops():
    h = Counted(lambda x: diagonal_kink(x) - 1 / 3)
    found = integral(h, UNIT * 2)
    assert abs(found.value) < 4 * found.stderr < 1e-3
    assert h.points < 100_000
    with pytest.warns(UnreliableResultWarning, match="cancels.*atol"):
        integral(h, UNIT * 2, rtol=0.01)
    assert integral(h, UNIT * 2, rtol=0.01, atol=1e-3).reliable


@pytest.mark.parametrize(
    ("h", "bounds"),
    [
        (lambda x: 1 / x[:, 0], UNIT),
        (lambda x: 1 + 1e-3 / (1 - x[:, 0]), UNIT),
        (lambda x: 1 / (1 + x[:, 0]), POSITIVE),
        pytest.param(
            lambda x: 1 / (x**2).sum(axis=1), UNIT * 2, marks=pytest.mark.slow
        ),
    ],
)
def test_a_divergent_integral_is_flagged(h, bounds):
    with pytest.warns(UnreliableResultWarning, match="diverge"):
        assert not integral(h, bounds).reliable


@pytest.mark.parametrize(
    ("h", "options", "words"),
    [
        (lambda x: np.sqrt(x[:, 0] - 0.5), {}, "is NaN at"),
        (lambda x: np.where(x[:, 0] > 0.5, np.inf, 1), {}, "is infinite at"),
        (lambda x: x[0], {}, "vectorize=False if it takes one point"),
        (lambda x: x[:, 0], {"vectorize": False}, "vectorize=True if it takes many"),
        (lambda x: np.ones(1 + (x[0] > 0.5)), {"vectorize": False}, "same shape"),
        (lambda x: 1j * x[:, 0], {}, "real and imaginary"),
        (kinked, {"bounds": [(1, 0), (0, 1)]}, "low must be below high"),
        (kinked, {"bounds": None}, "Pass bounds"),
        (kinked, {"bounds": OPEN, "average": True}, "no finite volume"),
        (kinked, {"rtol": -1}, "not negative"),
        (kinked, {"rtol": 0}, "positive atol"),
        (kinked, {"max_evaluations": 10}, "too few"),
        (kinked, {"max_evaluations": 10**8}, "max_evaluations"),
        (lambda x: np.full(len(x), 1e300), {"bounds": [(0, 1e99)]}, "fit in a float"),
    ],
)
def test_bad_values_are_refused_with_their_cause(h, options, words):
    with pytest.raises(ValueError, match=words):
        integral(h, **{"bounds": UNIT * 2} | options)


@pytest.mark.parametrize(
    ("h", "options", "words"),
    [
        (np.ones(5), {}, "must be a function"),
        (kinked, {"points": special.ndtr(DRAWS), "rtol": 0.1}, "rtol does not apply"),
        (kinked, {"points": DRAWS, "log_target": normal, "start": [0, 0]}, "start out"),
        (kinked, {"region": [True]}, "region must be a function"),
        (kinked, {"atol": "1"}, "must be a number"),
    ],
)
def test_arguments_that_do_not_go_together_are_refused(h, options, words):
    with pytest.raises(TypeError, match=words):
        integral(h, UNIT * 2, **options)


@pytest.mark.slow
def test_chains_serve_a_target_of_many_parameters():
    draws = np.random.default_rng(0).normal(size=(1000, 60))
    target = {"log_target": normal, "gradient": np.negative, "average": True}
    found = integral(lambda x: np.abs(x[:, 0]), points=draws, rtol=0.01, **target)
    assert_close(found, np.sqrt(2 / np.pi), 0.0105)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "d", "exact"),
    [
        (lambda x: (x**2).sum(axis=1) < 1, 3, np.pi / 6),
        (lambda x: np.cos((x - 0.5).sum(axis=1)), 12, (2 * np.sin(0.5)) ** 12),
        (kinked, 4, KINKED**4),
    ],
)
def test_the_error_bars_hold_and_are_not_idle(h, d, exact):
    runs = [integral(h, UNIT * d, max_evaluations=4096, rng=seed) for seed in range(25)]
    scores = np.array([abs(run.value - exact) / run.stderr for run in runs])
    assert (scores < 2.1).sum() >= 21
    assert scores.mean() > 0.1

"""`probability`, against closed forms."""

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is import UnreliableResultWarning

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
tail = stats.norm.sf


def normal(x):
    return 3 - 0.5 * np.sum(x**2, axis=-1)


def under_normal(margin, d, **options):
    draws = np.random.default_rng(0).normal(size=(2000, d))
    return fire_is.probability(margin, draws, normal, vectorize=True, rng=0, **options)


def assert_close(found, exact, rtol=0.01):
    assert abs(found.value - exact) <= 4 * found.stderr <= 4 * rtol * found.value


UNEQUAL_SCALES = np.geomspace(1e-3, 1e3, 8)


@pytest.mark.parametrize(
    ("margin", "d", "exact"),
    [
        (lambda x: x.sum(axis=1) - 12, 4, tail(6)),
        (lambda x: x[:, 0] - 20, 1, tail(20)),
        (lambda x: np.exp(3 * x[:, 0]) - np.exp(15), 2, tail(5)),
        (lambda x: x[:, 0] + 1, 2, tail(-1)),
        (lambda x: (UNEQUAL_SCALES * (x - 5)).max(axis=1), 8, 8 * tail(5)),
        (lambda x: (x[:, :2] - 3.5).min(axis=1), 3, tail(3.5) ** 2),
        (lambda x: (x - 3).reshape(-1, 3, 2).min(2).max(1), 6, 3 * tail(3) ** 2),
        (lambda x: x[:, 0] > 4.5, 2, tail(4.5)),
    ],
)
def test_the_usual_aim_is_met(margin, d, exact):
    assert_close(under_normal(margin, d), exact)


def test_any_three_of_five_conditions():
    """These are ten corners, each of which shares two conditions with others."""
    found = under_normal(lambda x: np.sort(x)[:, -3] - 2.5, 5, rtol=0.02)
    assert_close(found, stats.binom.sf(2, 5, tail(2.5)), 0.02)


@pytest.mark.slow
def test_a_corner_that_no_widened_point_hits():
    found = under_normal(lambda x: x.min(axis=1) - 1.2, 8, rtol=0.05)
    assert_close(found, tail(1.2) ** 8, 0.05)


def test_a_continuum_of_ways_to_happen():
    found = under_normal(lambda x: (x**2).sum(axis=1) - 50, 8, rtol=0.05)
    assert_close(found, stats.chi2.sf(50, 8), 0.05)


def test_a_heavy_tail_without_draws():
    cauchy = {"log_target": lambda x: -np.log1p(x[0] ** 2), "start": [0.0]}
    found = fire_is.probability(lambda x: x[0] - 1e8, rtol=0.02, rng=0, **cauchy)
    assert_close(found, 1e-8 / np.pi, 0.02)


def test_the_budget_holds_for_each_function():
    counts = {"margin": 0, "target": 0}

    def margin(x):
        counts["margin"] += len(x)
        return x[:, 0] - 5

    def log_target(x):
        counts["target"] += len(x)
        return normal(x)

    draws = np.random.default_rng(0).normal(size=(2000, 3))
    options = {"max_evaluations": 2000, "vectorize": True, "rng": 0}
    assert_close(
        fire_is.probability(margin, draws, log_target, **options), tail(5), 0.1
    )
    assert counts["margin"] <= counts["target"] <= 2000
    assert counts["target"] > 1700


def test_a_boolean_that_is_never_met_says_what_to_pass():
    with pytest.warns(UnreliableResultWarning, match="not a boolean"):
        found = under_normal(lambda x: x[:, 0] > 40, 2, max_evaluations=4000)
    assert found.value == 0 < found.stderr


def test_a_certain_event_is_not_called_exact():
    found = under_normal(lambda x: 1 + x[:, 0] ** 2, 2)
    assert found.value == pytest.approx(1)
    assert 1e-5 < found.stderr < 0.01


@pytest.mark.parametrize(
    ("margin", "words"),
    [(lambda x: x - 4, "Take the maximum"), (lambda x: np.log(x[:, 0]) - 1, "is NaN")],
)
def test_a_bad_margin_is_refused(margin, words):
    with pytest.raises(ValueError, match=words):
        under_normal(margin, 2)


def test_draws_alone_are_no_density():
    with pytest.raises(TypeError, match="Pass log_target"):
        fire_is.probability(np.sum, np.zeros((10, 2)))


@pytest.mark.slow
def test_an_edge_that_is_curved_in_the_scores():
    gamma = stats.gamma(2)
    found = fire_is.probability(
        lambda x: x.sum(axis=1) - 35,
        gamma.rvs((2000, 6), random_state=0),
        lambda x: gamma.logpdf(x).sum(axis=1),
        vectorize=True,
        rng=0,
    )
    assert_close(found, stats.gamma.sf(35, 12))


@pytest.mark.slow
@pytest.mark.parametrize("edge", [1, 4.5])
def test_beside_the_chains_of_many_parameters(edge):
    found = under_normal(lambda x: x[:, 0] - edge, 45, gradient=np.negative, rtol=0.04)
    assert_close(found, tail(edge), 0.04)

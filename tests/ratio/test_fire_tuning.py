"""`FIRE()`, the logistic method, against ratios that are known.

A warning on these fair problems is a failure. The bounds hold for other values of SEED.
"""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from known_ratios import Gaussians, error, typical
from scipy import stats

from fire_is import FIRE

pytestmark = pytest.mark.filterwarnings("error")

SEED = 0


def distance_from_one(fitted, x):
    return np.sqrt(np.mean((fitted.predict(x) - 1) ** 2))


@pytest.mark.parametrize(("d", "bound"), [(1, 0.15), (5, 0.22), (20, 0.35)])
def test_from_two_samples(d, bound):
    estimator = FIRE()

    def measure(seed):
        return Gaussians(2000, d, seed).error_from_samples(estimator)

    assert typical(measure, SEED) < bound
    assert estimator.method_ == "logistic"


@pytest.mark.parametrize(("d", "bound"), [(1, 0.2), (5, 0.25)])
def test_from_values(d, bound):
    assert Gaussians(1500, d, SEED).error_from_values(FIRE()) < bound


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_error_measure_notices_swapped_samples():
    case = Gaussians(500, 1, SEED)
    assert case.error_of(FIRE().fit(case.y, target_sample=case.x)) > 1


@pytest.mark.parametrize("d", [1, 8])
def test_finds_no_structure_between_samples_of_one_density(d):
    case = Gaussians(1000, d, SEED)
    fitted = FIRE().fit(case.x, target_sample=case.new)
    assert distance_from_one(fitted, case.x) < 0.08


def test_repeated_rows_are_not_taken_for_evidence():
    case = Gaussians(400, 2, SEED)
    repeated = np.repeat(case.x, 10, axis=0)
    fitted = FIRE().fit(repeated, target_sample=np.repeat(case.new, 10, axis=0))
    assert distance_from_one(fitted, case.x) < 0.12


def test_selection_bias_is_fitted_as_a_bounded_ratio():
    rng = np.random.default_rng(SEED)
    x = rng.logistic(size=(1000, 4))
    pool = rng.logistic(size=(2000, 4))

    def chance(rows):
        return stats.logistic(scale=0.8).cdf(rows[:, 0] - rows[:, 1])

    fitted = FIRE().fit(x, target_sample=pool[rng.random(2000) < chance(pool)])
    assert error(fitted.predict(x), 2 * chance(x)) < 0.25
    assert fitted.scores_["bounded"][fitted.scores_["share"].argmax()]


def test_an_unbounded_ratio_is_not_capped():
    rng = np.random.default_rng(SEED)
    fitted = FIRE().fit(rng.normal(size=3000), target_sample=rng.normal(1.5, 1, 3000))
    log_ratio = 1.5 * 2.8 - 1.5**2 / 2
    assert abs(np.log(fitted.predict([2.8])[0]) - log_ratio) < 0.25


def test_finds_the_one_column_that_differs_among_many():
    x, y = np.random.default_rng(SEED).normal(size=(2, 600, 60))
    y[:, 41] = 0.5 + 0.6 * y[:, 41]
    truth = stats.norm(0.5, 0.6).pdf(x[:, 41]) / stats.norm.pdf(x[:, 41])
    assert error(FIRE().fit(x, target_sample=y).predict(x), truth) < 0.4


@pytest.mark.parametrize(("n", "m"), [(5000, 250), (250, 5000)])
def test_unequal_sample_sizes(n, m):
    def measure(seed):
        case = Gaussians(5000, 2, seed)
        return case.error_of(FIRE().fit(case.x[:n], target_sample=case.y[:m]))

    assert typical(measure, SEED) < 0.45


def test_values_of_either_sign():
    x = np.random.default_rng(SEED).normal(size=1000)
    grid = np.linspace(-2, 2, 50)

    def q(rows):
        return np.sin(2 * rows) * np.exp(-(rows**2))

    fitted = FIRE(clip=False).fit(x, target_values=q)
    assert error(fitted.predict(grid), q(grid) / stats.norm.pdf(grid)) < 0.2


def test_large_samples_keep_gaining():
    assert Gaussians(50_000, 1, SEED).error_from_samples(FIRE()) < 0.04


@settings(derandomize=True, max_examples=4, deadline=None, database=None)
@given(
    st.lists(st.floats(-12, 12), min_size=2, max_size=2),
    st.floats(-1e3, 1e3),
    st.floats(-200, 200),
)
def test_units_change_only_the_jacobian(log_scales, shift, log_height):
    case = Gaussians(200, 2, SEED)
    x, y = case.x, case.y
    scales = 10.0 ** np.array(log_scales)
    height = 10.0**log_height
    moved_x = (x + shift) * scales
    moved_y = (y + shift) * scales

    moved = FIRE().fit(moved_x, target_sample=moved_y).predict(moved_x)
    assert error(moved, FIRE().fit(x, target_sample=y).predict(x)) < 0.01

    moved = FIRE().fit(moved_x, target_values=height * case.q(x)).predict(moved_x)
    plain = FIRE().fit(x, target_values=case.q).predict(x)
    assert error(moved / height / scales.prod(), plain) < 0.01


def test_values_on_a_curved_ridge_and_in_skewed_columns():
    def errors(seed):
        rng = np.random.default_rng(seed)
        z = rng.normal(size=(2000, 3))
        log_p, log_q = (stats.norm(*law).logpdf(z).sum(1) for law in [(), (0.2, 0.9)])
        ridge = z + np.outer(z[:, 0] ** 2, [0, 2, 0])
        for x, log_slope in [(ridge, 0), (np.exp(z / 2), (z / 2 - np.log(2)).sum(1))]:
            fitted = FIRE().fit(x, target_values=np.exp(log_q - log_slope))
            yield error(fitted.predict(x), np.exp(log_q - log_p))

    assert max(errors(SEED)) < 0.5

"""An estimate that rests on few terms gets an honest error, or a flag of its own."""

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._trust.error_model import FIT, ErrorModel, ErrorTerm
from fire_is._trust.own_terms import log_evidence_shortfall

SEED = 0


def log_normal(x):
    return -0.5 * np.sum(x**2, axis=-1)


def equally_weighted(x):
    return fire_is.reweight(x, log_factor=np.zeros(len(x)))


@pytest.fixture(scope="module")
def normal():
    draws = np.random.default_rng(SEED).normal(size=(2000, 4))
    return fire_is.correct(draws, log_normal, vectorize=True, rng=SEED)


def test_a_narrow_peak_is_flagged_and_the_remedy_finds_it(normal):
    width = 0.05

    def log_peak(x):
        return log_normal((x - 0.5) / width)

    with pytest.warns(fire_is.UnreliableResultWarning, match=r"log\|h\|"):
        found = normal.expect(lambda x: np.exp(log_peak(x)))
    assert not found.reliable
    assert normal.diagnostics.reliable
    assert normal.mean().reliable

    options = {"log_target": log_normal, "average": True, "vectorize": True}
    mean = fire_is.integrate(
        lambda x: np.exp(log_peak(x)), normal.source, rng=SEED, **options
    ).value
    exact = (
        width * np.sqrt(2 * np.pi) * stats.norm.pdf(0.5, 0, np.hypot(1, width))
    ) ** 4
    assert mean == pytest.approx(exact, rel=0.01)


def test_ordinary_estimates_are_left_alone(normal):
    x = normal.draws.values
    for h in (x, x**2, x**4, np.exp(x), x > 2.5, np.maximum(x - 2, 0), (x + 1) - x):
        assert normal.expect(h).reliable
    assert "granularity" not in normal.expect(x**2).error_parts


def test_a_mean_that_does_not_exist_is_flagged():
    x = np.random.default_rng(SEED).normal(size=(4000, 2))
    with pytest.warns(fire_is.UnreliableResultWarning, match="index 1"):
        found = equally_weighted(x).expect(np.c_[x[:, 0], x[:, 1] ** -2])
    assert not found.reliable


@pytest.mark.parametrize("chance", [1e-5, 1e-6, 1e-8])
def test_an_event_that_only_light_points_met(normal, chance):
    directions = stats.uniform_direction(4).rvs(50, random_state=SEED)
    found = normal.expect(normal.draws.values @ directions.T > stats.norm.isf(chance))
    assert found.reliable
    assert np.max(np.abs(found.value - chance) / found.stderr) < 5


def test_a_far_quantile_has_an_error_of_the_size_of_its_miss(normal):
    found = normal.quantile([1e-4, 1 - 1e-4])
    misses = np.abs(found.value) - stats.norm.isf(1e-4)
    assert 0.5 < np.median(found.stderr) / np.sqrt(np.mean(misses**2)) < 5


def test_a_quantile_beyond_every_draw():
    rng = np.random.default_rng(SEED)
    found = equally_weighted(rng.normal(size=(1000, 20))).quantile(1e-8)
    assert np.max(np.abs(found.value - stats.norm.ppf(1e-8)) / found.stderr) < 4


def test_a_point_of_no_weight_sets_no_error():
    weights, h = np.r_[np.full(99, 1 / 99), 1e-200], np.r_[np.zeros(99), 1e100]
    term = ErrorTerm(FIT, rows=np.arange(100), changes=np.full(100, 1e-4))
    model = ErrorModel(np.arange(100), (1, 100), np.full(100, 0.01), (term,))
    assert model.of_means(weights, lambda rows: h[rows, None]).stderr < 1e-90
    # The weight that the term doubts still counts toward the evidence.
    assert model.of_log_evidence(weights).parts[FIT] == pytest.approx(0.01)


def test_the_shortfall_of_an_evidence_that_rests_on_one_weight():
    scores = np.random.default_rng(SEED).normal(size=(21, 2000))
    assert log_evidence_shortfall(np.exp(scores[0]) / np.exp(scores[0]).sum()) == 0
    weights = np.exp(15 * scores - 15**2 / 2)  # Their mean is 1.
    stated = [log_evidence_shortfall(own / own.sum()) for own in weights]
    assert 0.5 < np.median(stated / -np.log(weights.mean(axis=1))) < 2


def test_a_bridge_whose_ends_do_not_meet_states_their_gap():
    scores = np.random.default_rng(SEED).normal(size=(2, 64))
    # These are a normal's works, for an evidence of 1, but skewed to one side.
    forward, backward = -200 + 20 * scores[0], 50 + 10 * scores[1]
    bridge = Bridge(0, 1, 1, forward, backward, np.ones(64), np.arange(64) % 32)
    level, error, _ = bridge.log_evidence()
    assert abs(level) < error

"""`fit_density`, against densities that are known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import signal, stats

import fire_is

SAVED = Path(__file__).parent / "saved"
BOUNDS = [(0, None), (None, None)]


def curved(count, seed=0):
    rng = np.random.default_rng(seed)
    first = rng.gamma(3, size=count)
    return np.column_stack([first, rng.normal((first - 3) ** 2 / 4, 0.5)])


def log_curved(x):
    across = stats.norm.logpdf(x[:, 1], (x[:, 0] - 3) ** 2 / 4, 0.5)
    return stats.gamma.logpdf(x[:, 0], 3) + across


def divergence(density):
    test = curved(20_000, seed=1)
    return np.mean(log_curved(test) - density.logpdf(test))


@pytest.fixture(scope="module")
def density():
    draws = fire_is.as_draws(curved(4000), names=["v[0]", "v[1]"])
    return fire_is.fit_density(draws, bounds=BOUNDS, rng=0)


def test_it_is_close_and_is_the_density_of_its_own_draws(density):
    assert 0 < divergence(density) < 0.03
    own = density.rvs(50_000, rng=0)
    assert np.exp(log_curved(own) - density.logpdf(own)).mean() == pytest.approx(
        1, abs=0.01
    )
    assert "from the draws alone" in repr(density)


@pytest.mark.parametrize("power", [1, 0.7])
def test_stored_values_are_used_only_if_they_are_the_draws_own(power):
    x = curved(4000)
    draws = fire_is.as_draws(x, log_prob=power * log_curved(x) + 50)
    density = fire_is.fit_density(draws, bounds=BOUNDS, rng=0)
    assert ("against stored values" in repr(density)) == (power == 1)
    assert divergence(density) < (0.01 if power == 1 else 0.03)


def test_weights_count():
    x = np.random.default_rng(0).normal(0, 2, 6000)
    weighted = fire_is.as_draws(x, log_weights=stats.norm(1).logpdf(x) + x**2 / 8)
    at = np.linspace(-1, 3, 5)
    found = fire_is.fit_density(weighted, rng=0).logpdf(at)
    assert found == pytest.approx(stats.norm(1).logpdf(at), abs=0.15)


def test_a_slow_chain_gets_no_terms_for_its_own_wandering():
    noise = np.random.default_rng(0).normal(size=(8000, 3))
    chain = signal.lfilter([np.sqrt(1 - 0.98**2)], [1, -0.98], noise, axis=0)
    test = np.random.default_rng(1).normal(size=(20_000, 3))
    gaps = stats.norm.logpdf(test).sum(1) - fire_is.fit_density(chain, rng=0).logpdf(
        test
    )
    assert gaps.mean() < 0.15


def test_an_angle_goes_round_and_a_wall_is_found():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.vonmises(0, 8, 4000), rng.uniform(2, 4, 4000)])
    density = fire_is.fit_density(x, bounds=[(0, 2 * np.pi), None], periodic=[0], rng=0)
    assert density.bounds[1] == pytest.approx([2, 4], abs=0.01)
    at = np.array([[0.0, 3], [0.2, 2.05], [6.1, 3.9], [6.1 - 2 * np.pi, 3.9]])
    exact = stats.vonmises(8).logpdf(at[:, 0]) - np.log(2)
    assert density.logpdf(at) == pytest.approx(exact, abs=0.2)


def test_modes_that_lie_far_apart_have_no_walls():
    rng = np.random.default_rng(0)
    density = fire_is.fit_density(rng.normal(rng.choice([-30, 30], 4000)), rng=0)
    assert density.logpdf([-30, 34.5]) == pytest.approx([-1.61, -11.7], rel=0.15)


def test_points_by_name(density):
    x = curved(5)
    frame = pd.DataFrame({"other": 0, "v[1]": x[:, 1], "v[0]": x[:, 0]})
    for given_points in ({"v": x}, frame, dict(frame)):
        assert np.array_equal(density.logpdf(given_points), density.logpdf(x))
    assert density.logpdf(frame.iloc[2]) == pytest.approx(density.logpdf(x[2]))
    with pytest.raises(ValueError, match=r"lacks 'v\[1\]'"):
        density.logpdf({"v[0]": 1.0})
    with pytest.raises(ValueError, match="must have shape"):
        density.logpdf([1.0, 2.0, 3.0])


@settings(max_examples=20, deadline=None, derandomize=True)
@given(shape=st.lists(st.integers(0, 3), max_size=3), value=st.floats(-1e308, 1e308))
def test_any_points_give_numbers_of_their_shape(density, shape, value):
    found = density.logpdf(np.full((*shape, 2), value))
    assert np.shape(found) == tuple(shape)
    assert np.all(found < np.inf)
    assert value >= 0 or np.all(found == -np.inf)


def test_it_is_saved_whole(density, tmp_path):
    density.save(tmp_path / "density.nc")
    loaded, x = fire_is.load(tmp_path / "density.nc"), curved(50)
    assert repr(loaded) == repr(density)
    assert loaded.logpdf(x) == pytest.approx(density.logpdf(x), abs=1e-12)
    assert loaded.rvs(9, rng=0) == pytest.approx(density.rvs(9, rng=0))


def test_a_density_of_version_1_opens_whole():
    density = fire_is.load(SAVED / "density_1.nc")
    kept = json.loads((SAVED / "density_1.json").read_text())
    assert list(density.names) == kept["names"]
    assert density.logpdf(kept["x"]) == pytest.approx(kept["logpdf"], abs=1e-9)
    changes = density._variants.log_changes(density._fit, np.array(kept["x"]))
    assert np.linalg.norm(changes, axis=0) == pytest.approx(kept["errors"], rel=1e-3)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (curved(30), "Too few draws"),
        (np.column_stack([curved(500), np.arange(500) % 3]), "discrete"),
        (np.column_stack([curved(500), curved(500).sum(1)]), "linear|function"),
    ],
)
def test_refusals(draws, message):
    with pytest.raises(ValueError, match=message):
        fire_is.fit_density(draws)

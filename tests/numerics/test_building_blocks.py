"""The numerical core, against SciPy, NumPy and closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import optimize, signal, special, stats

from fire_is._balance.tilt import solve_tilt
from fire_is._numerics.autocorrelation import variance_of_sum
from fire_is._numerics.mixture import Mixture
from fire_is._numerics.repeats import distinct_rows

quick = settings(derandomize=True, max_examples=50, deadline=None, database=None)


def test_the_tilt_equals_a_direct_minimisation():
    rng = np.random.default_rng(0)
    features, log_mass, penalty = (
        np.float32(rng.normal(0.3, 1, (6, 400))),
        rng.normal(size=400),
        np.full(6, 0.01),
    )
    direct = optimize.minimize(
        lambda t: special.logsumexp(log_mass + t @ features) + penalty @ t**2 / 2,
        np.zeros(6),
    )
    sample = features[:, :80], log_mass[:80]
    found = solve_tilt(
        lambda: [(slice(None), features)],
        log_mass,
        penalty,
        np.zeros(6),
        sample,
        1e-12,
        100,
    )
    assert found.theta == pytest.approx(direct.x, abs=1e-4)


def test_the_mixtures_density_is_scipys():
    mixture = Mixture(
        np.array([0.3, 0.7]),
        np.array([[0.0, 1], [2, -1]]),
        np.array([[[1, 0.5], [0.5, 2]], np.eye(2)]),
    )
    z = np.random.default_rng(0).normal(size=(10, 2))
    parts = [
        stats.multivariate_normal.pdf(z, *pair)
        for pair in zip(mixture.means, mixture.covariances, strict=True)
    ]
    assert np.exp(mixture.log_density(z)) == pytest.approx(mixture.shares @ parts)


@quick
@given(
    arrays(
        float,
        st.tuples(st.integers(1, 60), st.integers(1, 3)),
        elements=st.sampled_from([0.0, -0.0, 1, 1e-300]),
    )
)
def test_distinct_rows_are_numpys(x):
    first, of_row = distinct_rows(x)
    assert np.array_equal(x[first][of_row], x)
    assert np.array_equal(
        first, np.sort(np.unique(x + 0.0, axis=0, return_index=True)[1])
    )


@pytest.mark.parametrize("memory", [0, 0.8])
def test_the_variance_of_an_autoregressive_sum(memory):
    series = signal.lfilter(
        [1],
        [1, -memory],
        np.random.default_rng(0).standard_normal((256, 4, 200)),
        axis=0,
    )
    variance = variance_of_sum(series - series.mean(axis=(0, 1)))[0]
    assert 0.95 < variance.mean() / (1024 / (1 - memory) ** 2) < 1.4

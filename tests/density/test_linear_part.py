"""A large matrix is fitted as far as the points allow, against exact Gaussians."""

import numpy as np
import pytest
from scipy import stats

from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.fit_to_values import fit_to_values
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.values import Values

D = 60
OPEN = np.tile([-np.inf, np.inf], (D, 1))


def misfit_after(covariance, count):
    """The spread of log q/r under q, before and after a fit to `count` values."""
    rng = np.random.default_rng(0)
    target = stats.multivariate_normal(np.full(D, 0.2), covariance)
    sampler = stats.multivariate_normal(np.zeros(D))
    axes = np.sqrt(D) * np.vstack([np.eye(D), -np.eye(D)])
    start = FlowMixture.of([gaussian_fit(axes, np.full(2 * D, 0.5 / D), OPEN)])
    x = sampler.rvs(count, rng)
    values = Values(x, target.logpdf(x), sampler.logpdf(x) + np.log(count))
    fitted = fit_to_values(start, values, 0.01, rng)
    new = target.rvs(2000, rng)
    return [
        np.std(target.logpdf(new) - one.log_density(new)) for one in (start, fitted)
    ]


def stretched(rank):
    axes = stats.ortho_group.rvs(D, random_state=1)[:rank]
    return np.eye(D) + axes.T * np.linspace(-0.6, 0.6, rank + 1)[:-1] @ axes


@pytest.mark.parametrize(
    ("covariance", "count", "most_left"),
    [
        (np.diag(np.linspace(0.6, 1.4, D)), 600, 0.05),
        (stretched(2), 1200, 0.35),
        (stretched(D), 8000, 0.05),
    ],
    ids=["diagonal", "low rank", "full"],
)
def test_the_misfit_falls(covariance, count, most_left):
    before, after = misfit_after(covariance, count)
    assert after < most_left * before


def test_too_few_points_for_a_full_matrix_change_little():
    before, after = misfit_after(stretched(D), 600)
    assert 0.25 * before < after < 1.15 * before

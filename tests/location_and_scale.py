"""A normal model of unknown location and scale, as SciPy computes it."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import stats

Y = np.array([0.3, 1.2, -0.4, 0.9])
U = np.random.default_rng(0).normal(size=(5, 2))  # These hold mu and log sd.


def exact(u, y=Y, mu=stats.norm(0, 2), sd=stats.halfnorm(0, 3)):  # noqa: B008
    """Return the log prior and the likelihood's terms at unconstrained points."""
    log_prior = mu.logpdf(u[:, 0]) + sd.logpdf(np.exp(u[:, 1])) + u[:, 1]
    return log_prior, stats.norm.logpdf(y, u[:, :1], np.exp(u[:, 1:]))


def assert_is(model, **case):
    """Check every density that an adapter gives against `exact` for this case."""

    def total(u):
        log_prior, terms = exact(u, **case)
        return log_prior + terms.sum(axis=1)

    slopes = [(total(U + step) - total(U - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    values, gradient = model.with_gradient(U)
    assert_allclose(gradient, np.transpose(slopes), rtol=1e-5, atol=1e-6)
    for found in (values, model.log_density(U), model.terms(U, "y")[0]):
        assert_allclose(found, total(U))
    assert_allclose(model.log_prior(U), exact(U, **case)[0])
    assert_allclose(model.terms(U, "y")[1], exact(U, **case)[1])

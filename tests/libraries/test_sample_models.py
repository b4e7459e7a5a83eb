"""`sample` starts a model from its prior, and agrees with a conjugate posterior."""

import numpy as np
import pytest
from scipy import stats

import fire_is

COUNTS = np.array([3, 5, 4, 8])
POSTERIOR = stats.gamma(2 + COUNTS.sum(), scale=1 / (0.1 + len(COUNTS)))
LOG_EVIDENCE = (
    stats.poisson.logpmf(COUNTS, 1).sum()
    + stats.gamma.logpdf(1, 2, scale=10)
    - POSTERIOR.logpdf(1)
)


def in_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model(coords={"unit": ["hour", "day"]}) as model:
        rate = pm.Gamma("rate", 2, 0.1)
        pm.Deterministic("per", rate * np.array([1, 24]), dims="unit")
        pm.Poisson("counts", rate, observed=COUNTS)
    return model


def in_numpyro():
    numpyro = pytest.importorskip("numpyro")

    def model():
        rate = numpyro.sample("rate", numpyro.distributions.Gamma(2, 0.1))
        numpyro.deterministic("per", rate * np.array([1, 24]))
        numpyro.sample("counts", numpyro.distributions.Poisson(rate), obs=COUNTS)

    return fire_is.from_numpyro(model)


@pytest.mark.parametrize(
    ("make", "row"), [(in_pymc, "per[day]"), (in_numpyro, "per[1]")]
)
def test_a_model_is_sampled_from_its_prior_or_a_start(make, row):
    model = make()
    for start in (None, {"rate": 50}):
        result = fire_is.sample(model, start=start, precision=0.05, rng=0)
        ends = result.quantile([0.1, 0.9], "per")[:, 1]
        assert (
            abs(ends.value - 24 * POSTERIOR.ppf([0.1, 0.9])) < 4 * ends.stderr
        ).all()
        assert result.log_evidence.value == pytest.approx(LOG_EVIDENCE, abs=0.01)
    assert result.summary("per").index[-1] == row
    with pytest.raises(ValueError, match="edge of its support"):
        fire_is.sample(model, start={"rate": -1})

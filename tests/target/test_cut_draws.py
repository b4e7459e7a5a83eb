"""Bounds that cut the draws, as a new prior's may."""

import numpy as np
import pytest
from scipy import stats

import fire_is

X = np.random.default_rng(0).normal(size=(2000, 1))
CUT = stats.truncnorm(-0.3, np.inf)


def inside_only(x):
    assert (x >= -0.3).all()
    return stats.norm.logpdf(x[:, 0])


@pytest.mark.parametrize(
    ("verb", "densities"),
    [
        (fire_is.correct, {"log_target": inside_only}),
        (fire_is.reweight, {"log_target": inside_only}),
        (
            fire_is.reweight,
            {"log_target": inside_only, "log_proposal": stats.norm.logpdf(X[:, 0])},
        ),
        (fire_is.reweight, {"log_factor": lambda x: 0 * inside_only(x)}),
    ],
    ids=["moved", "estimated", "known", "factor"],
)
def test_the_mean_and_the_evidence_are_those_inside(verb, densities):
    result = verb(X, **densities, bounds=(-0.3, None), vectorize=True, rng=0)
    assert result.mean().value[0] == pytest.approx(CUT.mean(), abs=0.05)
    assert result.log_evidence.value == pytest.approx(stats.norm.logsf(-0.3), abs=0.05)
    again = fire_is.reweight(result, log_factor=lambda x: 0.0)
    assert again.mean().value[0] == pytest.approx(CUT.mean(), abs=0.05)


def test_a_known_ratio_stays_exact_and_its_error_counts_the_cut():
    result = fire_is.reweight(X, log_factor=lambda x: 0.0, bounds=(0, None))
    assert result.log_ratio([-1, 1]).tolist() == [-np.inf, 0]
    spelt_out = fire_is.reweight(X, log_factor=np.where(X[:, 0] < 0, -np.inf, 0))
    assert result.log_evidence.stderr == pytest.approx(spelt_out.log_evidence.stderr)


def test_bounds_that_miss_the_draws_name_the_parameter():
    with pytest.raises(ValueError, match="outside the bounds of x0: only 0 of"):
        fire_is.correct(X, inside_only, bounds=(9, None))

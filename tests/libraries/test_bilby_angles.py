"""A periodic prior's range is one turn."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fire_is

bilby = pytest.importorskip("bilby")


def test_mass_beyond_the_seam_is_found():
    prior = bilby.core.prior.Uniform(0, 2 * np.pi, "phase", boundary="periodic")
    fit = bilby.core.result.Result(
        search_parameter_keys=["phase"],
        priors=bilby.core.prior.PriorDict({"phase": prior}),
        posterior=pd.DataFrame(
            {"phase": np.random.default_rng(0).normal(0.5, 0.1, 999)}
        ),
    )
    angle = stats.vonmises(100, 0.05)
    result = fire_is.correct(fit, lambda x: angle.logpdf(x[0]), rng=0)
    beyond = result.expect(lambda x: x[0] > np.pi).value
    assert beyond == pytest.approx(angle.cdf(0), abs=0.01)

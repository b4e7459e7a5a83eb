"""Columns mean what their source means."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fire_is

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).normal(size=(400, 3))


def sources(name):
    columns = dict(zip([name, "a", "b"], X.T, strict=True))
    labelled = xr.Dataset({key: ("draw", array) for key, array in columns.items()})
    return columns, pd.DataFrame(columns), labelled


@pytest.mark.parametrize(
    "name",
    [
        "loglike",
        "log_likelihood",
        "lnPrior",
        "minuslogpost",
        "log_lik[2]",
        "chi2__a",
        "log-likelihood",
        "deviance",
        "lprior",
    ],
)
def test_a_term_of_the_density_is_no_parameter(name):
    for source in sources(name):
        draws = fire_is.as_draws(source)
        assert (draws.names, list(draws.derived)) == (("a", "b"), [name])


@pytest.mark.parametrize(
    "name", ["logl", "logL", "logP", "lnL", "log_l", "-2logL", "chi2", "log_density"]
)
def test_a_doubtful_name_is_set_aside_with_a_warning_that_params_settles(name):
    for source in sources(name):
        with pytest.warns(UserWarning, match="taken for a log density"):
            draws = fire_is.as_draws(source)
        assert (draws.names, draws.log_prob) == (("a", "b"), None)
        assert fire_is.as_draws(source, params=[0, "b"]).names == (name, "b")


@pytest.mark.parametrize("name", ["logA", "logg", "log_period", "logz"])
def test_other_logarithms_are_parameters(name):
    assert fire_is.as_draws(sources(name)[1]).names == (name, "a", "b")


def test_chi2_is_a_parameter_beside_chi1():
    spins = pd.DataFrame(X, columns=["chi1", "chi2", "mass"])
    assert fire_is.as_draws(spins).names == ("chi1", "chi2", "mass")


@pytest.mark.parametrize(
    "header",
    [
        "Columns: u v w",
        "parameter names = u, v, w",
        "u v w (thinned by 10)",
        "u [km] v [s] w",
        "u v w  # second run",
    ],
)
def test_a_commented_header_keeps_its_names_among_other_words(tmp_path, header):
    np.savetxt(tmp_path / "run.dat", X, header=header)
    assert fire_is.read_draws(tmp_path / "run.dat").names == ("u", "v", "w")


def test_a_header_whose_names_cannot_be_told_says_so(tmp_path):
    np.savetxt(tmp_path / "run.dat", X, header="u v w second run")
    with pytest.warns(UserWarning, match="line 1.*more words than the 3 columns"):
        assert fire_is.read_draws(tmp_path / "run.dat").names == ("x0", "x1", "x2")
    fire_is.read_draws(tmp_path / "run.dat", names=["u", "v", "w"])


@pytest.mark.parametrize("vectorize", [False, True])
def test_functions_by_name_see_fixed_parameters(tmp_path, vectorize):
    np.savetxt(
        tmp_path / "run.txt", np.c_[np.ones(400), X[:, 0] ** 2, X[:, 0], [3] * 400]
    )
    (tmp_path / "run.paramnames").write_text("a\nconstant*\n")
    (tmp_path / "run.ranges").write_text("centre 0.5 0.5\n")
    draws = fire_is.read_draws(tmp_path / "run")
    options = {"by_name": True, "vectorize": vectorize, "rng": 0}

    def log_target(p):
        assert list(p) == ["a"]
        return -p["constant"] * (p["a"] - p.get("centre", 0)) ** 2

    result = fire_is.correct(draws, log_target, max_evaluations=200, **options)
    assert_allclose(result.mean().value, 0.5, atol=0.02)
    again = fire_is.reweight(result, log_factor=lambda p: p["centre"], **options)
    assert again.log_evidence.value == pytest.approx(0.5, abs=0.01)

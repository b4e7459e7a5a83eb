"""Unfair problems are flagged once, with numbers and a remedy; their fair twins are
not.
"""

import re
import warnings

import numpy as np
import pytest
from problems import ROUTES, normal, reweight_by, wide_draws

import fire_is

X = wide_draws(n=2500, mean=0, sd=1)


def two_modes(x):
    return np.logaddexp(np.log(0.7) + normal()(x), np.log(0.3) + normal([3.5, 0])(x))


UNFAIR = {
    "shifted": (X, normal(4)),
    "far away": (X, normal(1000)),
    "wider": (X, normal(0, 4)),
    "narrower": (X, normal(0.3, 0.01)),
    "a spike": (X, normal(0.3, 1e-6)),
    "half covered": (X[X[:, 0] > 0], normal()),
    "half covered, obliquely": (X[X @ [0.6, 0.8] < 0.4], normal()),
    "a missed mode": (X, two_modes),
    "improper": (X, lambda x: normal()(x[:, :1])),
    "growing": (X, lambda x: -normal()(x)),
    "one draw in the support": (
        X,
        lambda x: np.where(x[:, 0] >= X[:, 0].max(), normal()(x), -np.inf),
    ),
    "few distinct rows": (np.repeat(X[:15], 100, axis=0), normal(0, 0.9)),
    "a slow chain": (np.cumsum(X, axis=0) / 300, normal(0, 0.9)),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", UNFAIR)
def test_an_unfair_problem_is_flagged_once(name, route):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = reweight_by(route, *UNFAIR[name], normal())
        estimates = result.mean(), result.log_evidence, result.quantile(0.5)
    assert [
        (warning.category, warning.filename.endswith("problems.py"))
        for warning in caught
    ] == [(fire_is.UnreliableResultWarning, True)]
    assert not result.diagnostics.reliable
    assert all("unreliable" in repr(estimate) for estimate in estimates)
    assert all(
        re.search(r"\d.*\. [A-Za-z].*\.$", reason)
        for reason in result.diagnostics.reasons
    )
    assert result.weights.sum() == pytest.approx(1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(
    "target",
    [normal(), normal(0.4, 0.8), normal(0, 0.4)],
    ids=["same", "shifted", "narrower"],
)
def test_a_fair_problem_passes(target, route):
    assert reweight_by(route, X, target, normal()).diagnostics.reliable


@pytest.mark.parametrize("route", ROUTES[:2])
def test_too_many_parameters_for_the_draws(route):
    with pytest.warns(fire_is.UnreliableResultWarning, match="at least 400 are needed"):
        reweight_by(route, wide_draws(n=200, d=40, mean=0, sd=1.05), normal())


def test_the_mass_beyond_reach_is_measured():
    with pytest.warns(fire_is.UnreliableResultWarning, match="no draw went"):
        result = reweight_by("probes", X[X[:, 0] > 0], normal())
    assert result.diagnostics.mass_beyond_reach == pytest.approx(0.5, abs=0.05)


def test_values_that_climb_at_the_edge_reveal_a_mode():
    with pytest.warns(fire_is.UnreliableResultWarning, match="no draw went"):
        reweight_by(
            "values", X[:, 1], lambda x: np.logaddexp(normal()(x), normal(5.5)(x))
        )


def test_a_parameter_left_out_spoils_the_values_route_but_not_the_known_one():
    full = wide_draws(n=2500, d=6, mean=0, sd=1)
    log_p = normal()(full)
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="no parameter is left out"
    ):
        fire_is.reweight(full[:, :2], log_p, rng=0)
    known = fire_is.reweight(
        full[:, :2], log_p + 0.3 * full[:, 0], log_proposal=log_p, rng=0
    )
    assert known.diagnostics.reliable
    assert known.mean().value == pytest.approx([0.3, 0], abs=0.08)


def test_a_discrete_column_is_named():
    x = np.column_stack([X[:, 0], X[:, 1] > 0])
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="unreliable. Column 1 .* only 2 values"
    ):
        reweight_by("probes", x, normal())


def test_a_false_proposal_density_is_caught():
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="may not be their density"
    ):
        reweight_by("known", X + 0.3, normal(0, 0.8), normal())


def test_a_factor_left_out_of_both_densities_is_no_fault():
    result = reweight_by(
        "known", X, lambda x: 0.3 * x[:, 0], lambda x: np.zeros(len(x))
    )
    assert result.diagnostics.reliable
    assert result.mean().value == pytest.approx([0.3, 0], abs=0.08)


def test_unreliability_carries_into_a_bayes_factor():
    with pytest.warns(fire_is.UnreliableResultWarning):
        bad = reweight_by("probes", X, normal(5))
    with pytest.warns(fire_is.UnreliableResultWarning, match="Second model"):
        assert not fire_is.log_bayes_factor(
            reweight_by("probes", X, normal()), bad
        ).reliable


def test_an_estimator_adds_no_warning_of_its_own():
    with pytest.warns(UserWarning, match=".") as caught:
        reweight_by("probes", X[:600], normal(4), estimator=fire_is.FIRE())
    assert [warning.category for warning in caught] == [fire_is.UnreliableResultWarning]

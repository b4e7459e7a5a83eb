"""What is said of the draws is put to the test: their density, their range, and what
their evidence is.
"""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from problems import errors_off, normal, reweight_by, run_emcee, wide_draws
from scipy import stats

import fire_is

pytestmark = pytest.mark.filterwarnings("error")

X = wide_draws(n=3000, d=3, mean=0, sd=1)
NEW = normal(0.1, 0.9)
WRONG = {
    "cold": lambda x: 1.4 * normal()(x),
    "hot": lambda x: 0.75 * normal()(x),
    "a Jacobian": lambda x: normal()(x) + 0.25 * x[:, 1],
}


@pytest.mark.parametrize("name", WRONG)
def test_a_stored_target_that_the_draws_do_not_follow(name):
    with pytest.warns(
        fire_is.UnreliableResultWarning,
        match="do not follow their stored log density.*MultiNest",
    ):
        fire_is.reweight(fire_is.as_draws(X, log_prob=WRONG[name](X)), "stored", rng=0)


@pytest.mark.parametrize(
    "wrong",
    [*WRONG.values(), normal(0, 2), lambda x: -normal()(x)],
    ids=[*WRONG, "wide", "sign"],
)
def test_values_of_a_proposal_that_the_draws_do_not_follow(wrong):
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="do not follow log_proposal"
    ):
        fire_is.reweight(X, NEW(X), log_proposal=wrong(X), rng=0)


@pytest.mark.parametrize("seed", range(2))
def test_fair_draws_pass_both_tests(seed):
    x = np.random.default_rng(seed).standard_t(4, (3000, 2))
    draws = fire_is.as_draws(x, log_prob=stats.t.logpdf(x, 4).sum(axis=1))
    assert (
        errors_off(
            fire_is.reweight(draws, "stored", rng=0).log_evidence, 0, widest=0.02
        )
        < 4
    )
    assert (
        errors_off(
            fire_is.reweight(draws, NEW(x), log_proposal="stored", rng=0).mean(),
            0.1,
            widest=0.05,
        )
        < 4
    )


def test_burn_in_is_no_fault_of_the_stored_density():
    sampler = run_emcee(normal(), wide_draws(n=32, d=3, mean=5, sd=0.01), 400, 0)
    for draws in (
        sampler,
        fire_is.as_draws(sampler.get_chain(), log_prob=sampler.get_log_prob()),
    ):
        assert (
            errors_off(
                fire_is.reweight(draws, "stored", rng=0).log_evidence, 0, widest=0.005
            )
            < 4
        )


@pytest.mark.parametrize(
    "old_prior",
    [normal(0, 5), lambda x: normal()(x[:, :1])],
    ids=["weak", "on one parameter"],
)
def test_two_priors_alone_are_not_taken_for_whole_densities(old_prior):
    x = wide_draws(n=3000, d=6, mean=0, sd=1)
    result = fire_is.reweight(
        x, old_prior(x) + 0.3 * x[:, 0], log_proposal=old_prior(x), rng=0
    )
    assert errors_off(result.mean(), 0.3 * np.eye(6)[0], widest=0.1) < 4


def test_dropped_constants_spoil_the_evidence_and_all_that_rests_on_it_but_no_more():
    provenance = {"density": {"maker": "Stan", "flaws": ["constants"]}}
    draws = replace(fire_is.as_draws(X, log_prob=normal()(X)), provenance=provenance)
    with pytest.warns(
        fire_is.UnreliableResultWarning, match="The evidence of this result.*constants"
    ):
        result = fire_is.reweight(draws, "stored", rng=0)
    assert [
        one.reliable
        for one in (result.mean(), result.log_evidence, result.integrate(1))
    ] == [True, False, False]
    assert all("constants" in text for text in (repr(result), result._repr_html_()))
    with pytest.warns(fire_is.UnreliableResultWarning, match="First model.*constants"):
        fire_is.log_bayes_factor(result, result)


@pytest.fixture(scope="module")
def cut():
    """Draws of a unit normal, under a prior that began at its peak."""
    x = np.abs(X[:, :1])
    return replace(
        fire_is.as_draws(x, names=["a"], log_prob=normal()(x)),
        bounds=np.array([[0.0, 9.0]]),
    )


def ends_at_zero(x):
    return np.where(x[:, 0] >= 0, normal()(x), -np.inf)


@pytest.mark.parametrize(
    ("target", "log_proposal"),
    [
        (normal(), None),
        (normal(), "stored"),
        (lambda x: 0 * x[:, 0], lambda x: np.where(x[:, 0] >= 0, 0, -np.inf)),
    ],
    ids=["estimated", "known", "priors alone"],
)
def test_a_target_that_goes_past_the_old_range_is_flagged(cut, target, log_proposal):
    with pytest.warns(
        fire_is.UnreliableResultWarning,
        match=r"range a ≥ 0.* roughly 4\d\.\d%.*correct.*bounds=",
    ):
        fire_is.reweight(cut, target, log_proposal=log_proposal, vectorize=True, rng=0)


def test_values_cannot_show_where_the_target_ends_and_say_so(cut):
    with pytest.warns(UserWarning, match="range a ≥ 0.*cut off"):
        assert fire_is.reweight(cut, normal()(cut.values), rng=0).diagnostics.reliable


@pytest.mark.parametrize(
    "options",
    [
        {"log_target": ends_at_zero},
        {"log_target": normal(), "bounds": (0, None)},
        {"log_target": "stored"},
        {"log_factor": lambda x: 0 * x[:, 0]},
        {"log_target": lambda x: 0 * x[:, 0], "log_proposal": np.zeros(3000)},
    ],
    ids=["it ends there", "bounds", "stored", "a factor", "a factor over zeros"],
)
def test_a_range_that_is_meant_is_kept_without_a_word(cut, options):
    assert (
        errors_off(
            fire_is.reweight(cut, vectorize=True, rng=0, **options).mean(),
            np.sqrt(2 / np.pi),
            widest=0.05,
        )
        < 4
    )


@pytest.mark.parametrize("as_values", [False, True])
def test_a_bayes_factor_needs_the_divisors_to_cancel(as_values):
    def ratio(shift, draws=X):
        target = NEW(draws) - 1 if as_values else lambda x: NEW(x) - 1
        return fire_is.reweight(
            draws, target, log_proposal=normal()(draws) + shift, vectorize=True, rng=0
        )

    evidence, unnormalised = reweight_by("values", X, NEW), ratio(2.5)
    assert errors_off(fire_is.log_bayes_factor(evidence, ratio(0)), 1, widest=0.03) < 4
    assert (
        errors_off(
            fire_is.log_bayes_factor(unnormalised, ratio(2.5, -X)), 0, widest=0.05
        )
        < 4
    )
    factors = [
        fire_is.reweight(draws, log_factor=draws[:, 0] / 10) for draws in (X, -X)
    ]
    assert fire_is.log_bayes_factor(factors[0], unnormalised).reliable
    for pair in [
        (evidence, unnormalised),
        (ratio(0), unnormalised),
        (factors[0], evidence),
        factors,
    ]:
        with pytest.warns(
            fire_is.UnreliableResultWarning,
            match="log_proposal or log_factor holds a ratio",
        ):
            assert not fire_is.log_bayes_factor(*pair).reliable


@pytest.mark.parametrize(
    ("route", "remedy"), [("probes", True), ("known", True), ("values", False)]
)
def test_poor_overlap_points_to_correct_where_the_target_can_be_called(route, remedy):
    with warnings.catch_warnings(action="ignore"):
        reasons = reweight_by(route, X, normal(2.5), normal()).diagnostics.reasons
    assert reasons
    assert any("Use fire_is.correct" in reason for reason in reasons) == remedy


def test_stored_values_of_walkers_that_froze_on_another_density_are_flagged():
    sampler = run_emcee(normal(), wide_draws(n=16, mean=0, sd=1), 600, 0)
    sampler.log_prob_fn.f = lambda x, old=sampler.log_prob_fn.f: old(x) - 50
    sampler.run_mcmc(None, 100)
    with pytest.warns(fire_is.UnreliableResultWarning, match="have not moved"):
        fire_is.reweight(sampler, "stored", rng=0)

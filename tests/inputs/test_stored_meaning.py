"""What a stored log density is taken to mean."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import errors_off, normal, run_emcee, wide_draws
from scipy import stats

import fire_is
from fire_is._inputs import as_draws, read_draws
from fire_is._inputs.stored import stored_log_density

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROLES = ("log_target", "log_proposal")
X = wide_draws(n=2000)
LOG_Q, LOG_P = normal()(X), normal(0.3, 1.3)(X)


def stan_file(folder, settings, **columns):
    comments = "".join(f"# {line}\n" for line in ["stan_version_major = 2", *settings])
    (folder / "fit.csv").write_text(
        comments + pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")
    )
    return folder / "fit.csv"


def getdist_file(folder, weights, second_column, x=X, beside=()):
    np.savetxt(folder / "run.txt", np.column_stack([weights, second_column, x]))
    for name in beside:
        (folder / name).write_text("a\nb\n" if name.endswith("paramnames") else "")
    return folder / "run.txt"


@pytest.fixture
def stan_coin(tmp_path):
    """Five heads in six throws.

    Stan samples the logit, and drops the binomial coefficient.
    """
    p = np.random.default_rng(0).beta(6, 2, 3000)
    return stan_file(
        tmp_path, ["method = sample"], lp__=6 * np.log(p) + 2 * np.log1p(-p), p=p
    )


@pytest.mark.parametrize("role", ROLES)
def test_stans_lp_is_doubted_in_files_and_frames(stan_coin, role):
    frame = pd.read_csv(stan_coin, comment="#")
    for draws in (
        read_draws(stan_coin, thin=2),
        as_draws(frame),
        as_draws(frame.to_dict("list")),
    ):
        stored = stored_log_density(draws, role)
        assert "Jacobian" in stored.reasons[0]
        assert "log_prob='lp__'" in stored.reasons[0]
        assert "constants" in stored.evidence_reasons[0]
        assert json.loads(json.dumps(draws.provenance)) == draws.provenance


def test_a_density_that_the_user_gives_is_believed(stan_coin):
    p = read_draws(stan_coin).values[:, 0]
    draws = read_draws(stan_coin, log_prob=stats.binom.logpmf(5, 6, p), discard=100)
    result = fire_is.reweight(draws, "stored", bounds=(0, 1), rng=0)
    assert abs(result.log_evidence.value + np.log(7)) < 0.01
    assert abs(result.mean().value[0] - 0.75) < 0.002
    for told in (
        read_draws(stan_coin, log_prob="lp__"),
        as_draws(read_draws(stan_coin), log_prob="lp__"),
    ):
        stored = stored_log_density(told, "log_target")
        assert stored.reasons + stored.evidence_reasons == ()


@pytest.mark.parametrize(
    "settings", [["psis_resample = false"], ["num_paths = 1"], ["psis_resample = 0"]]
)
def test_pathfinders_own_draws_follow_its_approximation(tmp_path, settings):
    path = stan_file(
        tmp_path,
        ["method = pathfinder", *settings],
        lp_approx__=LOG_P,
        lp__=LOG_Q,
        a=X[:, 0],
        b=X[:, 1],
    )
    for draws in (
        read_draws(path, thin=2),
        as_draws(pd.read_csv(path, comment="#"), thin=2),
    ):
        target, proposal = (
            stored_log_density(draws, role, paired=True) for role in ROLES
        )
        assert_allclose(target.values, LOG_Q[::2])
        assert_allclose(proposal.values, LOG_P[::2])
        assert target.reasons + proposal.reasons == ()  # the Jacobians cancel
    unconstrained = read_draws(path, log_prob="lp__")
    result = fire_is.reweight(
        unconstrained,
        normal(0.2)(X),
        log_proposal=stored_log_density(unconstrained, ROLES[1]).values,
    )
    assert errors_off(result.mean(), 0.2, widest=0.1) < 4


def test_pathfinders_resampled_draws_follow_neither(tmp_path):
    rows = np.random.default_rng(0).integers(0, len(X), 500)
    columns = {"lp_approx__": LOG_P[rows], "lp__": LOG_Q[rows], "a": X[rows, 0]}
    for draws in (
        read_draws(stan_file(tmp_path, ["method = pathfinder"], **columns)),
        as_draws(columns),
    ):
        assert (
            "resampled"
            in stored_log_density(draws, "log_proposal", paired=True).reasons[0]
        )


@pytest.mark.parametrize(
    ("method", "name", "first"),
    [("variational", "log_g__", 1), ("laplace", "log_q__", 0)],
)
def test_stans_approximations_store_both_densities(tmp_path, method, name, first):
    placeholder = {"lp__": np.zeros(len(X))} if first else {}
    path = stan_file(
        tmp_path,
        [f"method = {method}"],
        **placeholder,
        log_p__=LOG_Q,
        **{name: LOG_P},
        a=X[:, 0],
    )
    for role, expected in zip(ROLES, (LOG_Q, LOG_P), strict=True):
        assert_allclose(
            stored_log_density(read_draws(path), role).values, expected[first:]
        )


def test_placeholder_zeros_are_no_density(tmp_path):
    zeros = np.zeros(len(X))
    fixed = stan_file(
        tmp_path, ["method = sample", "algorithm = fixed_param"], lp__=zeros, a=X[:, 0]
    )
    for path in (
        fixed,
        getdist_file(tmp_path, zeros + 1, zeros, beside=["run.paramnames"]),
    ):
        assert read_draws(path).log_prob is None
        with pytest.raises(ValueError, match="placeholder"):
            stored_log_density(read_draws(path), "log_target")
    # a flat target's own
    assert_array_equal(as_draws({"a": X[:, 0], "log_prob": zeros}).log_prob, 0)


NESTED_WEIGHTS = np.exp(LOG_Q - LOG_P) / np.exp(LOG_Q - LOG_P).sum()


@pytest.mark.parametrize(
    "beside",
    [["runstats.dat"], ["run.stats", "run.paramnames"]],
    ids=["MultiNest", "PolyChord"],
)
def test_minus_twice_the_log_likelihood_is_converted_where_the_sampler_is_known(
    tmp_path, beside
):
    path = getdist_file(tmp_path, NESTED_WEIGHTS, -2 * LOG_Q, beside=beside)
    with pytest.warns(UserWarning, match="discard=0.5 is ignored"):
        draws = read_draws(path, discard=0.5)
    stored = stored_log_density(draws, "log_target")
    assert_allclose(stored.values, LOG_Q)
    assert "no log prior" in stored.reasons[0]
    assert_allclose(draws.weights, NESTED_WEIGHTS)


@pytest.mark.parametrize("is_sorted", [False, True])
def test_and_is_suspected_where_it_is_not(tmp_path, is_sorted):
    rows = np.argsort(LOG_Q) if is_sorted else slice(None)
    draws = read_draws(
        getdist_file(
            tmp_path,
            NESTED_WEIGHTS[rows],
            -2 * LOG_Q[rows],
            X[rows],
            ["run.paramnames"],
        )
    )
    assert "MultiNest" in stored_log_density(draws, "log_target").reasons[0]
    assert draws.provenance.get("nested", False) == is_sorted


@pytest.mark.parametrize("are_counts", [False, True])
def test_an_ordinary_weighted_chain_is_not_doubted(tmp_path, are_counts):
    weights, log_posterior = (
        (1 + np.arange(len(X)) % 3, LOG_P) if are_counts else (NESTED_WEIGHTS, LOG_Q)
    )
    result = fire_is.reweight(
        read_draws(
            getdist_file(tmp_path, weights, -log_posterior, beside=["run.paramnames"])
        ),
        "stored",
        rng=0,
    )
    assert abs(result.log_evidence.value) < 0.005


def test_a_temperature_in_the_settings_survives_thinning_and_merging(tmp_path):
    for number in (1, 2):
        table = np.column_stack([np.ones(len(X)), -LOG_Q / 4, X])
        np.savetxt(tmp_path / f"{number}.txt", table, header="weight minuslogpost a b")
    settings = (
        "params:\n  a: {prior: [-9, 9], latex: \\alpha}\n  b: {prior: [-9, "
        "9]}\nsampler:\n  mcmc: {temperature: 4}\n"
    )
    (tmp_path / "updated.yaml").write_text(settings)
    draws = as_draws(read_draws(tmp_path, discard=10), thin=2)
    assert (draws.labels, draws.bounds.tolist()) == (
        {"a": r"\alpha"},
        [[-9, 9], [-9, 9]],
    )
    assert_allclose(
        stored_log_density(draws, "log_target").values, normal()(draws.values)
    )
    assert_allclose(
        stored_log_density(draws, "log_proposal").values, normal()(draws.values) / 4
    )
    assert not draws.log_sampled.flags.writeable
    assert as_draws(draws, log_prob=draws.log_prob).log_sampled is None


def test_the_density_of_all_parameters_is_not_that_of_some():
    sampler = run_emcee(normal(), X[:8], 10, seed=0)
    assert (
        stored_log_density(
            as_draws(sampler, names=["a", "b"], params=["b", "a"]), "log_target"
        ).reasons
        == ()
    )
    (doubt,) = stored_log_density(
        as_draws(sampler, names=["a", "b"], params=["a"]), "log_target"
    ).reasons
    assert "differ in b" in doubt


def test_log_prob_by_name_is_not_a_parameter():
    table = np.column_stack([X, LOG_P])
    for draws in (
        as_draws(table, log_prob="x2"),
        as_draws(pd.DataFrame(table).assign(lp=0.5), log_prob="2"),
    ):
        assert_array_equal(draws.values, X)
        assert_array_equal(draws.log_prob, LOG_P)
    with pytest.raises(ValueError, match="log_prob names the column 'z'"):
        as_draws(table, log_prob="z")
    with pytest.raises(TypeError, match="values at the draws"):
        as_draws(table, log_prob=normal())

"""Stan programs as targets, against closed forms and against CmdStan itself.

They need CmdStanPy, and CmdStan where it can find it. A build is kept beside its
program, so only the first run compiles.
"""

import gc
import multiprocessing
import os
import pickle
import shutil
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from line_fit import assert_close
from numpy.testing import assert_allclose, assert_array_equal
from scipy import linalg, special, stats
from with_cmdstan import cmdstanpy_or_skip

import fire_is
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, pose

cmdstanpy = cmdstanpy_or_skip()
psutil = pytest.importorskip("psutil")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MEAN, EVERY_TYPE, LEVEL = (
    Path(__file__).parent / "programs" / f"{name}.stan"
    for name in ("mean", "every_type", "level")
)
Y = np.random.default_rng(1).normal(1, 1, 10)
COUNTS = np.array([[9, 2, 1], [1, 4, 12]])
TABLES = {"counts": COUNTS, "most": 50, "picked": 3}


def data_of(n=10, width=2.0, **more):
    data = {"n": n, "y": Y[:n], "width": width, "groups": 1, "is_noisy": False}
    return data | {"group": np.ones(n, int)} | more


def log_evidence(y, width=2.0):
    return stats.multivariate_normal(cov=np.eye(len(y)) + width**2).logpdf(y)


def posterior(n=10, width=2.0):
    return stats.norm(Y[:n].sum() / (n + width**-2), (n + width**-2) ** -0.5)


DRAWS = {"mu[1]": posterior().rvs(2000, random_state=0)}


@pytest.fixture(scope="module")
def mean():
    return fire_is.from_stan(MEAN, data_of())


@pytest.fixture(scope="module")
def sampler():
    return cmdstanpy.CmdStanModel(stan_file=EVERY_TYPE)


@pytest.fixture(scope="module")
def fit(sampler):
    """Its six digits, CmdStan's old default, break the constraints' tolerance."""
    return sampler.sample(TABLES, chains=2, seed=1, sig_figs=6, show_progress=False)


def test_a_real_fit_is_read_from_its_files(fit):
    draws = fire_is.as_draws([fit, fit], discard=100)
    theirs = fit.draws_pd()["cells[2,1]"].to_numpy().reshape(2, -1)[:, 100:]
    ours = draws.values[:, draws.names.index("cells[2,1]")]
    assert_allclose(ours, np.tile(theirs.ravel(), 2))
    assert draws.chain.max() == 3


def test_density_and_gradient_are_cmdstans_but_for_a_constant(sampler):
    model = as_model(fire_is.from_stan(sampler, TABLES))
    u = np.random.default_rng(0).normal(size=(5, model.dimension))
    directions = u[:, 12:18].reshape(5, 2, 3)
    u[:, 12:18] /= np.repeat(np.linalg.norm(directions, axis=2), 3, axis=1)
    values, (ours, gradients), theirs = model.constrain(u), model.with_gradient(u), []
    for at in range(len(u)):
        point = {name: values[name][at] for name in model.free if name.isidentifier()}
        point["z"] = complex(values["z.real"][at], values["z.imag"][at])
        shares = [values["pair:2.1"][at], values["pair:2.2"][at]]
        point |= {"pair": (values["pair:1"][at], shares), "nothing": []}
        theirs += [sampler.log_prob(point, TABLES, sig_figs=14).to_numpy()[0]]
    assert_allclose(gradients, np.array(theirs)[:, 1:], atol=1e-8)
    assert np.ptp(ours - np.array(theirs)[:, 0]) < 1e-8
    assert_allclose(model.log_density(u), ours)


def test_every_constraint_keeps_its_meaning_and_its_constants(sampler, fit):
    before = Path(sampler.exe_file).read_bytes()
    target = fire_is.from_stan(sampler, TABLES | {"counts": 2 * COUNTS})
    result = fire_is.correct(fit, target, rng=0)
    shares = (2 * COUNTS + 1) / (2 * COUNTS + 1).sum(axis=1, keepdims=True)
    assert_close(result.expect("share"), shares, 1e-3)
    assert_close(result.expect("gap"), shares[0, 2] - shares[1, 2], 1e-3)
    assert_close(result.expect("cells"), [[11, 12, 13], [21, 22, 23]], 1e-3)
    assert_close(result.expect("direction"), np.eye(2, 3) * (1 - 1 / 8), 1e-3)
    assert_close(result.expect(["part", "z.imag", "pair:2.2"]), [0.5, -1, 0.75], 1e-3)
    tables = special.comb(2 * COUNTS.sum(axis=1) + 2, 2).prod()
    assert_close(result.log_evidence, -np.log(tables), 0.01)
    assert Path(sampler.exe_file).read_bytes() == before


def test_rounded_draws_all_have_coordinates(sampler, fit):
    target = fire_is.from_stan(sampler, TABLES)
    posed = pose(fire_is.as_draws(fit), target, None, Calling()).draws
    assert posed.weights is None
    # Stan gives the unit vectors' coordinates a chi distribution's lengths.
    assert_allclose(np.mean(posed.values[:, 12:18] ** 2), 1, atol=0.1)


def test_a_rejection_spoils_only_its_own_point():
    model = as_model(fire_is.from_stan(EVERY_TYPE, TABLES | {"most": 2}))
    u = np.ones((3, model.dimension))
    u[:, 4] = np.log([1, 3, 1])
    for values in (model.log_density(u), model.with_gradient(u)[0]):
        assert values[1] == -np.inf
        assert values[0] == values[2] > -np.inf


def test_a_new_prior_and_its_bayes_factor(mean):
    old = fire_is.reweight(DRAWS, mean, rng=0)
    new = fire_is.correct(DRAWS, fire_is.from_stan(MEAN, data_of(width=0.2)), rng=0)
    assert_close(new.expect("mu"), posterior(width=0.2).mean(), 1e-3)
    assert_close(new.expect("next"), posterior(width=0.2).mean(), 0.01)
    expected = log_evidence(Y, 0.2) - log_evidence(Y)
    assert_close(fire_is.log_bayes_factor(new, old), expected, 1e-3)


def test_a_sweep_over_the_data(mean):
    widths = {width: {"width": width} for width in (2.0, 0.2)}
    for width, result in fire_is.sweep(DRAWS, mean, widths, rng=0).items():
        assert_close(result.expect("mu"), posterior(width=width).mean(), 1e-3)


def test_without_draws_elements_count_from_one(mean):
    result = fire_is.sample(mean, rng=0)
    assert result.draws.names == ("mu[1]",)
    assert result.expect("log_lik").value.shape == (10,)
    assert_close(result.log_evidence, log_evidence(Y), 1e-3)


def test_a_further_group_starts_near_zero():
    target = fire_is.from_stan(MEAN, data_of(groups=2))
    with pytest.warns(UserWarning, match=r"lack mu\[2\]"):
        result = fire_is.correct(DRAWS, target, rng=0)
    assert_close(result.expect("mu"), [posterior().mean(), 0], 1e-3)


def test_integrals_and_probabilities(mean):
    found = fire_is.integrate("mu", DRAWS, log_target=mean, average=True, rng=0)
    assert_close(found, posterior().mean())
    far = posterior().isf(1e-7)
    assert_close(
        fire_is.probability(lambda p: p["mu"][0] - far, DRAWS, mean, rng=0), 1e-7
    )


def test_an_integrand_may_read_a_random_quantity(mean):
    options = {"log_target": mean, "average": True, "rtol": 0.01, "rng": 0}
    found = fire_is.integrate(lambda p: p["next"] ** 2, DRAWS, **options)
    assert_close(found, posterior().moment(2) + 1)


@pytest.mark.parametrize("var_name", [None, "terms"])
def test_loo_finds_log_lik(mean, var_name):
    cv = fire_is.loo(DRAWS, mean, var_name=var_name, rng=0)
    expected = [log_evidence(Y) - log_evidence(np.delete(Y, k)) for k in range(10)]
    assert_close(cv.pointwise, expected, 0.01)


@pytest.mark.parametrize("ahead", [1, 3])
def test_lfo_has_a_gradient_for_a_level_at_each_step_and_a_late_effect(ahead):
    n, rng = 24, np.random.default_rng(0)
    is_late = np.arange(n) >= 16
    design = np.c_[np.tri(n) / 2, 10 * is_late]
    y = np.cumsum(rng.normal(0, 0.5, n)) + 3 * is_late + rng.normal(size=n)
    data = {"n": n, "y": y, "is_late": 1 * is_late, "unused": np.zeros((0, 2))}
    draws = {
        "step": rng.normal(0, 0.5, (1, 500, n)),
        "effect": rng.normal(3, 1, (1, 500)),
    }
    cv = fire_is.lfo(draws, fire_is.from_stan(LEVEL, data), first=8, ahead=ahead, rng=0)
    root = np.linalg.cholesky(design @ design.T + np.eye(n))
    surprises = linalg.solve_triangular(root, y, lower=True)
    steps = stats.norm.logpdf(surprises) - np.log(np.diag(root))
    assert_close(cv.pointwise, np.convolve(steps[8:], np.ones(ahead), "valid"), 0.02)


def test_a_case_of_reals_never_gets_the_old_integers(mean):
    with pytest.raises(ValueError, match=r"non-int values.*name=group"):
        as_model(mean).with_case(group=np.ones(10))


def test_loo_says_what_a_program_lacks(fit):
    with pytest.raises(ValueError, match="log_lik"):
        fire_is.loo(fit, fire_is.from_stan(EVERY_TYPE, TABLES))


@pytest.mark.parametrize("suffix", [".json", ".data.R"])
def test_a_case_changes_entries_of_a_data_file(suffix, tmp_path):
    path = tmp_path / f"data{suffix}"
    if suffix == ".json":
        cmdstanpy.write_stan_json(str(path), data_of(2, y=[1.0, 2.0]))
    else:
        entries = "n <- 2", "y <- c(1.0, 2.0)", "width <- 2", "groups <- 1"
        path.write_text("\n".join([*entries, "group <- c(1, 1)", "is_noisy <- 0"]))
    model = as_model(fire_is.from_stan(MEAN, path))
    case = model.with_case(width=0.5).with_case(n=3, y=Y[:3], group=[1, 1, 1])
    for own, y, width in [(case, Y[:3], 0.5), (model, [1, 2], 2)]:
        expected = stats.norm.logpdf(0.3, 0, width) + stats.norm.logpdf(y, 0.3).sum()
        assert_allclose(own.log_density(np.array([[0.3]])), expected)
        assert own.deterministic["log_lik"].shape == (len(y),)
    with pytest.raises(ValueError, match="cannot set 'wide'"):
        model.with_case(wide=1)
    with pytest.raises(ValueError, match="no new prior"):
        model.with_case(mu=stats.norm())


@pytest.mark.parametrize(
    "make_pool", [multiprocessing.get_context("spawn").Pool, ThreadPoolExecutor]
)
def test_a_pool_changes_nothing(mean, make_pool):
    with make_pool(2) as pool:
        pooled = fire_is.correct(DRAWS, mean, pool=pool, rng=0)
    assert_array_equal(pooled.weights, fire_is.correct(DRAWS, mean, rng=0).weights)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({"n": 10, "groups": 1}, "variable name=y"),
        (data_of(width=-1), "width is -1"),
        (data_of(y=Y[:3]), "mismatch"),
        (data_of(group=[5] * 10), "index 5 out of range"),
        (data_of(y=object()), "must be numbers"),
        ([1, 2], "must map the names"),
    ],
)
def test_data_that_do_not_suit_are_refused(data, message):
    with pytest.raises((TypeError, ValueError), match=message):
        fire_is.from_stan(MEAN, data)


@pytest.mark.parametrize(
    ("data", "message"),
    [(data_of(width=0), "must be positive"), (data_of(is_noisy=1), "are random")],
)
def test_doubtful_data_get_a_notice(data, message):
    with pytest.warns(UserWarning, match=message):
        fire_is.from_stan(MEAN, data)


def test_what_cannot_be_built_says_why(tmp_path, monkeypatch):
    path = tmp_path / "program.stan"
    with pytest.raises(FileNotFoundError, match="no Stan program"):
        fire_is.from_stan(path)
    with pytest.raises(TypeError, match="write it to a file"):
        fire_is.from_stan(MEAN.read_text())
    path.write_text("parameters { real x }")
    with pytest.raises(ValueError, match=r"(?s)does not compile.*line 1"):
        fire_is.from_stan(path)
    path.write_text("parameters { real x; }")
    monkeypatch.setenv("CXX", "absent-compiler")
    with pytest.raises(FileNotFoundError, match=r"C\+\+ compiler"):
        fire_is.from_stan(path)
    monkeypatch.setenv("CXX", "false")
    with pytest.raises(RuntimeError, match="could not build"):
        fire_is.from_stan(path)
    monkeypatch.setenv("CMDSTAN", str(tmp_path))
    with pytest.raises(FileNotFoundError, match="install_cmdstan"):
        fire_is.from_stan(path)
    assert os.listdir(tmp_path) == ["program.stan"]


def test_a_build_is_reused_until_an_included_file_changes(mean, tmp_path, monkeypatch):
    folder = shutil.copytree(MEAN.parent, tmp_path / "with a space")
    monkeypatch.setenv("CXX", "absent-compiler")
    assert fire_is.from_stan(
        folder / MEAN.name, data_of()
    ).executable.path.is_relative_to(folder)
    included = folder / "unit_terms.stan"
    included.write_text(included.read_text().replace("/ 2", "/ 3"))
    with pytest.raises(FileNotFoundError, match="compiler"):
        fire_is.from_stan(folder / MEAN.name, data_of())


def servers(parent=None):
    children = psutil.Process(parent).children()
    return [child for child in children if child.name().startswith("mean-")]


def test_no_process_outlives_a_call_and_a_lost_one_is_replaced(mean):
    gc.collect()
    gc.disable()
    try:
        fire_is.correct(DRAWS, mean, rng=0)
        assert not servers()
    finally:
        gc.enable()
    model, u = as_model(mean), np.zeros((1, 1))
    before = model.log_density(u)
    (server,) = servers()
    server.send_signal(signal.SIGINT)
    os.waitid(os.P_PID, server.pid, os.WEXITED | os.WNOWAIT)
    assert model.log_density(u) == before


BUSY = """
import pickle, sys, numpy
from fire_is._target.models import as_model
model = as_model(pickle.load(sys.stdin.buffer))
print(flush=True)
while True:
    model.with_gradient(numpy.zeros((10**6, 1)))
"""


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGKILL])
def test_no_process_outlives_python(mean, ending):
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", BUSY], **pipes) as python:
        pickle.dump(mean, python.stdin)
        python.stdin.flush()
        python.stdout.readline()
        (server,) = servers(python.pid)
        python.send_signal(ending)
    _, alive = psutil.wait_procs([server], timeout=5)
    assert all(one.status() == psutil.STATUS_ZOMBIE for one in alive)

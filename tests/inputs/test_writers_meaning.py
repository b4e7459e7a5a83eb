"""Files and tables mean what their writers mean. The layouts follow their sources."""

import sys
from types import SimpleNamespace

import emcee
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import fire_is

RNG = np.random.default_rng(0)
X = RNG.uniform([0.1, 0.5], [0.5, 0.9], (400, 2))
POST = stats.norm.logpdf(X, [0.3, 0.7], 0.1).sum(axis=1)
INI = """\
## START_OF_PARAMS_INI
## [runtime]
## sampler = test
## END_OF_PARAMS_INI
## START_OF_VALUES_INI
## [cosmo]
## Omega_m = 0.1 0.3 0.5
## h0 = 0.5 0.9
## w = -1.0
## END_OF_VALUES_INI
## START_OF_PRIORS_INI
## [cosmo]
## h0 = gaussian 0.7 0.1
## END_OF_PRIORS_INI
"""


def cosmosis(folder, sampler, own, settings="", ending=""):
    names = "\t".join(["cosmo--omega_m", "cosmo--h0", "COSMO--SIGMA_8", *own])
    table = np.column_stack([X, X.prod(axis=1), *own.values()])
    rows = "".join("\t".join(map(str, row)) + "\n" for row in table)
    opening = f"#{names}\n#sampler={sampler}\n#n_varied=2\n{settings}{INI}"
    (folder / "chain.txt").write_text(opening + rows + ending)
    return folder / "chain.txt"


def test_cosmosis_gives_its_walkers_ranges_and_priors(tmp_path):
    path = cosmosis(
        tmp_path, "emcee", {"prior": 0 * POST, "post": POST}, "#walkers=8\n"
    )
    assert fire_is.read_draws(path).chain.tolist() == [*range(8)] * 50
    draws = fire_is.read_draws(path, discard=10, thin=2)
    assert draws.names == ("cosmo--omega_m", "cosmo--h0")
    assert np.array_equal(draws.values, X.reshape(50, 8, 2)[10::2].reshape(-1, 2))
    assert np.array_equal(draws.log_prob, POST.reshape(50, 8)[10::2].ravel())
    assert draws.bounds.tolist() == [[0.1, 0.5], [0.5, 0.9]]
    assert draws.provenance["fixed"] == {"cosmo--w": -1}
    assert list(draws.provenance["priors"]) == ["cosmo--h0"]
    assert draws.weights is None


@pytest.mark.parametrize(
    ("sampler", "own", "kept"),
    [
        ("nautilus", {"log_weight": POST - 900, "post": POST}, 400),
        ("multinest", {"post": POST, "weight": np.exp(POST)}, 150),
        (
            "importance",
            {"old_weight": X[:, 0], "log_weight": POST - np.log(X[:, 0])},
            400,
        ),
        ("apriori", {"prior": X[:, 0], "post": POST + X[:, 0]}, 400),
    ],
)
def test_cosmosis_gives_its_weights(tmp_path, sampler, own, kept):
    draws = fire_is.read_draws(
        cosmosis(tmp_path, sampler, own, ending=f"#nsample={kept}\n")
    )
    weights = np.exp(POST[-kept:])
    assert draws.weights / draws.weights.sum() == pytest.approx(weights / weights.sum())


def test_an_optimiser_of_cosmosis_is_refused(tmp_path):
    with pytest.raises(ValueError, match="maxlike sampler, and holds no posterior"):
        fire_is.read_draws(cosmosis(tmp_path, "maxlike", {"post": POST}))


def stan(path, columns, settings=""):
    text = pd.DataFrame(columns).to_csv(index=False)
    path.write_text(f"# stan_version_major = 2\n{settings}{text}")
    return path


def test_stans_diagnostic_file_is_not_a_chain(tmp_path):
    stan(tmp_path / "fit_1.csv", {"lp__": POST, "s": X[:, 0]})
    latent = {"lp__": POST, "s": np.log(X[:, 0]), "p_s": X[:, 1], "g_s": X[:, 1]}
    with pytest.raises(ValueError, match="diagnostic file"):
        fire_is.read_draws(stan(tmp_path / "fit_diagnostic_1.csv", latent))
    with pytest.warns(UserWarning, match="left out"):
        draws = fire_is.read_draws(tmp_path / "*.csv", params=["s"])
    assert draws.values[:, 0] == pytest.approx(X[:, 0])


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize("jacobian", [0, 1])
def test_stans_laplace_draws_follow_its_setting(tmp_path, jacobian):
    """The posterior is a Gamma(13, 1), and Stan approximates it in u = log x."""
    mode = 12 + jacobian
    z = np.random.default_rng(0).normal(size=6000)
    u = np.log(mode) + z / np.sqrt(mode)
    columns = {"log_p__": mode * u - np.exp(u), "log_q__": -(z**2) / 2, "x": np.exp(u)}
    settings = f"# method = laplace\n#   jacobian = {jacobian}\n"
    draws = fire_is.read_draws(stan(tmp_path / "fit.csv", columns, settings))
    paired = fire_is.reweight(draws, "stored", log_proposal="stored", rng=0)
    assert paired.diagnostics.reliable == bool(jacobian)
    right = (
        paired
        if jacobian
        else fire_is.reweight(draws, "stored", bounds=(0, None), rng=0)
    )
    assert right.mean().reliable
    assert right.mean().value == pytest.approx(13, abs=0.2)


def test_stans_own_names_are_kept_in_files_and_frames(tmp_path):
    names = ["lp", "z.1.real", "z.1.imag", "t:1", "t:2.1"]
    columns = {"lp__": POST} | dict.fromkeys(names, X[:, 0])
    for source in fire_is.read_draws(stan(tmp_path / "a.csv", columns)), columns:
        assert fire_is.as_draws(source).names == tuple(names)
        assert fire_is.as_draws(source, params=["z", "t"]).names == tuple(names[1:])


TREE = xr.Dataset(
    {"v": (("chain", "draw", "g"), X.reshape(2, 200, 2))}, coords={"g": ["b", "a"]}
)


def test_a_long_file_is_thinned_by_its_draws(tmp_path):
    TREE.to_dataframe().to_csv(tmp_path / "long.csv")
    draws = fire_is.read_draws(tmp_path / "long.csv", discard=0.5, thin=2)
    assert draws.names == ("v[b]", "v[a]")
    assert draws.values == pytest.approx(
        fire_is.as_draws(TREE, discard=0.5, thin=2).values
    )


def test_runs_in_one_frame_stay_further_draws():
    run = TREE.isel(g=0, drop=True).to_dataframe()
    assert fire_is.as_draws(
        pd.concat([run, run + 1], keys=["a", "b"])
    ).values.shape == (
        800,
        1,
    )
    with pytest.warns(UserWarning, match="row for every run"):
        fire_is.as_draws(pd.concat([run, run + 1], keys=["a", "b"], names=["run"]))


@pytest.mark.parametrize("group", [None, "fit", "/fit/posterior"])
def test_a_nested_group_keeps_its_statistics(tmp_path, group):
    pytest.importorskip("h5netcdf")
    lp = xr.Dataset({"lp": (("chain", "draw"), POST.reshape(2, 200))})
    tree = xr.DataTree.from_dict({"fit/posterior": TREE, "fit/sample_stats": lp})
    tree.to_netcdf(tmp_path / "fits.nc", engine="h5netcdf")
    draws = fire_is.read_draws(tmp_path / "fits.nc", group=group)
    assert np.array_equal(draws.values, X)
    assert np.array_equal(draws.log_prob, POST)


def test_nutpies_density_loses_its_jacobian():
    x = np.random.default_rng(0).gamma(6, size=(2, 500))

    def group(**variables):
        arrays = {name: (("chain", "draw"), own) for name, own in variables.items()}
        return xr.Dataset(arrays, attrs={"inference_library": "nutpie"})

    tree = xr.DataTree.from_dict(
        {
            "posterior": group(x=x),
            "unconstrained_posterior": group(x_log__=np.log(x)),
            "sample_stats": group(logp=stats.gamma.logpdf(x, 6) + np.log(x)),
        }
    )
    result = fire_is.reweight(tree, "stored", bounds=(0, None), rng=0)
    assert result.log_evidence.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.02)


@pytest.mark.filterwarnings("ignore")
def test_emcees_blobs_of_several_shapes_are_joined():
    sampler = emcee.EnsembleSampler(4, 2, lambda x: (-x @ x, x[0], "text", 2 * x))
    sampler.random_state = np.random.RandomState(0).get_state()
    sampler.run_mcmc(X[:4], 5)
    draws = fire_is.as_draws(sampler)
    assert np.array_equal(
        draws.derived["blobs"], draws.values[:, [0, 0, 1]] * [1, 2, 2]
    )


@pytest.mark.parametrize("kind", ["histogram", "new style"])
def test_new_parameters_start_from_any_scipy_distribution(kind):
    start = stats.rv_histogram(([1, 2], [0.0, 1, 2]), density=False)
    if kind == "new style" and hasattr(stats, "Uniform"):
        start = stats.Uniform(a=0.0, b=2.0)

    def log_q(x):
        return stats.norm.logpdf(x, [0.3, 1], 0.1).sum(axis=1)

    options = {"vectorize": True, "max_evaluations": 400, "rng": 0}
    result = fire_is.correct(X[:, 0], log_q, new_params={"b": start}, **options)
    assert result.mean().value == pytest.approx([0.3, 1], abs=0.01)


def test_a_commented_header_in_quotes(tmp_path):
    (tmp_path / "a.txt").write_text('"#a"\t"b"\n"0.5"\t"1.5"\n"0.7"\t"1.1"\n')
    assert fire_is.read_draws(tmp_path / "a.txt").names == ("a", "b")


def test_a_melted_or_stacked_table(tmp_path):
    wide = TREE["v"].to_dataset("g")
    melted = wide.to_dataframe().reset_index().melt(["chain", "draw"])
    frame = wide.to_dataframe().reset_index()
    frame.assign(sample="(0, 0)").to_csv(tmp_path / "stacked.csv")
    for draws in fire_is.as_draws(melted), fire_is.read_draws(tmp_path / "stacked.csv"):
        assert draws.names == ("b", "a")
        assert draws.values == pytest.approx(X)


@pytest.mark.parametrize("release", [1, 2])
def test_a_fit_of_cmdstanpy_is_read_from_its_files(release, tmp_path, monkeypatch):
    """The releases keep their files' names apart. `tests/stan` reads a real fit."""
    module = SimpleNamespace(CmdStanMCMC=type("CmdStanMCMC", (), {}))
    monkeypatch.setitem(sys.modules, "cmdstanpy", module)
    paths = [
        stan(tmp_path / f"{at}.csv", {"lp__": POST, "s": X[:, at]}) for at in (0, 1)
    ]
    fit, files = module.CmdStanMCMC(), {"csv_files": [*map(str, paths)]}
    vars(fit).update({"runset": SimpleNamespace(**files)} if release == 1 else files)
    draws = fire_is.as_draws([fit, fit], discard=100)
    assert draws.values[:, 0] == pytest.approx(np.tile(X[100:].T.ravel(), 2))
    assert draws.chain.max() == 3
    paths[1].unlink()
    with pytest.raises(ValueError, match=r"1\.csv is gone"):
        fire_is.as_draws(fit)


def test_stans_generated_quantities_are_not_multiplied(tmp_path):
    """Its mass matrix says that there are two parameters."""
    rng, runs = np.random.default_rng(0), []
    matrix = "# Diagonal elements of inverse mass matrix:\n# 1, 1\n"
    for name in "ab":
        columns = dict(
            zip(["lp__", "m", "s", "y_rep"], rng.normal(size=(4, 200)), strict=True)
        )
        runs.append(fire_is.read_draws(stan(tmp_path / name, columns, matrix)))
    with pytest.raises(ValueError, match="y_rep must be transformed parameters or gen"):
        fire_is.combine(runs)


def test_ultranests_results_and_file(tmp_path):
    unit = np.random.default_rng(0).random((500, 1))
    points = np.hstack([10 * unit - 5, unit**2])
    log_l = stats.norm.logpdf(points[:, 0])
    weights = np.exp(log_l) / np.exp(log_l).sum()
    run = {"upoints": unit, "points": points, "weights": weights, "logl": log_l}
    draws = fire_is.as_draws({"paramnames": ["a", "b"], "weighted_samples": run})
    assert draws.names == ("a",)
    assert draws.log_prob == pytest.approx(log_l - np.log(10))
    path = tmp_path / "weighted_post.txt"
    np.savetxt(
        path, np.c_[weights, log_l, points], header="weight logl a b", comments=""
    )
    for one in draws, fire_is.read_draws(path, params=["a"]):
        assert one.weights / one.weights.sum() == pytest.approx(weights)
        assert one.derived["log_likelihood"] == pytest.approx(log_l)

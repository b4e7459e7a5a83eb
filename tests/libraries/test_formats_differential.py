"""The same labelled draws, passed through each format, give one answer from each verb.

The posterior is that of five means, each seen three times under unit noise and a flat
prior. Each format gets the labels and the variables in an order of its own.
"""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fire_is

SITES, YEARS = ["north", "St. Paul"], [2021, 1999]
NAMES = ["s", *(f"m[{site}, {year}]" for site, year in product(SITES, YEARS))]
TRANSPOSED = ["s", *(f"m[{year}, {site}]" for site, year in product(SITES, YEARS))]
CHAINS, STEPS, SEEN = 2, 400, 3
Y = 3 * np.arange(5) + np.random.default_rng(0).normal(0, 0.5, (SEEN, 5))
MEANS, SD = Y.mean(axis=0), SEEN**-0.5
SLOPES = np.array([0.3, -0.3, 0.15, 0.0, -0.15])


def labelled(means, seed):
    x = np.random.default_rng(seed).normal(means, SD, (CHAINS, STEPS, 5))
    matrix = x[..., 1:].reshape(CHAINS, STEPS, 2, 2)
    return xr.Dataset(
        {
            "s": (("chain", "draw"), x[..., 0]),
            "m": (("chain", "draw", "site", "year"), matrix),
        },
        {"chain": range(CHAINS), "draw": range(STEPS), "site": SITES, "year": YEARS},
    )


DATA = labelled(MEANS, 1)
X = np.column_stack([DATA["s"].values.ravel(), DATA["m"].values.reshape(-1, 4)])
CHAIN = np.repeat(range(CHAINS), STEPS)


def rearranged(rng):
    """Return the data with their labels, axes and variables in a random order."""
    data = DATA.sel(site=rng.permutation(SITES), year=rng.permutation(YEARS))
    return data.transpose(*rng.permutation(list(data.dims)))[
        rng.permutation(["m", "s"]).tolist()
    ]


def table(rng, names=NAMES):
    """Return a column for each element, in a random order."""
    return {names[at]: X[:, at] for at in rng.permutation(len(names))}


def through_file(path, write):
    write(path)
    return fire_is.read_draws(path)


def through_arviz(rng, path):
    tree = xr.DataTree.from_dict({"posterior": rearranged(rng)})
    return through_file(path, lambda path: tree.to_netcdf(path, engine="h5netcdf"))


def through_getdist(rng, path):
    columns = table(rng, [n.replace(", ", ",").replace(" ", "_") for n in NAMES])
    values = np.column_stack([*columns.values()])
    return pytest.importorskip("getdist").MCSamples(
        samples=np.split(values, CHAINS), names=list(columns)
    )


def through_getdist_files(rng, path):
    through_getdist(rng, path).saveAsText(str(path))
    return fire_is.read_draws(path)


def through_bilby(rng, path):
    columns = table(rng)
    return pytest.importorskip("bilby").core.result.Result(
        outdir=str(path),
        search_parameter_keys=list(columns),
        fixed_parameter_keys=[],
        posterior=pd.DataFrame(columns),
    )


def through_cosmosis(rng, path):
    columns = table(rng, [name.replace(" ", "_").replace(",_", ",") for name in NAMES])
    header = "\t".join([*columns, "prior"]) + "\nsampler=metropolis\nn_varied=5"
    values = np.column_stack([*columns.values(), np.zeros(len(X))])
    return through_file(
        path,
        lambda path: np.savetxt(
            path, values, delimiter="\t", header=header, comments="#"
        ),
    )


def through_stan(rng, path):
    """Stan counts from 1, and its first index runs fastest."""
    names = {"s": 0, "m.1.1": 1, "m.2.1": 3, "m.1.2": 2, "m.2.2": 4}
    frame = pd.DataFrame({"lp__": -1.0} | {n: X[:, at] for n, at in names.items()})
    path.mkdir()
    for number, rows in frame.groupby(CHAIN):
        text = f"# stan_version_major = 2\n{rows.to_csv(index=False)}"
        (path / f"fit_{number}.csv").write_text(text)
    return fire_is.read_draws(path / "fit_*.csv")


def through_a_result(rng, path):
    result = fire_is.reweight(rearranged(rng), log_factor=np.zeros(len(X)))
    result.save(path)
    return fire_is.load(path)


def long_frame(rng):
    """Return a row for each chain, draw, site and year."""
    return rearranged(rng).to_dataframe(("chain", "draw", "site", "year"))


# These formats keep the labels.
LABELLED = {
    "xarray": lambda rng, _: rearranged(rng),
    "stacked": lambda rng, _: rearranged(rng).stack(sample=("chain", "draw")),
    "ArviZ's file": through_arviz,
    "long frame": lambda rng, _: long_frame(rng),
    "long file": lambda rng, path: through_file(path, long_frame(rng).to_csv),
    "pandas": lambda rng, _: pd.DataFrame({"chain": CHAIN} | table(rng)),
    "polars": lambda rng, _: pytest.importorskip("polars").DataFrame(table(rng)),
    "CSV": lambda rng, path: through_file(path, pd.DataFrame(table(rng)).to_csv),
    "anesthetic": lambda rng, _: pytest.importorskip("anesthetic").MCMCSamples(
        table(rng)
    ),
    "GetDist": through_getdist,
    "GetDist's files": through_getdist_files,
    "bilby": through_bilby,
    "CosmoSIS": through_cosmosis,
    "a saved result": through_a_result,
}
# These only count along each axis.
COUNTED = {
    "dict": lambda *_: {name: DATA[name].values for name in ("m", "s")},
    "Stan": through_stan,
}


class Format(NamedTuple):
    source: Any
    has_labels: bool

    def points(self, p):
        """Return the (k, 5) points of a mapping, in the order of `NAMES`."""
        if self.has_labels:
            names = TRANSPOSED if p.get(NAMES[1]) is None else NAMES
            return np.column_stack([p[name] for name in names])
        return np.column_stack([p["s"], p["m"].reshape(-1, 4)])

    def terms(self, p):
        return stats.norm.logpdf(Y, self.points(p)[:, None]).reshape(-1, Y.size)

    def log_posterior(self, p):
        return self.terms(p).sum(axis=1)

    def log_factor(self, p):
        return self.points(p) @ SLOPES

    def log_product(self, p):
        return self.log_posterior(p) + self.log_factor(p)

    def mean_of(self, result):
        return result.expect(self.points)


@pytest.fixture(params=[*LABELLED, *COUNTED])
def form(request, tmp_path):
    writers = LABELLED | COUNTED
    rng = np.random.default_rng(list(writers).index(request.param))
    source = writers[request.param](rng, tmp_path / "run")
    return Format(source, request.param in LABELLED)


OPTIONS = {"by_name": True, "vectorize": True, "rng": 0}


def test_reweight_and_the_exports(form):
    pytest.importorskip("getdist")
    result = fire_is.reweight(form.source, log_factor=form.log_factor, **OPTIONS)
    exact = np.average(X, axis=0, weights=np.exp(X @ SLOPES))
    assert_allclose(form.mean_of(result).value, exact, atol=0.002)
    for export in result.to_arviz(), result.to_getdist():
        again = fire_is.reweight(export, log_factor=lambda x: 0.0)
        assert_allclose(form.mean_of(again).value, exact, atol=0.05)


def test_correct(form):
    result = fire_is.correct(
        form.source, form.log_product, max_evaluations=150, **OPTIONS
    )
    assert_allclose(form.mean_of(result).value, MEANS + SLOPES * SD**2, atol=0.005)


def test_loo(form):
    cv = fire_is.loo(
        form.source, form.log_posterior, log_likelihood=form.terms, **OPTIONS
    )
    others = (SEEN * MEANS - Y) / (SEEN - 1)
    exact = stats.norm.logpdf(Y, others, np.sqrt(1 + 1 / (SEEN - 1)))
    assert_allclose(cv.pointwise.value, exact.ravel(), atol=0.06)


@pytest.fixture(scope="module")
def other_survey():
    return fire_is.fit_density(labelled(MEANS + 0.5, 2), rng=0)


def test_fit_density_and_combine(form, other_survey):
    density = fire_is.fit_density(form.source, rng=0)
    exact = stats.norm.logpdf(X, MEANS, SD).sum(axis=1)
    assert np.abs(density.logpdf(DATA).ravel() - exact).mean() < 0.25
    assert_allclose(
        other_survey.logpdf(fire_is.as_draws(form.source)), other_survey.logpdf(X)
    )
    joint = fire_is.combine([other_survey, density], rng=0)
    assert joint.draws.names == tuple(NAMES)
    assert_allclose(joint.mean().value, MEANS + 0.25, atol=0.08)

"""Which columns of two sources are the same, and the same answer from every format."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import fire_is
from fire_is._inputs.matching import Naming
from fire_is._inputs.provenance import noting


def vector(labels, dim="g"):
    values = np.zeros((1, 2, len(labels)))
    return xr.Dataset({"v": (("chain", "draw", dim), values)}, coords={dim: labels})


def table(*names):
    return pd.DataFrame(np.ones((2, len(names))), columns=names)


def aliased(**aliases):
    return noting(fire_is.as_draws(table(*aliases)), aliases=aliases)


STAN = table("lp__", "v[1]", "v[2]")
CASES = {
    "Stan and ArviZ": (STAN, {"v": np.zeros((3, 2))}, {"v[1]": "v[0]", "v[2]": "v[1]"}),
    "Stan and words": (STAN, vector(["b", "a"]), {"v[1]": "v[b]", "v[2]": "v[a]"}),
    "Stan's dots": (table("lp__", "v.1", "v.2"), STAN, {"v.1": "v[1]", "v.2": "v[2]"}),
    "real labels": (vector([1, 2]), vector([0, 1]), {"v[1]": "v[1]"}),
    "a selection": (vector([1, 0], "v_dim_0"), STAN, {"v[1]": "v[2]", "v[0]": "v[1]"}),
    "number types": (vector([2.0, 5.0]), vector([5, 9]), {"v[5.0]": "v[5]"}),
    "GetDist's spaces": (vector(["a b", "c"]), table("v[a_b]"), {"v[a b]": "v[a_b]"}),
    "commas": (
        table("m[0,1]", "m[1,1]"),
        {"m": np.zeros((3, 2, 2))},
        {"m[0,1]": "m[0, 1]", "m[1,1]": "m[1, 1]"},
    ),
    "one element": (table("lp__", "v[1]"), table("v"), {"v[1]": "v"}),
    "an alias": (aliased(a=["b"]), table("b", "c"), {"a": "b"}),
    "a name outranks it": (aliased(a=["b"], b=[]), table("b"), {"b": "b"}),
    "letter case": (table("a"), table("A"), {}),
}


@pytest.mark.parametrize("case", CASES)
def test_columns_are_matched_both_ways(case):
    *sources, expected = CASES[case]
    first, second = (Naming.of(fire_is.as_draws(one)) for one in sources)
    assert first.found_in(second) == expected
    assert second.found_in(first) == {b: a for a, b in expected.items()}


@given(
    st.permutations(["a", "b, c", "d"]), st.permutations([2020, 1, 7]), st.booleans()
)
def test_runs_are_pooled_by_their_labels_in_any_order(sites, years, is_transposed):
    values = np.arange(18.0).reshape(1, 2, 3, 3)
    coords = {"site": ["a", "b, c", "d"], "year": [1, 7, 2020]}
    run = xr.Dataset({"m": (("chain", "draw", "site", "year"), values)}, coords)
    other = run.sel(site=sites, year=years)
    other = other.transpose(..., "year", "site") if is_transposed else other
    pooled = fire_is.as_draws([run, other])
    assert np.array_equal(pooled.values, np.tile(values.reshape(2, 9), (2, 1)))
    assert pooled.chain.tolist() == [0, 0, 1, 1]


# One posterior of a number and a 2 by 2 matrix, whose elements all differ.
CENTRES = np.array([[1.0, 3.0], [5.0, 7.0]])
RNG = np.random.default_rng(0)
S, M = RNG.normal(-2, 1, (2, 250)), RNG.normal(CENTRES, 1, (2, 250, 2, 2))
DATA = xr.Dataset(
    {"s": (("chain", "draw"), S), "m": (("chain", "draw", "row", "col"), M)},
    coords={"chain": [0, 1], "draw": range(250)},
)


def columns(name_of):
    """In Stan's order, with the first index running fastest."""
    elements = {name_of(i, j): M[..., i, j].ravel() for j in (0, 1) for i in (0, 1)}
    return elements | {"s": S.ravel()}


def wide(name_of, **more):
    return pd.DataFrame({"chain": np.repeat([0, 1], 250), **more, **columns(name_of)})


def stan_files(folder):
    frame = wide(lambda i, j: f"m.{i + 1}.{j + 1}", lp__=-1.0)
    for number, rows in frame.groupby("chain"):
        text = rows.drop(columns="chain").to_csv(index=False)
        (folder / f"fit_{number}.csv").write_text(f"# stan_version_major = 2\n{text}")
    return fire_is.read_draws(folder / "fit_*.csv")


def written(folder, name, write):
    write(folder / name)
    return fire_is.read_draws(folder / name)


FORMATS = {
    "dict": lambda _: {"m": M, "s": S},
    "xarray": lambda _: DATA.transpose("draw", "chain", ...),
    "stacked": lambda _: DATA.stack(sample=("chain", "draw")),
    "long frame": lambda _: DATA.to_dataframe(("row", "chain", "draw", "col")),
    "long file": lambda folder: written(
        folder, "a.csv", DATA.to_dataframe(("chain", "draw", "row", "col")).to_csv
    ),
    "wide frame": lambda _: wide(lambda i, j: f"m[{i}, {j}]"),
    "CmdStanPy": lambda _: wide(lambda i, j: f"m[{i + 1},{j + 1}]", lp__=-1.0),
    "CmdStan": stan_files,
    "netCDF": lambda folder: written(
        folder, "a.nc", lambda path: DATA.to_netcdf(path, engine="scipy")
    ),
}


def log_q(p):
    return -0.5 * (((p["m"] - CENTRES - 0.1) ** 2).sum((1, 2)) + (p["s"] + 2) ** 2)


def log_factor(p):
    return 0.3 * p["m"][:, 0, 1] - 0.2 * p["s"]


@pytest.fixture(scope="module")
def density():
    return fire_is.fit_density(DATA, rng=0)


@pytest.mark.parametrize("form", FORMATS)
def test_every_format_gives_the_same_answers(form, tmp_path, density):
    source = FORMATS[form](tmp_path)
    options = {"by_name": True, "vectorize": True, "rng": 0}
    by_factor = fire_is.reweight(source, log_factor=log_factor, **options)
    plain = {"m": M.reshape(-1, 2, 2), "s": S.ravel()}
    exact = np.average(plain["m"], axis=0, weights=np.exp(log_factor(plain)))
    assert by_factor.expect("m").value == pytest.approx(exact, abs=0.01)
    exported = by_factor.to_arviz()["posterior"]["m"].mean(("chain", "draw"))
    assert exported.values == pytest.approx(exact, abs=0.1)

    moved = fire_is.correct(source, log_q, max_evaluations=150, **options)
    assert moved.expect("m").value == pytest.approx(CENTRES + 0.1, abs=0.01)
    assert density.logpdf(by_factor.draws) == pytest.approx(density.logpdf(plain))
    assert fire_is.as_draws([DATA, source]).values[500:] == pytest.approx(
        fire_is.as_draws(DATA).values
    )


@pytest.mark.parametrize("form", ["long frame", "CmdStan", "wide frame"])
def test_combine_joins_any_format_element_by_element(form, tmp_path, density):
    with pytest.warns(UserWarning, match="two runs of one posterior"):
        result = fire_is.combine([density, FORMATS[form](tmp_path)], rng=0)
    assert len(result.draws.names) == 5
    assert result.expect("m").value == pytest.approx(CENTRES, abs=0.2)

"""A PyMC model means what its own sampler takes it to mean, labels included."""

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose

import fire_is
from fire_is._target.calling import Calling
from fire_is._target.models import as_model, pose

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")

DAYS = pd.date_range("2031-05-01", periods=3)
LABELS = [["b", "c", "a"], [30, 10, 20], DAYS]
PRIORS = [
    lambda name, scale: pm.Normal(name, 1, scale, dims="t"),
    lambda name, scale: pm.HalfNormal(name, scale, dims=("s", "t")),
    lambda name, scale: pm.Uniform(name, -scale, 2 * scale, dims="t"),
    lambda name, scale: pm.Dirichlet(name, scale * np.ones(3), dims="t"),
    lambda name, scale: pm.Beta(name, 2, scale, dims=("t", "s")),
    lambda name, scale: pm.ZeroSumNormal(name, scale, dims="t"),
]


@pytest.fixture(autouse=True)
def _without_a_compiler():
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


def posed(draws, model):
    return pose(fire_is.as_draws(draws), model, None, Calling())


@pytest.mark.filterwarnings("ignore:Data in y contains missing")
@pytest.mark.parametrize("seed", range(6))
def test_generated_models_have_their_own_density_at_shuffled_labels(seed):
    rng = np.random.default_rng(seed)
    with pm.Model(coords={"t": LABELS[seed % 3], "s": [1, 0]}) as model:
        scale = pm.Gamma("scale", 6, 2)
        x = pm.Data("x", np.zeros(3), dims="t")
        mean = 0
        for number in (seed % 3, 3 + rng.integers(3)):
            value = PRIORS[number](f"v{number}", scale)
            mean += x * (value.ravel() * rng.normal(size=3 * value.ndim)).sum()
        seen = np.ma.masked_array(rng.normal(size=3), np.arange(3) == rng.integers(3))
        pm.Normal("y", pm.Deterministic("mean", mean, dims="t"), scale, observed=seen)
        pm.Potential("pull", -scale * rng.random())
        pm.set_data({"x": rng.normal(size=3)})
    points = [
        {name: rng.normal(size=like.shape) for name, like in start.items()}
        for start in [model.initial_point(0)] * 5
    ]
    constrain = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars
    )
    arrays = zip(model.free_RVs, zip(*map(constrain, points), strict=True), strict=True)
    dims = model.named_vars_to_dims
    draws = xarray.Dataset(
        {
            rv.name: (("draw", *dims.get(rv.name, ["gap"] * rv.ndim)), np.array(array))
            for rv, array in arrays
        },
        {dim: list(labels) for dim, labels in model.coords.items()},
    )
    problem = posed(draws.isel(t=[2, 0, 1], s=[1, 0]).transpose(..., "t"), model)
    own = list(map(model.compile_logp(), points))
    assert_allclose(problem.target(problem.draws.values), own, rtol=1e-8)


def over(labels):
    with pm.Model(coords={"t": labels}) as model:
        pm.Normal("v", dims="t")
    return model


def dataset(labels, name="v"):
    values = np.random.default_rng(0).normal([0, 1, 2], 1e-3, (20, 3))
    coords = {} if labels is None else {"t": labels}
    return xarray.Dataset({name: (("draw", "t"), values)}, coords)


def table(*labels):
    return pd.DataFrame(dataset(None)["v"].values, columns=[f"v[{x}]" for x in labels])


@pytest.mark.parametrize(
    ("draws", "labels", "order"),
    [
        (dataset([1.0, 2.0, 3.0]), [3, 1, 2], [2, 0, 1]),
        (dataset([0, 1, 2]), [2, 0, 1], [2, 0, 1]),
        (dataset(DAYS), DAYS.date[::-1], [2, 1, 0]),
        (dataset(DAYS.as_unit("s")), DAYS.to_numpy()[::-1], [2, 1, 0]),
        (
            dataset(DAYS.tz_localize("Asia/Tokyo")),
            DAYS.tz_localize("Asia/Tokyo")[::-1],
            [2, 1, 0],
        ),
        (dataset(DAYS - DAYS[0]), (DAYS - DAYS[0])[::-1], [2, 1, 0]),
        (table("c", "a", "b"), ["a", "b", "c"], [1, 2, 0]),
        (table(1990, 1970, 1980), [1980, 1990, 1970], [2, 0, 1]),
        (table(1, 2, 3), ["c", "a", "b"], [0, 1, 2]),
        (dataset(None), [2, 0, 1], [0, 1, 2]),
        ({"v": dataset(None)["v"].values}, [2, 0, 1], [0, 1, 2]),
        (dataset([0, 1, 2]), [1, 2, 3], None),
        (dataset(DAYS), DAYS.shift(1), None),
        (dataset([7, 8, 9]), ["a", "b", "c"], None),
        (table("a", "b", "d"), ["a", "b", "c"], None),
    ],
)
def test_labels_match_by_value_and_positions_by_position(draws, labels, order):
    if order is None:
        with pytest.raises(ValueError, match="'v' has shape"):
            posed(draws, over(labels))
    else:
        assert_allclose(posed(draws, over(labels)).draws.values[0], order, atol=0.01)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_the_export_is_as_the_model_has_it_and_the_result_as_the_draws_do(tmp_path):
    with pm.Model(coords={"t": DAYS[::-1]}) as model:
        v = pm.Normal("v", [2, 1, 0], 0.1, dims="t")
        pm.Deterministic("is_high", v > 1.5, dims="t")
    values = np.random.default_rng(0).normal([0, 1, 2], 0.12, (500, 3))
    both = {name: (("draw", "t"), values) for name in ("gone", "v")}
    result = fire_is.reweight(xarray.Dataset(both, {"t": DAYS}), model, rng=0)
    assert_allclose(result.expect("v").value, [0, 1, 2], atol=0.05)
    result.save(tmp_path / "result.nc")
    exported = fire_is.load(tmp_path / "result.nc").to_arviz()
    for array in (exported["posterior"]["v"], exported["derived"]["gone"]):
        assert array.indexes["t"].equals(DAYS[::-1])
        assert_allclose(array.mean(("chain", "draw")), [2, 1, 0], atol=0.05)
    assert exported["derived"]["is_high"].dtype == bool


@pytest.mark.parametrize("years", [[2001, 2002], [2002, 2003, 2004], range(2001, 2006)])
def test_a_deterministic_over_new_labels_replaces_the_old_one(years):
    with pm.Model(coords={"t": years}) as model:
        pm.Deterministic("v", pm.Normal("a") * 0 + np.array(years), dims="t")
    draws = dataset([2001, 2002, 2003])
    draws["gone"] = draws["v"]
    draws["a"] = ("draw", np.linspace(-1, 1, 20))
    declared, _ = posed(draws, model).declared_draws()
    assert declared.names == (*(f"v[{year}]" for year in years), "a")
    assert_allclose(declared.values[0, :-1], years)
    assert list(declared.derived) == ["gone[2001]", "gone[2002]", "gone[2003]"]


def test_a_random_deterministic_has_new_noise_and_leaves_the_generator_alone():
    with pm.Model() as model:
        noise = pm.Normal.dist(0, 3, shape=2)
        pm.Deterministic("next", pm.Normal("a") + noise)
    (generator,) = pm.pytensorf.find_rng_nodes([noise])
    before = generator.get_value().bit_generator.state
    declared, _ = posed({"a": np.linspace(0, 0.1, 600)}, model).declared_draws()
    assert (
        len(set(np.round(declared.derived["next[0]"] - declared.values[:, 0], 9)))
        == 600
    )
    assert declared.derived["next[1]"].std() == pytest.approx(3, abs=0.3)
    assert generator.get_value().bit_generator.state == before


def test_masks_branches_and_a_total_size_give_the_density_of_pymc():
    y = np.linspace(-1, 1, 6)
    with pm.Model() as model:
        mean = pm.Normal("mean")
        pm.Normal(
            "y", pytensor.ifelse(mean > 0, mean, 2 * mean), observed=y, total_size=6
        )
    with pm.Model() as masked:
        mean = pm.Normal("mean")
        pm.Potential("below", (y - mean)[pm.math.lt(y, mean)].sum())
    u = np.array([[-0.5], [0.1], [0.7]])
    for one in (model, masked):
        own = one.compile_logp(mode="FAST_COMPILE")
        assert_allclose(
            as_model(one).log_density(u), [own({"mean": at}) for (at,) in u]
        )


def test_a_minibatch_of_the_predictors_alone_is_refused():
    with pm.Model() as model:
        x = pm.Minibatch(np.arange(9.0), batch_size=3)
        pm.Normal("y", pm.Normal("slope") * x, observed=np.zeros(3))
    with pytest.raises(ValueError, match=r"subsamples its data \(in y\)"):
        as_model(model)


def test_a_new_ordered_vector_starts_in_order():
    with pm.Model() as model:
        pm.Normal("mean")
        ordered = pm.distributions.transforms.ordered
        pm.Normal("cuts", shape=8, transform=ordered, initval=np.arange(8.0))
    draws = fire_is.as_draws({"mean": np.random.default_rng(0).normal(size=200)})
    with pytest.warns(UserWarning, match="lack 'cuts'"):
        problem = pose(draws, model, None, Calling(), may_lack=True)
    assert problem.draws.weights is None
    assert np.isfinite(problem.draws.values).all()


def test_a_model_with_named_dimensions_has_pymcs_density_and_terms():
    pmd, rng = pytest.importorskip("pymc.dims"), np.random.default_rng(0)
    y = rng.normal(size=(2, 3))
    with pm.Model(coords={"trial": [7, 5], "item": list("xyz")}) as model:
        shares = pmd.Dirichlet(
            "shares", pmd.as_xtensor(np.ones(3), dims=("item",)), core_dims="item"
        )
        shift = pmd.ZeroSumNormal("shift", core_dims="trial")
        weight = pmd.Data("weight", np.array([1.0, 2.0]), dims=("trial",))
        mean = pmd.Deterministic("mean", shares + weight * shift)
        seen = pmd.as_xtensor(y, dims=("trial", "item"))
        pmd.Normal("y", mean, pmd.HalfNormal("sd"), observed=seen, dims=seen.dims)
    adapter = as_model(model)
    u = rng.normal(size=(3, adapter.dimension))
    names = [value.name for value in model.value_vars]
    point = dict(zip(names, [u[0, :2], u[0, 2:3], u[0, 3]], strict=True))
    values, gradient = adapter.with_gradient(u)
    assert_allclose(values[0], model.compile_logp()(point))
    assert_allclose(gradient[0], model.compile_dlogp()(point))
    declared = adapter.constrain(u)
    assert_allclose(adapter.unconstrain(declared), u)
    assert adapter.draw_prior(5, 0)["shares"].shape == (5, 3)
    (table,) = adapter.observations("y")
    assert [table.dimension_of(axis) for axis in (0, 1)] == ["trial", "item"]
    residuals = (y - declared["mean"][0].T) / declared["sd"][0]
    exact = -(residuals**2 + np.log(2 * np.pi)) / 2 - np.log(declared["sd"][0])
    assert_allclose(adapter.terms(u, "y")[1][0], exact.ravel())
    doubled = adapter.with_case(weight=[2.0, 4.0]).constrain(u)["mean"]
    assert_allclose(
        2 * declared["mean"] - doubled, declared["shares"][..., None] * np.ones(2)
    )


def test_data_that_were_set_for_predictions_are_named():
    with pm.Model() as model:
        x = pm.Data("x", np.arange(6.0))
        pm.Normal("y", pm.Normal("b") * x, observed=np.arange(6.0), shape=x.shape)
        pm.set_data({"x": np.arange(4.0)})
    with pytest.raises(ValueError, match="If x were set for predictions"):
        fire_is.loo({"b": np.linspace(0, 2, 50)}, model)

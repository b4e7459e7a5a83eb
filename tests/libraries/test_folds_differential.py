"""Over generated models, our folds are the library's own pointwise log likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fire_is
from fire_is._loo.grouping import Grouping
from fire_is._target.models import as_model

pytestmark = pytest.mark.filterwarnings("ignore:Data in")
DIMS = ("site", "year", "batch")


@pytest.fixture
def uncompiled():
    with pytest.importorskip("pytensor").config.change_flags(mode="FAST_COMPILE"):
        yield


def our_folds(target, values, name):
    """Return the grouping, and the (draws, folds) terms at these values."""
    model = as_model(target)
    u = model.unconstrain(values)
    grouping = Grouping.of({name: model.observations(name)[0]}, None)
    in_fold = grouping.of_term[:, None] == np.arange(len(grouping.labels))
    return grouping, model.terms(u, name)[1] @ in_fold


def some_labels(rng, length):
    pd = pytest.importorskip("pandas")
    return [
        [f"s{at}" for at in rng.permutation(length)],
        (2000 + rng.permutation(length)).tolist(),
        list(pd.date_range("2020-01-01", periods=length)),
    ][rng.integers(3)]


@pytest.mark.parametrize("seed", range(8))
def test_pymc(seed, uncompiled):
    pm, az = pytest.importorskip("pymc"), pytest.importorskip("arviz")
    rng = np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 5, rng.integers(1, 4)))
    family, has_gaps = (
        ["normal", "vector", "censored", "counts"][seed % 4],
        seed in (4, 5),
    )
    coords = {dim: some_labels(rng, n) for dim, n in zip(DIMS, shape, strict=False)}
    dims, is_seen = tuple(coords), np.ones(shape, bool)
    y = rng.normal(size=(*shape, 2) if family == "vector" else shape)
    if has_gaps:
        is_seen.flat[rng.integers(is_seen.size)] = False
        y[~is_seen] = np.nan
    with pm.Model(coords=coords | {"part": ["x", "y"]}) as model:
        mean, sd = pm.Normal("mean", dims=dims[-1]), pm.HalfNormal("sd")
        if family == "normal":
            pm.Normal("y", mean, sd, observed=y, dims=dims)
        elif family == "vector":
            means = mean[:, None] * np.ones(2)
            pm.MvNormal(
                "y", means, sd * (np.eye(2) + 1), observed=y, dims=(*dims, "part")
            )
        elif family == "censored":
            inner = pm.Normal.dist(mean, sd)
            pm.Censored("y", inner, None, 0.5, observed=y.clip(max=0.5), dims=dims)
        else:
            counts = rng.poisson(3, shape)
            pm.NegativeBinomial(
                "y", mu=pm.math.exp(mean), alpha=sd, observed=counts, dims=dims
            )
    name, free = model.observed_RVs[0].name, as_model(model).free
    values = {one: rng.uniform(0.5, 2, (3, *free[one].shape)) for one in free}
    tree = az.from_dict({"posterior": {one: own[None] for one, own in values.items()}})
    theirs = pm.compute_log_likelihood(
        tree,
        model=model,
        extend_inferencedata=False,
        progressbar=False,
    )[name][0]
    grouping, terms = our_folds(model, values, name)
    assert_allclose(terms, theirs.values.reshape(3, -1))
    assert tuple(len(labels) for _, labels in grouping.axes) == theirs.shape[1:]
    places = np.argwhere(is_seen)
    labels = [
        tuple(coords[dim][at] for dim, at in zip(dims, one, strict=True))
        for one in places
    ]
    assert list(grouping.labels) == [one if len(dims) > 1 else one[0] for one in labels]
    if not has_gaps:
        assert tuple(dim for dim, _ in grouping.axes) == theirs.dims[1:]


@pytest.mark.parametrize("seed", range(12))
def test_numpyro(seed):
    numpyro = pytest.importorskip("numpyro")
    dist, rng = numpyro.distributions, np.random.default_rng(seed)
    shape = tuple(rng.integers(2, 5, rng.integers(1, 3)).tolist())
    event = ["none", "independent", "joint"][seed % 3]
    masking = ["none", "handler", "method", "obs_mask"][seed % 4]
    y = rng.normal(size=shape if event == "none" else (*shape, 3))
    is_seen = np.ones(shape, bool)
    is_seen.flat[rng.integers(is_seen.size)] = masking == "none"
    weights = rng.uniform(0.5, 2, shape) if rng.random() < 0.5 else np.ones(())

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        seen = {
            "none": dist.StudentT(4, mean),
            "independent": dist.Normal(mean, np.array([1, 2, 3])).to_event(1),
            "joint": dist.MultivariateNormal(mean * np.ones(3), np.eye(3) + 1),
        }[event]
        with (
            numpyro.plate_stack("plate", shape),
            numpyro.handlers.scale(scale=weights),
            numpyro.handlers.mask(mask=is_seen if masking == "handler" else True),
        ):
            seen = seen.mask(is_seen) if masking == "method" else seen
            numpyro.sample(
                "y", seen, obs=y, obs_mask=is_seen if masking == "obs_mask" else None
            )

    values, name = {"mean": rng.normal(size=3)}, "y"
    if masking == "obs_mask":
        values["y_unobserved"], name = rng.normal(size=(3, *y.shape)), "y_observed"
    theirs = weights * numpyro.infer.log_likelihood(model, values)[name]
    grouping, terms = our_folds(fire_is.from_numpyro(model), values, name)
    assert_allclose(terms, np.asarray(theirs)[:, is_seen], rtol=1e-5)
    assert grouping.labels.tolist() == np.flatnonzero(is_seen).tolist()
    if masking == "none":
        assert tuple(len(labels) for _, labels in grouping.axes) == theirs.shape[1:]

"""`loo` of PyMC and NumPyro models, against Gaussian closed forms and ArviZ."""

import numpy as np
import pytest
from linear_models import Linear, hierarchy

import fire_is

GROUP = np.arange(60) % 20


@pytest.mark.parametrize("is_centred", [True, False])
def test_pymc_effects_of_their_own(is_centred):
    pm = pytest.importorskip("pymc")
    exact, names = hierarchy(np.arange(40)), [f"site {at}" for at in range(40)]
    x = exact.draws()
    with pm.Model(coords={"site": names}) as model:
        mean = pm.Normal("mean", 0, exact.prior_sd[0])
        if is_centred:
            effects = pm.Normal("effects", mean, 2, dims="site")
        else:
            effects = mean + 2 * pm.Normal("effects", dims="site")
        pm.Normal("y", effects, exact.noise, observed=exact.y, dims="site")
    draws = {
        "mean": x[:, 0],
        "effects": x[:, :1] + x[:, 1:] if is_centred else x[:, 1:] / 2,
    }
    cv = fire_is.loo(draws, model, rng=0)
    exact.assert_agrees(cv)
    assert cv.labels.tolist() == names
    assert cv.mended.all()


def test_pymc_agrees_with_arviz_where_every_k_is_small():
    pm, az = pytest.importorskip("pymc"), pytest.importorskip("arviz")
    rng = np.random.default_rng(0)
    exact = Linear(np.ones((80, 1)), rng.normal(size=80), np.array([3.0]), 1.0)
    with pm.Model() as model:
        mean = pm.Normal("mean", 0, 3)
        pm.Normal("y", mean, 1, observed=exact.y)
        pm.Normal("other", 0, 1, observed=[0.3])
        fit = pm.sample(cores=1, chains=2, random_seed=0, progressbar=False)
        pm.compute_log_likelihood(fit, progressbar=False)
    with pytest.raises(ValueError, match=r"var_name.*y, other"):
        fire_is.loo(fit, model)
    cv = fire_is.loo(fit, model, var_name="y", rng=0)
    theirs = az.loo(fit, var_name="y", pointwise=True)
    assert not cv.mended.any()
    assert cv.pointwise.value == pytest.approx(theirs.elpd_i.values, abs=1e-3)
    assert (cv.se, cv.p) == pytest.approx((theirs.se, theirs.p), abs=0.01)
    table = az.compare({"ours": cv.to_arviz(), "theirs": theirs})
    assert abs(table["elpd"].diff().iloc[1]) < 0.11


def test_numpyro_groups_with_a_factor_beside_them():
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions as dist

    exact = hierarchy(GROUP)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0, exact.prior_sd[0]))
        effects = numpyro.sample("effects", dist.Normal(0, 2).expand([20]))
        numpyro.factor("constant", 1.0)
        seen = dist.Normal(mean + effects[GROUP], exact.noise).to_event(1)
        numpyro.sample("y", seen, obs=exact.y)

    x = exact.draws()
    draws, target = {"mean": x[:, 0], "effects": x[:, 1:]}, fire_is.from_numpyro(model)
    exact.assert_agrees(fire_is.loo(draws, target, groups=GROUP, rng=0), GROUP)
    exact.assert_agrees(fire_is.loo(draws, target, rng=0))


def normal_mean(y):
    """Return the closed form of a mean with a standard normal prior, and its draws."""
    exact = Linear(np.ones((len(y), 1)), y, np.ones(1), 1.0)
    return exact, {"mean": exact.draws()[:, 0]}


def test_potentials_are_left_out_by_name_or_mentioned():
    numpyro = pytest.importorskip("numpyro")
    dist, y = numpyro.distributions, np.random.default_rng(0).normal(size=24)
    exact, draws = normal_mean(y)

    def model(split):
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean), obs=y[:split])
        numpyro.factor("rest", dist.Normal(mean).log_prob(y[split:]))

    halves = fire_is.from_numpyro(model, 12)
    with pytest.raises(ValueError, match="potential 'rest' has a term for each"):
        fire_is.loo(draws, halves)
    cv = fire_is.loo(draws, halves, var_name=["y", "rest"], rng=0)
    exact.assert_agrees(cv)
    assert cv.labels[12] == ("rest", 0)
    pairs = np.arange(24) % 12
    cv = fire_is.loo(draws, halves, var_name=["y", "rest"], groups=pairs, rng=0)
    exact.assert_agrees(cv, pairs)
    with pytest.warns(UserWarning, match="'rest' is taken for a prior"):
        cv = fire_is.loo(draws, fire_is.from_numpyro(model, 20), rng=0)
    assert cv.pointwise.value == pytest.approx(exact.exact()[:20], abs=0.05)


def test_a_mask_that_moves_with_the_parameters_is_refused():
    numpyro = pytest.importorskip("numpyro")
    dist, y = numpyro.distributions, np.linspace(-1, 1, 30)

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("low", dist.Normal(mean).mask(y < mean), obs=y)
        numpyro.sample("high", dist.Normal(mean).mask(y >= mean), obs=y)

    with pytest.raises(ValueError, match=r"depends on the parameters"):
        fire_is.loo(
            normal_mean(y)[1], fire_is.from_numpyro(model), var_name=["low", "high"]
        )


@pytest.mark.filterwarnings("ignore:Data in")
def test_a_row_with_a_gap_is_refused():
    pm = pytest.importorskip("pymc")
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        rows = np.array([[0, 1], [np.nan, 2], [1, 1]])
        pm.MvNormal("y", pm.Normal("mean") * np.ones(2), np.eye(2), observed=rows)
    draws = {"mean": rng.normal(size=99), "y_unobserved": rng.normal(size=(99, 1))}
    with pytest.raises(ValueError, match=r"'y' is multivariate.*missing"):
        fire_is.loo(draws, model)


@pytest.mark.parametrize("library", ["pymc", "numpyro"])
def test_one_joint_normal_gives_each_element_given_the_others(library):
    module, rng = pytest.importorskip(library), np.random.default_rng(0)
    design = np.column_stack([np.ones(15), rng.normal(size=(15, 4))])
    exact = Linear(design, rng.normal(size=15), np.ones(5), 1.0)
    cov = design[:, 1:] @ design[:, 1:].T + np.eye(
        15
    )  # All but the mean are summed out.
    if library == "pymc":
        with module.Model() as target:
            module.MvNormal(
                "y", module.Normal("mean") * np.ones(15), cov, observed=exact.y
            )
    else:

        def model():
            mean = module.sample("mean", module.distributions.Normal()) * np.ones(15)
            module.sample(
                "y", module.distributions.MultivariateNormal(mean, cov), obs=exact.y
            )

        target = fire_is.from_numpyro(model)
    draws = {"mean": exact.draws()[:, 0]}
    exact.assert_agrees(fire_is.loo(draws, target, rng=0))
    with pytest.raises(ValueError, match="one joint normal"):
        fire_is.loo(draws, target, groups=np.arange(15) % 3)


def test_any_other_joint_density_is_refused():
    numpyro = pytest.importorskip("numpyro")
    dist = numpyro.distributions

    def model():
        walk = dist.GaussianRandomWalk(numpyro.sample("sd", dist.HalfNormal()), 5)
        numpyro.sample("y", walk, obs=np.arange(5.0))

    with pytest.raises(ValueError, match="one joint density"):
        fire_is.loo({"sd": np.linspace(1, 2, 99)}, fire_is.from_numpyro(model))

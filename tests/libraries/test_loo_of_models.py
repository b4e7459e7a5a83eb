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

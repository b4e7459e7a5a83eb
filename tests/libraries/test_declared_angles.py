"""What other libraries declare to be an angle is one."""

import numpy as np
import pytest
from scipy.stats import vonmises

import fire_is

DRAWS = {"phi": np.random.default_rng(0).vonmises(np.pi - 0.4, 200, 2000)}


def assert_is_at_the_seam(result, name="phi"):
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(0, abs=0.02)
    row = result.summary().loc[name]
    assert row["mean"] == pytest.approx(np.pi - 0.02, abs=0.003)
    assert row["97.5%"] == pytest.approx(np.pi - 0.02 + 1.96 * 200**-0.5, abs=0.005)


def test_pymc():
    pm = pytest.importorskip("pymc")
    with pm.Model() as circular:
        pm.VonMises("phi", mu=np.pi - 0.02, kappa=200)
    assert_is_at_the_seam(fire_is.correct(DRAWS, circular, rng=0))

    with pm.Model() as uniform:
        phi = pm.Uniform("phi", -np.pi, np.pi)
        pm.Normal("other")
        seen = pm.logp(pm.VonMises.dist(np.pi - 0.02, 200), phi)
        pm.Potential("seen", seen + np.log(2 * np.pi))
    new = {"other": (-1, 1)}
    result = fire_is.correct(DRAWS, uniform, periodic=["phi"], new_params=new, rng=0)
    assert_is_at_the_seam(result)
    with pytest.raises(ValueError, match="fixed interval"):
        fire_is.correct(DRAWS, uniform, periodic=["other"], new_params=new)


@pytest.mark.parametrize("others", [0, 20], ids=["flows", "chains"])
@pytest.mark.parametrize("is_reparameterised", [False, True])
def test_numpyro(is_reparameterised, others):
    numpyro = pytest.importorskip("numpyro")
    from numpyro import distributions as dist
    from numpyro.infer.reparam import CircularReparam

    name = "phi_unwrapped" if is_reparameterised else "phi"
    draws = {
        name: DRAWS["phi"],
        "z": np.random.default_rng(1).normal(size=(2000, others + 1)),
    }

    def model():
        numpyro.sample("z", dist.Normal().expand([others + 1]))
        config = {"phi": CircularReparam()} if is_reparameterised else {}
        with numpyro.handlers.reparam(config=config):
            numpyro.sample("phi", dist.VonMises(np.pi - 0.02, 200.0))

    assert_is_at_the_seam(
        fire_is.correct(draws, fire_is.from_numpyro(model), rng=0), name
    )


def test_getdist_there_and_back():
    getdist = pytest.importorskip("getdist")
    ranges = {"phi": [-np.pi, np.pi, True]}
    source = getdist.MCSamples(
        samples=DRAWS["phi"][:, None], names=["phi"], ranges=ranges
    )
    result = fire_is.correct(source, vonmises(200, np.pi - 0.02).logpdf, rng=0)
    assert_is_at_the_seam(result)
    assert result.to_getdist().ranges.periodic == {"phi"}


def test_cobaya(tmp_path):
    cobaya = pytest.importorskip("cobaya")
    phi = {"prior": {"min": -np.pi, "max": np.pi}, "periodic": True, "proposal": 0.5}
    info = {
        "likelihood": {"seen": "lambda phi: -9 * np.cos(phi)"},
        "params": {"phi": phi},
        "sampler": {
            "mcmc": {
                "max_samples": 400,
                "seed": 0,
                "learn_proposal": False,
                "max_tries": 10**4,
            }
        },
        "output": str(tmp_path / "run"),
    }
    cobaya.run(info)
    draws = fire_is.read_draws(tmp_path / "run")
    same = fire_is.reweight(draws, log_factor=np.zeros(len(draws.values)))
    assert same.summary().loc["phi", "sd"] == pytest.approx(1 / 3, abs=0.1)

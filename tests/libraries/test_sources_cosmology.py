"""GetDist, anesthetic and Cobaya."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from problems import PUBLIC_DATA, errors_off, needs_public_data
from scipy import stats

import fire_is
from fire_is._inputs.stored import stored_log_density
from fire_is._target import integrand_values, log_values

anesthetic = pytest.importorskip("anesthetic")
cobaya = pytest.importorskip("cobaya")
getdist = pytest.importorskip("getdist")

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

X = np.random.default_rng(0).normal(0, 2, (3000, 2))
# toward N(1, 1)
WEIGHTS = np.exp((stats.norm.logpdf(X, 1) - stats.norm.logpdf(X, 0, 2)).sum(axis=1))


def test_mcsamples_keep_everything():
    table = np.column_stack([X, X.sum(axis=1)])
    samples = getdist.MCSamples(
        samples=np.split(table, [1000]),
        weights=np.split(WEIGHTS, [1000]),
        loglikes=np.split(X[:, 0] ** 2, [1000]),
        names=["a", "b", "total*"],
        labels=[r"\alpha", "b", r"\Sigma"],
        ranges={"a": (-20, None)},
    )
    draws = fire_is.as_draws(samples)
    assert (draws.names, draws.labels) == (
        ("a", "b"),
        {"a": r"\alpha", "total": r"\Sigma"},
    )
    assert_array_equal(np.column_stack([draws.values, draws.derived["total"]]), table)
    assert_array_equal(draws.weights, WEIGHTS)
    assert_array_equal(draws.log_prob, -(X[:, 0] ** 2))
    assert_array_equal(np.bincount(draws.chain), [1000, 2000])
    assert_array_equal(draws.bounds, [[-20, np.inf], [-np.inf, np.inf]])


def test_what_getdist_saves_without_a_log_density_has_none(tmp_path):
    getdist.MCSamples(samples=X, names=["a", "b"], sampler="nested").saveAsText(
        str(tmp_path / "run")
    )
    draws = fire_is.read_draws(tmp_path / "run")
    assert (draws.names, draws.log_prob) == (("a", "b"), None)


@pytest.mark.parametrize("labels", [None, {"a": r"$\alpha$", "b": "$m$ in kg"}])
def test_an_anesthetic_frames_weights_count(labels):
    frame = anesthetic.Samples(X, columns=["a", "b"], weights=WEIGHTS, labels=labels)
    draws = fire_is.as_draws(frame)
    assert draws.names == ("a", "b")
    assert draws.labels == (
        {"a": r"\alpha", "b": r"m\mathrm{\ in\ kg}"} if labels else {}
    )
    result = fire_is.reweight(
        frame, -(X**2).sum(axis=1) / 2, log_proposal=np.zeros(len(X)), rng=0
    )
    assert errors_off(result.mean(), 0.5, widest=0.1) < 4
    assert_array_equal(log_values(frame["a"].iloc[::-1], draws, "a"), X[:, 0])
    for same in (frame["a"], [frame[:1000], frame[1000:]]):
        assert_array_equal(fire_is.as_draws(same).weights, WEIGHTS)


def test_an_anesthetic_frames_weights_may_be_repeated_but_not_replaced():
    frame = anesthetic.Samples(X, columns=["a", "b"], weights=WEIGHTS)
    for weights in (frame.get_weights(), "weights"):
        assert_array_equal(fire_is.as_draws(frame, weights=weights).weights, WEIGHTS)
    with pytest.raises(ValueError, match="already carry"):
        fire_is.as_draws(frame, weights=WEIGHTS[::-1])


def test_anesthetics_nested_samples():
    frame = anesthetic.NestedSamples(
        X, columns=["a", "b"], logL=-(X**2).sum(axis=1), logL_birth=300
    )
    with pytest.warns(UserWarning, match="discard"):
        draws = fire_is.as_draws(frame, discard=0.5)
    assert draws.names == ("a", "b")
    assert_array_equal(draws.weights, frame.get_weights())
    assert "no log prior" in stored_log_density(draws, "log_target").reasons[0]


@pytest.fixture(scope="module")
def tempered(tmp_path_factory):
    """A likelihood of N(1, 0.5²) and a flat prior of width 12, at temperature 3."""
    root = str(tmp_path_factory.mktemp("cobaya") / "run")
    settings = {
        "likelihood": {"normal": lambda a: -2 * (a - 1) ** 2 - np.log(np.pi / 2) / 2},
        "params": {
            "a": {
                "prior": {"min": -5, "max": 7},
                "ref": 1,
                "proposal": 0.5,
                "latex": r"\alpha",
            },
            "twice": {"derived": "lambda a: 2 * a"},
        },
        "sampler": {
            "mcmc": {
                "max_samples": 1500,
                "Rminus1_stop": 1e-9,
                "seed": 0,
                "learn_every": 10**6,
                "temperature": 3,
            }
        },
        "output": root,
        "debug": 50,
    }
    return root, cobaya.run(settings)[1].products()["sample"]


def log_posterior(a):
    return stats.norm.logpdf(a, 1, 0.5) - np.log(12)


@pytest.mark.parametrize(
    "form",
    ["files", "collection", "frame", "getdist", "getdist from files", "anesthetic"],
)
def test_cobayas_temperature_is_undone_in_every_form(tempered, form):
    root, collection = tempered
    source = {
        "files": lambda: fire_is.read_draws(root),
        "collection": lambda: collection,
        "frame": lambda: collection.data,
        "getdist": collection.to_getdist,
        "getdist from files": lambda: getdist.loadMCSamples(root, no_cache=True),
        "anesthetic": lambda: anesthetic.read_chains(root),
    }[form]()
    draws = fire_is.as_draws(source, params=["a"])
    expected = log_posterior(draws.values[:, 0])
    target, proposal = (
        stored_log_density(draws, role) for role in ("log_target", "log_proposal")
    )
    assert_allclose(target.values, expected, atol=1e-5)
    assert_allclose(proposal.values, expected / 3, atol=1e-5)
    assert target.reasons + proposal.reasons == ()
    assert_array_equal(draws.weights, collection["weight"])
    assert form == "frame" or draws.labels["a"] == r"\alpha"


def test_a_tempered_chain_gives_the_cold_evidence_and_variance(tempered):
    result = fire_is.reweight(
        fire_is.read_draws(tempered[0], discard=0.1), "stored", rng=0
    )
    assert abs(result.log_evidence.value + np.log(12)) < 0.01
    assert abs(result.expect(lambda x: (x[0] - 1) ** 2).value - 0.25) < 0.01


def test_a_cooled_chain_is_not_cooled_again(tempered):
    collection = tempered[1].copy()
    collection.reset_temperature()
    samples = tempered[1].to_getdist()
    samples.cool()
    for cooled in (collection, samples):
        draws = fire_is.as_draws(cooled)
        assert (draws.names, draws.log_sampled) == (("a",), None)
        assert_allclose(draws.log_prob, log_posterior(draws.values[:, 0]), atol=1e-5)


def test_cobayas_bare_folder_and_its_priors_ranges(tmp_path):
    priors = {
        "a": {"dist": "beta", "a": 2, "b": 2, "min": 1, "max": 3},
        "b": {"dist": "truncnorm", "loc": 1, "scale": 2, "min": 0, "max": 4},
        "c": {"dist": "cosine", "min": 0, "max": 1},
        "d": {"dist": "loguniform", "a": 1, "b": 5, "min": 1, "max": 3},
    }
    settings = {
        "likelihood": {"one": None},
        "params": {name: {"prior": prior} for name, prior in priors.items()},
        "sampler": {"mcmc": {"max_samples": 20, "seed": 0}},
        "output": f"{tmp_path}/",
        "debug": 50,
    }
    model = cobaya.run(settings)[1].model
    for path in (tmp_path, tmp_path / "1.txt", tmp_path / "updated.yaml"):
        assert_allclose(
            fire_is.read_draws(path).bounds, [pdf.support() for pdf in model.prior.pdf]
        )


@needs_public_data("chains/cosmomc")
@pytest.mark.parametrize("form", ["files", "getdist", "anesthetic"])
def test_planck_with_a_measurement_of_h0_agrees_with_getdist(form):
    root = str(PUBLIC_DATA / "chains" / "cosmomc" / "Planck18TTTEEE")
    samples = getdist.loadMCSamples(root, no_cache=True)
    read = {
        "files": fire_is.read_draws,
        "getdist": lambda _: samples,
        "anesthetic": anesthetic.read_chains,
    }[form]
    draws = fire_is.as_draws(read(root))
    assert (draws.labels["H0"], draws.chain.max()) == ("H_0", 3)
    h0 = integrand_values("H0", draws, vectorize=False)
    result = fire_is.reweight(
        draws, -((h0 - 69) ** 2) / 2, log_proposal=np.zeros(len(h0)), rng=0
    )
    samples.reweightAddingLogLikes((samples["H0"] - 69) ** 2 / 2)
    assert_allclose(result.expect("H0").value, samples.mean("H0"), atol=0.002)
    assert round(result.expect("H0").value, 2) == 68.37


def test_a_cobaya_model_gets_its_parameters_by_name():
    flat = {"prior": {"min": -20, "max": 20}}
    likelihood = {"near": lambda u, v: -((u - 1) ** 2) - (v + 1) ** 2}
    model = cobaya.get_model(
        {"likelihood": likelihood, "params": {"v": flat, "u": flat}}
    )
    for names, mean in [(["u", "v"], [1, -1]), (["x", "y"], [-1, 1])]:
        draws = fire_is.as_draws(X[:500], names=names)
        result = fire_is.reweight(draws, model.logpost, rng=0)
        assert_allclose(result.mean().value, mean, atol=0.1)
    with pytest.raises(ValueError, match="another order, and lack v"):
        fire_is.correct(fire_is.as_draws(X, names=["u", "y"]), model.logpost)


def test_cobayas_list_of_chains_and_its_fixed_parameters(tmp_path):
    root = str(tmp_path / "run")
    cobaya.run(
        {
            "likelihood": {"near": lambda u, held: -((u - held) ** 2)},
            "params": {"u": {"prior": {"min": -4, "max": 4}}, "held": 0.25},
            "sampler": {"mcmc": {"max_samples": 60, "seed": 0}},
            "output": root,
        }
    )
    (chain,) = cobaya.load_samples(root)
    both = fire_is.as_draws([chain, chain])
    assert (both.names, both.chain.max()) == (("u",), 1)
    assert_array_equal(both.weights, np.tile(chain["weight"], 2))
    for draws in (both, fire_is.read_draws(root)):
        with warnings.catch_warnings(action="ignore"):  # the chain is short
            result = fire_is.reweight(
                draws, log_factor=lambda p: p["held"], by_name=True
            )
        assert result.log_evidence.value == pytest.approx(0.25)

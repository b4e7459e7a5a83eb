"""A PyMC model's cases and its compiled programs, against PyMC and SciPy."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from location_and_scale import U, Y, assert_is, exact
from numpy.testing import assert_allclose
from scipy import stats

import fire_is
from fire_is._target.models import as_model

pm = pytest.importorskip("pymc")
pytensor = pytest.importorskip("pytensor")


@pytest.fixture
def compilations(monkeypatch):
    """Return a list that grows whenever PyTensor links a function."""
    maker, seen = pytensor.function(inputs=[], outputs=[]).maker, []
    create = type(maker).create

    def counted(self, *args, **kwargs):
        seen.append(1)
        return create(self, *args, **kwargs)

    monkeypatch.setattr(type(maker), "create", counted)
    return seen


@pytest.fixture(autouse=True)
def _without_a_compiler(request):
    mode = "FAST_RUN" if "compiler" in request.node.name else "FAST_COMPILE"
    with pytensor.config.change_flags(mode=mode):
        yield


def location_and_scale():
    with pm.Model(coords={"day": list("abcd")}) as model:
        mu = pm.Normal("mu", 0, pm.Data("width", 2.0))
        sd = pm.HalfNormal("sd", 3)
        pm.Normal("y", mu, sd, observed=pm.Data("seen", Y, dims="day"), dims="day")
    return model


def test_cases_need_no_compiler_and_change_nothing_else(compilations):
    given = location_and_scale()
    model = as_model(given)
    assert_is(model)
    assert compilations
    compilations.clear()
    lasso, gamma = stats.laplace(0, 0.1), stats.gamma(3)
    shorter = model.with_case(seen=Y[:3] + 1)
    assert_is(shorter, y=Y[:3] + 1)
    assert_is(model.with_case(width=5), mu=stats.norm(0, 5))
    assert_is(model.with_case(mu=lasso, sd=gamma), mu=lasso, sd=gamma)
    assert_is(model.with_case(sd=gamma).with_case(seen=-Y), y=-Y, sd=gamma)
    assert_is(model)
    assert_is(as_model(given))
    assert not compilations
    assert shorter.observations("y")[0].labels_along(0) is None
    assert model.observations("y")[0].labels_along(0) == tuple("abcd")
    assert np.array_equal(given["seen"].get_value(), Y)
    assert given.dim_lengths["day"].get_value() == 4


def test_a_case_may_resize_a_free_variable():
    with pm.Model(coords={"group": [1, 2]}) as given:
        pm.Normal("effect", pm.Data("centre", [1.0, 2.0], dims="group"), dims="group")
        pm.Data("other", [0, 0], dims="group")
    with pytest.raises(ValueError, match="which 'other' does not have"):
        as_model(given).with_case(centre=[1, 2, 3])
    case = as_model(given).with_case(centre=[1, 2, 3], other=[0, 0, 0])
    assert case.free["effect"].shape == (3,)
    assert_allclose(
        case.log_density(np.zeros((1, 3))), stats.norm.logpdf([1, 2, 3]).sum()
    )


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (lambda: pm.Uniform("x", -1, 5, shape=2), stats.beta(2, 3, -1, 6)),
        (lambda: pm.Beta("x", 1, 4, shape=2), stats.beta([2, 5], 3)),
        (lambda: pm.TruncatedNormal("x", upper=2, shape=2), stats.weibull_max(2, 2)),
        (lambda: pm.Pareto("x", 2, 3, shape=2), stats.lognorm(1, 3)),
        (lambda: pm.Flat("x", shape=2), stats.norm(1e4, 1e-2)),
        (lambda: pm.Uniform("x", shape=2, default_transform=None), stats.t(3)),
    ],
)
def test_a_new_prior_has_unit_mass_and_gives_its_own_draws(old, new):
    with pm.Model() as given:
        old()
        pm.Normal("child", given["x"][0], 0.01)
    case = as_model(given).with_case(x=new)
    drawn = case.draw_prior(400, 1)
    assert stats.kstest(new.cdf(drawn["x"]).ravel(), "uniform").pvalue > 1e-4
    assert np.std(drawn["child"] - drawn["x"][:, 0]) == pytest.approx(0.01, rel=0.2)
    u = case.unconstrain(drawn)[:20]
    step = np.array([1e-6, 1e-6, 0])
    slopes = (case.constrain(u + step)["x"] - case.constrain(u - step)["x"]) / 2e-6
    x, child = drawn["x"][:20], drawn["child"][:20]
    expected = (new.logpdf(x) + np.log(np.abs(slopes))).sum(axis=1)
    expected += stats.norm.logpdf(child, x[:, 0], 0.01)
    assert_allclose(case.log_density(u), expected, atol=1e-4)


def test_a_case_is_a_target():
    with pm.Model() as given:
        pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=Y)
    prior, grid = stats.laplace(0, 0.3), np.linspace(-3, 4, 7001)
    joint = prior.pdf(grid) * stats.norm.pdf(Y[:, None], grid).prod(axis=0)
    draws = {"mu": np.random.default_rng(0).normal(0.5, 0.5, 1000)}
    result = fire_is.correct(draws, as_model(given).with_case(mu=prior), rng=0)
    assert result.mean().value == pytest.approx(joint @ grid / joint.sum(), abs=0.01)
    assert result.log_evidence.value == pytest.approx(
        np.log(joint.sum() / 1000), abs=0.02
    )


def test_bad_cases_are_refused_by_name():
    with location_and_scale() as given:
        pm.Dirichlet("shares", np.ones(3))
        pm.Uniform("part", 0, given["sd"])
        pm.Normal("pair", shape=2, transform=pm.distributions.transforms.ordered)
        pm.VonMises("angle", 0, 1)
        pm.Data("count", np.array([1, 2]))
    model = as_model(given)
    for case, message in [
        ({"sean": Y}, r"cannot set 'sean'.*width, seen.*mu, sd"),
        ({"mu": 3.0}, r"cannot set 'mu'.*SciPy"),
        ({"y": Y}, "cannot set 'y'"),
        ({"seen": np.ones((2, 2))}, "'seen' must be like"),
        ({"seen": [1, np.nan, 2, 3]}, "none missing"),
        ({"seen": stats.norm()}, "'seen' must be like"),
        ({"count": [1.5, 2]}, "'count' must be like"),
        ({"sd": stats.norm()}, "'sd' reaches from -inf to inf.*between 0 and inf"),
        ({"mu": stats.norm}, "'mu' must be a frozen"),
        ({"mu": stats.poisson(2)}, "continuous"),
        ({"mu": stats.norm(0, -1)}, "valid parameters"),
        ({"mu": stats.norm([0, 1])}, "broadcast"),
        ({"shares": stats.uniform()}, "'shares' takes no new prior"),
        ({"part": stats.uniform()}, "'part' takes no new prior"),
        ({"pair": stats.norm()}, "'pair' takes no new prior"),
        ({"angle": stats.uniform()}, "'angle' takes no new prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.with_case(**case)


@pytest.mark.filterwarnings("ignore:The draws lack")
def test_a_second_call_of_each_verb_compiles_nothing_and_agrees(compilations):
    with location_and_scale() as model:
        pm.Deterministic("new", model["mu"] + pm.Normal.dist())
    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(0.4, 0.7, 600), "sd": rng.lognormal(0.2, 0.6, 600)}
    options = {"rng": 0, "max_evaluations": 600}

    def everything():
        return [
            fire_is.correct({"mu": draws["mu"]}, model, **options).expect("new").value,
            fire_is.reweight(draws, model, rng=0).log_evidence.value,
            fire_is.loo(draws, model, rng=0).elpd.value,
        ]

    first = everything()
    assert compilations
    compilations.clear()
    assert everything() == first
    assert not compilations


def test_inner_graphs_are_recognised_again(compilations):
    with pm.Model() as model:
        pm.AR("series", [0.5], init_dist=pm.Normal.dist(), shape=3)
        chol = pm.LKJCholeskyCov("chol", n=2, eta=2, sd_dist=pm.Exponential.dist(1))[0]
        pm.MvNormal("pair", 0, chol=chol)
        pm.Truncated("cut", pm.Gamma.dist(2, 1), upper=4)
        pm.NormalMixture("y", [0.5, 0.5], model["pair"], observed=Y)
    for _ in range(2):
        compilations.clear()
        adapter = as_model(model)
        u = np.zeros((1, adapter.dimension))
        adapter.with_gradient(adapter.unconstrain(adapter.constrain(u)))
    assert not compilations


def test_a_changed_model_is_never_stale():
    observed, state = Y.copy(), {"centre": 0.0}
    unnamed = pytensor.shared(1.0)
    with pm.Model(coords={"day": range(4)}) as model:
        mu, sd = pm.Normal("mu", 0, unnamed), pm.HalfNormal("sd", 3)
        seen = pm.Data("seen", Y, dims="day")
        pm.Normal("y", mu, sd, observed=seen, dims="day")
        pm.Normal("z", mu, observed=observed)
        pm.CustomDist(
            "c", mu, logp=lambda v, mu: -((v - mu - state["centre"]) ** 2), observed=1.0
        )
    changes = [
        lambda: None,
        lambda: pm.set_data({"seen": 2 * Y}),
        lambda: pm.set_data({"seen": Y[:2]}, coords={"day": [7, 8]}),
        lambda: unnamed.set_value(4.0),
        lambda: state.update(centre=2.0),
        lambda: pm.Potential("pull", -(mu**4)),
        lambda: pm.Normal("more", mu, observed=3.0),
        lambda: model.rvs_to_transforms.update(
            {sd: pm.distributions.transforms.log_exp_m1}
        ),
        lambda: model.rvs_to_values[model["z"]].data.fill(5.0),
        lambda: pm.Normal("extra", mu),
    ]
    earlier = []
    for change in changes:
        with model:
            change()
        adapter, names = as_model(model), [value.name for value in model.value_vars]
        u = np.full((1, len(names)), 0.3)
        own = model.compile_logp()(dict.fromkeys(names, 0.3))
        assert_allclose(adapter.log_density(u), own)
        assert_allclose(adapter.with_gradient(u)[0], own)
        assert not np.isclose(earlier, own).any()
        earlier.append(own)
    assert adapter.observations("y")[0].axes[0][1] == (7, 8)


def test_threads_may_share_a_program():
    model = as_model(location_and_scale())
    cases = [model.with_case(seen=Y + shift) for shift in range(4)] * 20
    alone = [case.log_density(U) for case in cases]
    with ThreadPoolExecutor(4) as pool:
        assert_allclose(list(pool.map(lambda case: case.log_density(U), cases)), alone)


def test_a_model_is_left_as_it_was_and_can_die():
    cloudpickle = pytest.importorskip("cloudpickle")
    model = location_and_scale()
    before, generator = set(vars(model)), model["mu"].owner.inputs[0]
    state = generator.get_value().bit_generator.state
    as_model(model).draw_prior(5, 1)
    assert generator.get_value().bit_generator.state == state
    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(0.4, 0.7, 600), "sd": rng.lognormal(0.2, 0.6, 600)}
    result = fire_is.reweight(draws, model, rng=0)
    assert set(vars(model)) == before
    assert_is(as_model(cloudpickle.loads(cloudpickle.dumps(model))))
    assert np.array_equal(pickle.loads(pickle.dumps(result)).weights, result.weights)
    alive = weakref.ref(model)
    del model
    gc.collect()
    assert alive() is None


def test_a_frozen_model_is_a_model():
    optimization = pytest.importorskip("pymc.model.transform.optimization")
    if not hasattr(optimization, "freeze_model"):
        pytest.skip("this PyMC cannot freeze a model")
    model = as_model(optimization.freeze_model(location_and_scale()))
    u = model.unconstrain({"mu": U[:, 0], "sd": np.exp(U[:, 1])})
    assert_allclose(model.terms(u, "y")[1], exact(U)[1])

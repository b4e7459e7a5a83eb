"""bilby's, nautilus's and Cobaya's objects as targets, against their own densities."""

import multiprocessing
import pickle

import numpy as np
import pytest
from line_fit import DRAWS, T, Y, assert_close, exact, log_likelihood, terms
from numpy.testing import assert_allclose
from scipy import special, stats

import fire_is
from fire_is._target.models import as_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def bilby():
    core = pytest.importorskip("bilby").core
    core.utils.random.seed(0)
    return core


def curve(t, m, c):
    return m * t + c


def flat(x):
    return 0.0


def with_difference(parameters):
    return parameters | {"difference": parameters["m"] - parameters["c"]}


def test_bilbys_independent_priors_have_its_density(bilby):
    library = bilby.prior
    priors = library.PriorDict(
        {
            "m": library.Uniform(0, 4),
            "c": library.Gaussian(0, 3),
            "a": library.LogUniform(1e-23, 1e-20),
            "b": library.Sine(),
            "d": library.PowerLaw(2, 10, 500),
            "e": library.TruncatedGaussian(0, 1, -1, 3),
            "f": library.Beta(0.5, 2),
            "g": library.Interped(np.linspace(0, 1, 500), np.linspace(1, 3, 500)),
            "h": library.Uniform(0, 2 * np.pi, boundary="periodic"),
            "sigma": 0.4,
            "difference": library.Constraint(0, 3),
        },
        conversion_function=with_difference,
    )
    likelihood = bilby.likelihood.GaussianLikelihood(T, Y, curve)
    model = fire_is.from_prior(likelihood, priors)
    assert model.angles == {"h"}
    values = priors.sample_subset(list(priors), 40)
    expected = []
    for row in zip(*values.values(), strict=True):
        point = dict(zip(values, row, strict=True))
        free = {name: point[name] for name in model.free}
        expected += [priors.ln_prob(free) + likelihood.log_likelihood(point)]
    assert 5 < np.isinf(expected).sum() < 35
    # bilby rounds the share that its constraint allows to two or three digits.
    assert_allclose(model.log_density(model.unconstrain(values)), expected, atol=0.01)


def below_top(reference_params, top):
    return {"minimum": 0, "maximum": top}


def test_bilbys_tied_priors_have_its_density(bilby):
    library = bilby.prior
    pair = library.MultivariateGaussianDist(
        ["p", "q"], mus=[1, 2], covs=np.array([[1, 0.8], [0.8, 2]])
    )
    priors = library.ConditionalPriorDict(
        {
            "part": library.ConditionalUniform(below_top, minimum=0, maximum=1),
            "top": library.Gamma(3, 1),
            "p": library.MultivariateGaussian(pair, "p"),
            "q": library.MultivariateGaussian(pair, "q"),
            "signed": library.SymmetricLogUniform(0.1, 10),
        }
    )
    model = pickle.loads(pickle.dumps(fire_is.from_prior(flat, priors)))
    for point in [priors.sample() for _ in range(8)]:
        u = model.unconstrain({name: np.ravel(own) for name, own in point.items()})
        steps = 1e-6 * np.eye(5)
        ahead, behind = model.constrain(u + steps), model.constrain(u - steps)
        slopes = [(ahead[name] - behind[name]) / 2e-6 for name in model.free]
        found = model.log_density(u) - np.linalg.slogdet(slopes)[1]
        assert_allclose(found, priors.ln_prob(point), atol=1e-4)


def test_bilbys_gaussian_mixture_keeps_its_weights(bilby):
    pair = bilby.prior.MultivariateGaussianDist(
        ["m", "c"],
        nmodes=2,
        mus=[[-5, -5], [3, 0]],
        covs=[np.array([[1, -0.7], [-0.7, 1]]), np.eye(2)],
        weights=[1, 3],
    )
    priors = bilby.prior.PriorDict(
        {name: bilby.prior.MultivariateGaussian(pair, name) for name in "cm"}
    )
    model = fire_is.from_prior(flat, priors)
    values = model.draw_prior(2000, 0)
    assert_allclose([values["m"].mean(), values["c"].mean()], [1, -1.25], atol=0.3)
    x = np.column_stack([values["m"], values["c"]])
    first, second = map(stats.multivariate_normal, pair.mus, pair.covs)
    expected = np.log(first.pdf(x) / 4 + 3 * second.pdf(x) / 4)
    assert_allclose(model.log_density(model.unconstrain(values)), expected)


def test_a_constraint_renormalises_the_prior_as_bilbys_samplers_do(bilby):
    priors = bilby.prior.PriorDict(conversion_function=with_difference)
    priors["m"], priors["c"] = bilby.prior.Gaussian(0, 3), bilby.prior.Gaussian(0, 3)
    priors["difference"] = bilby.prior.Constraint(0, np.inf)
    likelihood = bilby.likelihood.GaussianLikelihood(T, Y, curve, 0.4)
    result = fire_is.correct(DRAWS, fire_is.from_prior(likelihood, priors), rng=0)
    assert_close(result.log_evidence, exact()[2] + np.log(2), 0.003)


def test_the_error_of_a_constraints_share_is_in_the_evidence(bilby):
    priors = bilby.prior.PriorDict(conversion_function=with_difference)
    priors["m"], priors["c"] = bilby.prior.Gaussian(0, 1), bilby.prior.Gaussian(0, 1)
    priors["difference"] = bilby.prior.Constraint(-0.001, np.inf)
    target = fire_is.from_prior(lambda x: -50 * (x[0] - x[1] - 3) ** 2, priors)
    difference = stats.norm(0, np.sqrt(2))
    marginal = stats.norm.pdf(3, 0, np.sqrt(2.01)) * np.sqrt(2 * np.pi / 100)
    expected = marginal / difference.sf(-0.001)
    x = np.random.default_rng(0).normal(size=(1000, 2)) @ [[0.7, 0.7], [0.05, -0.05]]
    x += [1.5, -1.5]
    for verb in (fire_is.correct, fire_is.reweight):
        found = verb(x, target, rng=0).log_evidence
        assert_close(found, np.log(expected))
        assert found.error_parts["target noise"] >= target.constant_error > 0
    found = fire_is.integrate(lambda p: 1 + 0 * p["m"], x, log_target=target, rng=0)
    assert_close(found, expected)
    assert found.stderr >= 0.99 * expected * target.constant_error


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_likelihood_that_keeps_state_and_a_plain_dict_are_left_alone(bilby):
    class Older(bilby.likelihood.Likelihood):
        def log_likelihood(self):
            return log_likelihood([self.parameters["m"], self.parameters["c"]])

    likelihood, priors = Older({"m": None}), {"m": bilby.prior.Gaussian(0, 3), "c": 1}
    model = fire_is.from_prior(likelihood, priors).with_case(c=2)
    expected = log_likelihood([1, 2]) + stats.norm.logpdf(1, 0, 3)
    assert_allclose(model.log_density(np.ones((1, 1))), expected)
    assert likelihood.parameters == {"m": None}
    assert type(priors["c"]) is int


def test_nautiluss_prior_gives_its_likelihood_a_mapping():
    prior = pytest.importorskip("nautilus").Prior()
    prior.add_parameter("m", (-2, 5))
    prior.add_parameter("noise", 0.5)
    prior.add_parameter("c", stats.norm(0, 3))
    prior.add_parameter("slope", "m")
    model = fire_is.from_prior(
        lambda p: log_likelihood([p["slope"], p["c"]], p["noise"]), prior
    )
    values = prior.unit_to_dictionary(np.random.default_rng(0).random((9, 2)))
    expected = [
        log_likelihood(x, 0.5) - np.log(7) + stats.norm.logpdf(x[1], 0, 3)
        for x in zip(values["m"], values["c"], strict=True)
    ]
    assert_allclose(model.log_density(model.unconstrain(values)), expected)


def normal_transform(u):
    return 3 * special.ndtri(u)


@pytest.mark.parametrize("verb", [fire_is.correct, fire_is.reweight])
def test_a_nested_run_needs_its_prior(verb):
    sampler = pytest.importorskip("dynesty").NestedSampler(
        log_likelihood, normal_transform, 2, nlive=80, rstate=np.random.default_rng(0)
    )
    sampler.run_nested(print_progress=False)
    with pytest.warns(UserWarning, match="likelihood alone"):
        verb(sampler, log_likelihood, rng=0)
    target = fire_is.from_prior(log_likelihood, normal_transform, ["m", "c"])
    assert_close(verb(sampler, target, rng=0).log_evidence, exact()[2], 0.005)


def early(m, c):
    return terms([m, c])[::2].sum(), {"total": m + c}


def late(m, c):
    return terms([m, c])[1::2].sum()


def cobaya_model(**more):
    normal = {"prior": {"dist": "norm", "loc": 0, "scale": 3}}
    info = {
        "likelihood": {
            "early": {"external": early, "output_params": ["total"]},
            "late": late,
        },
        "params": {
            "m": normal | {"renames": "slope"},
            "c": normal,
            "total": None,
            "twice": {"derived": "lambda total: 2 * total"},
        },
        "debug": 40,
    }
    for block, entries in more.items():
        info[block] = info.get(block, {}) | entries
    return pytest.importorskip("cobaya.model").get_model(info)


def test_cobayas_density_bounds_and_angles():
    model = cobaya_model(
        params={
            "log_m": {"prior": {"min": -1, "max": 1}, "drop": True},
            "m": {"value": "lambda log_m: np.exp(log_m)"},
            "phase": {"prior": [0, 6], "periodic": True, "drop": True},
            "size": {"prior": {"dist": "loguniform", "a": 1, "b": 9}, "drop": True},
        },
        prior={"tie": "lambda phase, size: np.cos(phase) if size < 6 else -np.inf"},
    )
    adapter = as_model(model)
    x = model.prior.sample(40, ignore_external=True, random_state=0)
    assert_allclose(adapter.log_density(x), [model.logpost(point) for point in x])
    assert_allclose(adapter.box, model.prior.bounds())
    assert adapter.angles == {"phase"}


def test_cobayas_derived_parameters_cost_no_further_call():
    model, calls = cobaya_model(), []
    evaluate = model.loglikes
    model.loglikes = lambda point: calls.append(point) or evaluate(point)
    result = fire_is.correct({"c": DRAWS["c"], "slope": DRAWS["m"]}, model, rng=0)
    mean, _, log_evidence = exact()
    assert_close(result.expect(["m", "twice"]), [mean[0], 2 * mean.sum()], 1e-3)
    assert_close(result.log_evidence, log_evidence, 0.005)
    assert len(calls) == result.diagnostics.evaluations


def test_cobaya_in_the_other_verbs():
    model, (mean, covariance, log_evidence) = cobaya_model(), exact()
    x = np.random.default_rng(0).multivariate_normal(mean, covariance, 1000)
    assert_close(fire_is.reweight(x, model, rng=0).expect("total"), mean.sum(), 1e-3)
    with multiprocessing.get_context("fork").Pool(2) as pool:
        result = fire_is.sample(model, pool=pool, rng=0)
    assert_close(result.expect("total"), mean.sum(), 1e-3)
    found = fire_is.integrate("total", x, log_target=model, average=True, rng=0)
    assert_close(found, mean.sum())
    others = [exact(rows=slice(first, None, 2))[2] for first in (1, 0)]
    cv = fire_is.loo(x, model, rng=0)
    assert_close(cv.pointwise, log_evidence - np.array(others), 0.01)
    case = as_model(model).with_case(m=stats.norm(0, 0.5), c=stats.norm(0, 0.5))
    assert_close(
        fire_is.correct(x, case, rng=0).log_evidence, exact(width=0.5)[2], 5e-3
    )

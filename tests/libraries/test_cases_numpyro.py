"""A NumPyro model's cases and its compiled programs, against SciPy."""

import gc
import weakref

import numpy as np
import pytest
from location_and_scale import U, Y, assert_is, exact
from numpy.testing import assert_allclose
from scipy import stats

import fire_is
from fire_is._target.models import as_model

numpyro = pytest.importorskip("numpyro")
jax = pytest.importorskip("jax")
dist = numpyro.distributions

SHIFT = np.zeros(4)


@pytest.fixture
def compilations():
    """Return a list that grows whenever XLA compiles anything."""
    seen = []

    def listen(event, *args, **kwargs):
        if event.endswith("backend_compile_duration"):
            seen.append(1)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def location_and_scale(y, width=2.0):
    mu = numpyro.sample("mu", dist.Normal(0, np.abs(width)))
    sd = numpyro.sample("sd", dist.HalfNormal(3))
    numpyro.sample("y", dist.Normal(mu, sd), obs=y)


def adapted(*args, **kwargs):
    return as_model(fire_is.from_numpyro(*args, **kwargs))


def test_cases_compile_nothing_unless_a_shape_changes(compilations):
    model = adapted(location_and_scale, Y)
    assert_is(model)
    model.constrain(U)
    compilations.clear()
    lasso, gamma = stats.laplace(0, 0.1), stats.gamma(3)
    assert_is(model.with_case(width=5.0), mu=stats.norm(0, 5))
    assert_is(model.with_case(mu=lasso, sd=gamma), mu=lasso, sd=gamma)
    assert_is(model.with_case(sd=gamma).with_case(y=-Y), y=-Y, sd=gamma)
    assert_is(model)
    assert not compilations
    assert_is(model.with_case(y=Y[:3]), y=Y[:3])
    assert compilations


def test_a_case_keeps_its_own_copy_of_the_data():
    buffer = 2 * Y
    case = adapted(location_and_scale, Y).with_case(y=buffer)
    buffer[:] = 0
    assert_allclose(case.terms(U, "y")[1], exact(U, 2 * Y)[1])


def test_a_new_prior_within_a_scope_a_plate_and_a_scan():
    from numpyro.contrib.control_flow import scan

    def step(last, _):
        return last, numpyro.sample("walk", dist.Exponential(2.0))

    def model():
        with numpyro.handlers.scope(prefix="a"), numpyro.plate("n", 2):
            numpyro.sample("x", dist.Uniform(1, 3))
        numpyro.sample("y_a/x", dist.Exponential(1.0))
        scan(step, 0.0, None, length=2)
        numpyro.factor("own_log_det", -7.0)

    beta, gamma = stats.beta(2, 3, 1, 2), stats.gamma(2)
    case = adapted(model).with_case(**{"a/x": beta, "walk": gamma})
    u = np.random.default_rng(0).normal(size=(4, 5))
    x, other, walk = (case.constrain(u)[name] for name in ("a/x", "y_a/x", "walk"))
    log_prior = (
        (beta.logpdf(x) + np.log((x - 1) * (3 - x) / 2)).sum(axis=1)
        + (gamma.logpdf(walk) + np.log(walk)).sum(axis=1)
        + (np.log(other) - other)
    )
    assert_allclose(case.log_prior(u), log_prior)
    assert_allclose(case.log_density(u), log_prior - 7)


def test_draws_of_the_prior_follow_the_case_and_the_seed():
    def model():
        numpyro.sample("child", dist.Normal(numpyro.sample("x", dist.Normal()), 0.1))

    case = adapted(model).with_case(x=stats.norm(5, 2))
    first, again, other = (case.draw_prior(500, seed) for seed in (1, 1, 2))
    assert stats.kstest(first["x"], stats.norm(5, 2).cdf).pvalue > 1e-4
    noise = [drawn["child"] - drawn["x"] for drawn in (first, again, other)]
    assert stats.kstest(noise[0], stats.norm(0, 0.1).cdf).pvalue > 1e-4
    assert np.array_equal(noise[0], noise[1])
    assert abs(np.corrcoef(noise[0], noise[2])[0, 1]) < 0.2


def test_bad_cases_are_refused_by_name():
    model = adapted(location_and_scale, Y)
    with pytest.raises(ValueError, match=r"cannot set 'widht'.*\(y, width\).*mu, sd"):
        model.with_case(widht=1.0)
    with pytest.raises(ValueError, match="'sd' reaches from -inf"):
        model.with_case(sd=stats.norm())


@pytest.mark.filterwarnings("ignore:The draws lack")
def test_a_second_call_of_each_verb_compiles_nothing_and_agrees(compilations):
    target = fire_is.from_numpyro(location_and_scale, jax.numpy.tile(Y, 2))
    rng = np.random.default_rng(0)
    draws = {"mu": rng.normal(0.5, 0.4, 600), "sd": rng.lognormal(-0.2, 0.4, 600)}
    options = {"rng": 0, "max_evaluations": 600}

    def everything():
        return [
            fire_is.correct({"mu": draws["mu"]}, target, **options).log_evidence.value,
            fire_is.reweight(draws, target, rng=0).log_evidence.value,
            fire_is.loo(draws, target, rng=0).elpd.value,
        ]

    compilations.clear()
    first = everything()
    assert compilations
    compilations.clear()
    assert everything() == first
    assert not compilations


def test_an_unchanged_model_is_traced_only_once_more():
    runs = []
    target = fire_is.from_numpyro(lambda: runs.append(1) or location_and_scale(Y))
    assert_is(as_model(target))
    runs.clear()
    assert_is(as_model(target))
    assert len(runs) == 1


def test_a_case_sees_a_change_to_an_argument_that_was_idle():
    def model(other, uses_other=False):
        location_and_scale(other if uses_other else Y)

    other = np.zeros_like(Y)
    target = fire_is.from_numpyro(model, other)
    other[:] = -Y
    assert_is(as_model(target).with_case(uses_other=True), y=-Y)


def test_a_changed_model_is_never_stale(monkeypatch):
    y, state = Y.copy(), {"family": dist.Normal, "pull": 1.0}

    @jax.jit
    def pull(mu):
        return -state["pull"] * mu**2

    def model(y):
        mu = numpyro.sample("mu", state["family"]())
        numpyro.factor("pull", pull(mu))
        numpyro.sample("y", dist.Normal(mu + SHIFT), obs=y)

    target = fire_is.from_numpyro(model, y)
    for change in [
        lambda: None,
        lambda: y.fill(2.0),
        lambda: monkeypatch.setitem(globals(), "SHIFT", np.arange(4.0)),
        lambda: SHIFT.fill(-1.0),
        lambda: state.update(pull=3.0),
        lambda: state.update(family=dist.Cauchy),
    ]:
        change()
        prior = stats.norm if state["family"] is dist.Normal else stats.cauchy
        expected = prior.logpdf(0.5) - state["pull"] / 4
        expected += stats.norm.logpdf(y, 0.5 + SHIFT).sum()
        assert_allclose(as_model(target).log_density(np.array([[0.5]])), expected)


def test_each_callback_is_its_own():
    def model(height):
        x = numpyro.sample("x", dist.Normal())
        call = jax.pure_callback(
            lambda x: 0 * x + height, x, x, vmap_method="expand_dims"
        )
        numpyro.factor("outside", call)

    values = [adapted(model, h).log_density(np.zeros((1, 1)))[0] for h in (1.0, 2.0)]
    assert values[1] - values[0] == pytest.approx(1)


def test_the_target_pickles_and_shows_nothing_but_its_variables():
    cloudpickle = pytest.importorskip("cloudpickle")
    target = fire_is.from_numpyro(location_and_scale, Y)
    assert repr(target) == "<NumPyro model of mu, sd>"
    assert not [name for name in dir(target) if not name.startswith("_")]
    copy = as_model(cloudpickle.loads(cloudpickle.dumps(target)))
    assert_allclose(copy.log_prior(U), exact(U)[0])


def test_compiled_programs_keep_neither_a_model_nor_its_data():
    def used():
        y = np.arange(7.0)

        def model():
            location_and_scale(y)

        adapted(model).with_gradient(U)
        return weakref.ref(model), weakref.ref(y)

    references = used()
    gc.collect()
    assert [reference() for reference in references] == [None, None]

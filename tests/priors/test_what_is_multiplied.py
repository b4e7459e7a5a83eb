"""What is assumed of chains that serve as priors is used, or else mentioned."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np
import pytest
from scipy import signal, stats

import fire_is
from fire_is._combine.independence import warn_of_near_matches
from fire_is._combine.joint import Joint
from fire_is._combine.shared_prior import spare_of_recorded
from fire_is._combine.tension import tension
from fire_is._correct.priors import Prior
from fire_is._inputs.chain_agreement import disagreement, frozen_walkers
from fire_is._inputs.curved_columns import curved_relation, free_columns
from fire_is._inputs.provenance import describe_density, noting
from fire_is._inputs.recorded_priors import with_priors

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def chain(seed, sd=1.0, **means):
    rng = np.random.default_rng(seed)
    return fire_is.as_draws(
        {n: rng.normal(mean, sd, 2000) for n, mean in means.items()}
    )


def walkers(count, steps, memory=0.0, seed=0):
    noise = np.random.default_rng(seed).normal(size=(count, steps, 2))
    noise[:, 1:] *= np.sqrt(1 - memory**2)
    return signal.lfilter([1], [1, -memory], noise, axis=1)


TEMPERED = walkers(8, 500, 0.5) * np.sqrt(np.repeat([1, 3], 4))[:, None, None]


@pytest.mark.parametrize("verb", [fire_is.reweight, fire_is.correct])
def test_walkers_of_two_temperatures_are_no_prior(verb):
    with pytest.warns(fire_is.UnreliableResultWarning, match="chains disagree.*width"):
        verb(TEMPERED, log_factor=lambda x: -0.1 * x[:, 0] ** 2, vectorize=True, rng=0)


def test_a_chain_that_sits_apart_is_named():
    x = walkers(4, 1000)
    x[2, :, 1] += 1
    with pytest.warns(UserWarning, match="place of 'x1', above all chains . and 2"):
        fire_is.fit_density(x, rng=0)


@pytest.mark.parametrize("memory", [0, 0.8, 0.95, 0.999])
@pytest.mark.parametrize("shape", [(2, 1000), (4, 300), (32, 2000), (500, 50)])
def test_fair_chains_pass_however_slowly_they_mix(shape, memory):
    for seed in range(3):
        x = np.exp(walkers(*shape, memory, seed))
        assert not disagreement(fire_is.as_draws(x, chain_axis=0))


def with_normal_prior(seed, datum, centre=0.0):
    """The posterior of one datum with unit noise, under a unit normal prior."""
    draws = chain(seed, 0.5**0.5, a=(datum + centre) / 2)
    return with_priors(draws, {"a": stats.norm.logpdf(draws.values[:, 0], centre)})


def test_a_recorded_prior_counts_once():
    first = with_normal_prior(0, 2.0)
    result = fire_is.combine([first, with_normal_prior(1, 3.0)], rng=0)
    assert result.mean().value == pytest.approx(5 / 3, abs=0.06)
    with pytest.warns(UserWarning, match="different priors for 'a'"):
        result = fire_is.combine([first, with_normal_prior(1, 3.0, centre=-0.5)], rng=0)
    assert result.mean().value == pytest.approx(5 / 3, abs=0.06)


def test_a_prior_that_depends_on_other_parameters_is_flagged():
    chains = [chain(seed, a=seed, b=0) for seed in (0, 1)]
    chains = [
        with_priors(one, {"a": -(np.diff(one.values)[:, 0] ** 2)}) for one in chains
    ]
    with pytest.warns(fire_is.UnreliableResultWarning, match="Pass it as log_prior"):
        fire_is.combine(chains, rng=0)


def test_a_parameter_that_only_one_chain_samples_is_mentioned():
    first, second = chain(0, a=0), chain(1, a=1, h=0)
    aside = replace(first, derived={"h": first.values[:, 0] ** 3})
    with pytest.warns(fire_is.UnreliableResultWarning, match="Chain 1 derives h"):
        fire_is.combine([describe_density(aside, sampled=["a"]), second], rng=0)
    with pytest.warns(UserWarning, match="Chain 2 holds h fixed"):
        fire_is.combine([second, noting(first, fixed={"h": 0.0})], rng=0)


def test_a_declared_alias_is_used_and_a_near_name_mentioned():
    first = noting(chain(0, omegam=0, n_s=0), aliases={"omegam": ["Om"]})
    with pytest.warns(UserWarning, match="'n_s' and 'ns' are taken for different"):
        result = fire_is.combine([first, chain(1, Om=1, ns=0)], rng=0)
    assert result.expect("Om").value == pytest.approx(0.5, abs=0.08)


@pytest.mark.parametrize("place", [7.5, 20.0])
def test_tension_in_a_long_tail(place):
    """Against a sharp measurement, it is the lognormal's mass at a lower density."""
    rng, skewed = np.random.default_rng(0), stats.lognorm(0.8)
    priors = [
        Prior(fire_is.fit_density(x, rng=0), [0], "")
        for x in (skewed.rvs(4000, rng), rng.normal(place, 0.05, 500))
    ]
    exact = stats.norm.isf(skewed.sf(place) / 2)
    assert tension(*priors, rng) == pytest.approx(exact, abs=0.5)


@pytest.mark.parametrize("order", [[0, 1, 2], [1, 0, 2]])
def test_a_target_that_takes_another_order_is_mentioned(order, recwarn):
    centre, width = np.array([0.0, 9.0, 50.0]), np.array([1.0, 0.5, 3.0])
    x = np.random.default_rng(0).normal(centre, width, (500, 3))
    # In its own order the target has moved just as far.
    shift = 0.3 if order[0] else np.array([-12, 20, 0])

    def log_q(x):
        return -0.5 * (((x[:, order] - centre) / width - shift) ** 2).sum(axis=1)

    fire_is.correct(x, log_q, vectorize=True, max_evaluations=1000, rng=0)
    told = [one for one in recwarn if "seems to take x1, x0, x2" in str(one.message)]
    assert len(told) == order[0]


Z = np.random.default_rng(0).normal(size=(3, 1500))
FREE = {"m": Z[0], "s": np.exp(Z[1] / 2), "z": Z[2]}


@pytest.mark.parametrize(
    ("derived", "tied"),
    [
        (1 / FREE["s"], "s, f"),
        (np.tanh(FREE["m"]), "m, f"),
        (np.exp(FREE["z"]) * FREE["s"] ** 0.3, "s, z, f"),
        (FREE["m"] + FREE["s"] * FREE["z"], "m, s, z, f"),
    ],
)
def test_a_shared_deterministic_variable_is_refused(derived, tied):
    draws = {
        name: own.astype(np.float32) for name, own in (FREE | {"f": derived}).items()
    }
    with pytest.raises(ValueError, match=f"one of {tied} is a function"):
        fire_is.combine([draws, draws])


@pytest.mark.parametrize(
    "columns",
    [
        (Z[0], Z[0] ** 2 + 0.01 * Z[1]),
        (5 + Z[0], 5 + Z[0] + 1e-5 * Z[1]),
        (3.5 + 1e-9 * Z[0], 1e6 + Z[1]),
        (np.exp(5 * Z[0]), np.exp(5 * Z[0]) * Z[1], Z[2] / Z[1] ** 3),
    ],
)
def test_thin_ridges_narrow_columns_and_heavy_tails_are_free(columns):
    assert not curved_relation(
        np.column_stack(columns), ("a", "b", "c")[: len(columns)]
    )


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        ("b[0] b[1]", "b", r"'b\[0\]' and 'b' are taken"),
        ("b[1] b[2]", "b_1", r"'b\[1\]' and 'b_1' are taken"),
        ("b[1] b[2]", "b[0] b[1] b[2]", "differ in their shapes or labels"),
        ("b[0] b[1]", "b[u] b[v] b[w]", "differ in their shapes or labels"),
        ("b[u] b[x]", "b[u] b[v] b[w]", None),
    ],
)
def test_a_doubtful_match_is_mentioned(first, second, message):
    joint = Joint.of(
        [chain(0, a=0, **dict.fromkeys(one.split(), 0)) for one in (first, second)]
    )
    with pytest.warns(UserWarning, match=message) if message else nullcontext():
        warn_of_near_matches(joint)


def test_what_one_chain_alone_derives_is_left_out():
    derived = {"ratio": FREE["m"] / FREE["s"], "sum": FREE["m"] + FREE["z"]}
    with pytest.warns(UserWarning, match="Chain 1 computes ratio, sum from"):
        result = fire_is.combine([FREE | derived, chain(1, m=1.0)], rng=0)
    assert result.draws.names == ("m", "s", "z")
    assert result.expect("m").value == pytest.approx(0.5, abs=0.08)


def test_free_columns_are_found_among_many():
    rng = np.random.default_rng(0)
    scale, offsets = rng.lognormal(size=(1500, 1)), rng.normal(size=(1500, 20))
    assert free_columns(np.hstack([scale, offsets, scale * offsets]), [0]) == [
        *range(21)
    ]
    assert len(free_columns(rng.normal(size=(1500, 40)), [3])) == 40


def test_a_chain_with_a_deterministic_variable_is_no_prior():
    draws = {"s": FREE["s"], "rate": 1 / FREE["s"]}
    with pytest.warns(fire_is.UnreliableResultWarning, match="s, rate is a function"):
        fire_is.correct(draws, log_factor=lambda x: -x[0], max_evaluations=200, rng=0)


def test_a_models_prior_that_is_not_recorded_is_mentioned():
    fits = [noting(chain(seed, m=seed), from_model=True) for seed in (0, 1)]
    with pytest.warns(UserWarning, match="counts that of m once for each"):
        fire_is.combine(fits, rng=0)
    flat = [with_priors(fit, {"m": np.zeros(2000)}) for fit in fits]
    assert not spare_of_recorded(Joint.of(flat))[1]


def test_simplexes_are_joined_without_their_last_element():
    rng = np.random.default_rng(0)
    chains = [{"p": rng.dirichlet(a, 3000)} for a in ([11, 21, 31], [21, 21, 21])]
    with pytest.warns(UserWarning, match=r"other parameters fix p\[2\], so"):
        result = fire_is.combine(chains, rng=0)
    mean = result.mean()
    assert (np.abs(mean.value - np.array([31, 41]) / 123) < 4 * mean.stderr).all()
    chains[1]["p"] = 2 * chains[1]["p"]  # The two relations now differ.
    with pytest.raises(ValueError, match="linear function"):
        fire_is.combine(chains, rng=0)


def test_frozen_walkers_are_no_prior():
    x = walkers(8, 400)
    assert not frozen_walkers(fire_is.as_draws(x))
    x[:, 350:] = x[:, 350:351]
    with pytest.warns(fire_is.UnreliableResultWarning, match="last 49 steps"):
        fire_is.reweight(x, log_factor=np.zeros((8, 400)))
    with pytest.warns(UserWarning, match="last 49 steps"):
        fire_is.reweight(x, -0.5 * (x**2).sum(axis=2), rng=0)

"""The sampler protocol: any start suits any sampler, and only tuning is passed on."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from smooth_targets import Smooth, bounded, skewed, two_modes

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian import other_modes
from fire_is._density.values import Values
from fire_is._numerics.boxes import open_box
from fire_is._sampler.chain_sampler import HAMILTONIAN_CHAINS
from fire_is._sampler.choice import SAMPLERS, first_run
from fire_is._sampler.driver import finish
from fire_is._sampler.flow_sampler import FLOWS
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._sampler.starting_draws import starting_draws
from fire_is._target import Target
from fire_is._target.calling import Calling
from fire_is._target.gradients import WithGradient
from fire_is._target.names import Layout

RNG = np.random.default_rng
each_sampler = pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda one: one.name)


def box_of(problem):
    return open_box(len(problem.sd)) if problem.bounds is None else problem.bounds


def target_of(problem, has_gradient=True):
    both = WithGradient(problem.log_density, problem.gradient, Layout())
    return Target(
        problem.log_density,
        "log_target",
        Calling(vectorize=True),
        box_of(problem),
        both if has_gradient else None,
    )


def sampled(sampler, start, problem, seed=0):
    target = target_of(problem, has_gradient=sampler is not FLOWS)
    state = sampler.init(start, target, Budget(None, start.dimension), seed)
    return finish(Run(sampler, state), start, target)


def assert_right(run, problem):
    answer = run.answer(tuple(map(str, range(len(problem.sd)))))
    mean = answer.solution.weights @ answer.x
    assert np.abs((mean - problem.mean) / problem.sd).max() < 0.04
    assert abs(answer.solution.log_evidence) < 0.15


def shifted(problem, shift):
    return Smooth(
        lambda x: problem.log_density(x - shift),
        lambda x: problem.gradient(x - shift),
        problem.mean + shift,
        problem.sd,
    )


@each_sampler
@pytest.mark.parametrize("problem", [skewed(3), bounded(3)], ids=["open", "bounded"])
@pytest.mark.parametrize("kind", ["prior", "point"])
def test_a_sampler_starts_without_draws(sampler, problem, kind):
    bounds = box_of(problem)
    given = [stats.norm(0, 4)] * 3 if kind == "prior" else 0.3 * np.sign(problem.mean)
    start = Start.from_draws(starting_draws(bounds, given).values, bounds)
    run = sampled(sampler, start, problem)
    assert run.sampler is sampler
    assert_right(run, problem)


@each_sampler
def test_tuning_serves_the_next_target_and_findings_do_not(sampler):
    problem = skewed(4)
    start = Start.from_draws(problem.draws(shift=5), box_of(problem))
    first = sampled(sampler, start, problem)
    told = replace(first.state, has_searched=True, lacks_modes=True)
    following = sampler.next_start(told, start)

    problem = shifted(problem, 0.2)
    target = target_of(problem)
    run = first_run(following, target, Budget(None, 4), seed=1)
    assert run.sampler is sampler
    assert not run.state.has_searched
    assert not run.state.lacks_modes
    if sampler is FLOWS:
        old, new = (one.density.modes[0].fit.flow for one in (told, run.state))
    else:
        old, new = told.tuning.transport, run.state.tuning.transport
    assert new is old
    assert_right(finish(run, following, target), problem)


def test_a_learned_wall_is_not_passed_on():
    whole = Smooth(
        lambda x: stats.norm.logpdf(x).sum(axis=1), None, np.zeros(2), np.ones(2)
    )
    half = replace(
        whole,
        log_density=lambda x: np.where(x[:, 0] > 0, whole.log_density(x), -np.inf),
    )
    start = Start.from_draws(whole.draws(), open_box(2))
    first = sampled(FLOWS, start, half)
    assert first.state.density.has_learned_support
    assert_right(sampled(FLOWS, FLOWS.next_start(first.state, start), whole), whole)


def test_one_count_runs_through_a_change_of_sampler():
    problem, counts, samplers = two_modes(14), [], []
    counted = replace(
        problem, log_density=lambda x: counts.append(len(x)) or problem.log_density(x)
    )
    draws = RNG(0).normal(size=(1000, 14))
    draws[:500, 0] += 12
    start, target = Start.from_draws(draws, open_box(14)), target_of(counted)

    def visit(run):
        samplers.append(run.sampler)
        assert run.state.spent == target.spent == sum(counts)

    finish(first_run(start, target, Budget(None, 14), 0), start, target, visit)
    assert (samplers[0], samplers[-1]) == (HAMILTONIAN_CHAINS, FLOWS)


def test_known_values_do_not_hide_new_parameters():
    problem = skewed(2)
    x = problem.draws(200, shift=0)
    known = Values(x, problem.log_density(x), problem.log_density(x) + np.log(200))
    start = replace(Start.from_draws(x, open_box(2)), new_columns=(1,), known=known)
    state = first_run(start, target_of(problem), Budget(None, 2), 0).state
    assert state.has_new_params
    assert len(state.pool.values) == 200


@pytest.mark.parametrize("is_cut_short", [False, True])
def test_chains_know_when_the_search_over_new_parameters_was_cut_short(
    monkeypatch, is_cut_short
):
    search = other_modes.search_widely
    monkeypatch.setattr(
        other_modes, "search_widely", lambda *given: (*search(*given)[:2], is_cut_short)
    )
    problem = skewed(14)
    start = replace(Start.from_draws(problem.draws(), open_box(14)), new_columns=(13,))
    state = HAMILTONIAN_CHAINS.init(start, target_of(problem), Budget(None, 14), 0)
    assert state.lacks_modes == is_cut_short

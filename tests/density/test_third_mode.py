"""A hidden mode beside those that the draws have."""

import numpy as np
import pytest
from problems import errors_off, normal

import fire_is

D = 6
LEFT, RIGHT, FAR = np.zeros((3, D))
LEFT[0], RIGHT[0], FAR[1] = -2, 2, 5


def mixture(centres, shares):
    def log_density(x):
        terms = [normal(centre)(x) for centre in centres]
        return np.logaddexp.reduce(terms + np.log(shares)[:, None])

    return log_density


TWO_MODES = mixture([LEFT, RIGHT], [0.5, 0.5])
THREE_MODES = mixture([LEFT, RIGHT, FAR], [0.3, 0.3, 0.4])


def draws_of_two_modes(seed):
    rng = np.random.default_rng(seed)
    return rng.choice([LEFT, RIGHT], 3000) + rng.standard_normal((3000, D))


def reweighted(route, x, target, **options):
    if route == "known":
        options["log_proposal"] = TWO_MODES(x)
    return fire_is.reweight(x, target(x), rng=0, **options)


@pytest.mark.parametrize("route", ["values", "known"])
def test_a_third_mode_is_flagged_and_counted_as_error(route):
    with pytest.warns(fire_is.UnreliableResultWarning, match="where no draw went"):
        result = reweighted(route, draws_of_two_modes(0), THREE_MODES)
    # The error bar may be vast, but the value lacks no more than the mode's mass.
    evidence = result.log_evidence
    assert abs(evidence.value) < min(3 * evidence.stderr, 0.7)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_only_the_search_for_modes_measures_it(monkeypatch):
    def measured():
        results = (reweighted("values", x, THREE_MODES) for x in samples)
        return np.array([result.diagnostics.mass_beyond_reach for result in results])

    samples = [draws_of_two_modes(seed) for seed in range(3)]
    assert measured().min() > 0.2
    monkeypatch.setattr(
        "fire_is._density.fit_to_values.find_hidden_mode", lambda *_: None
    )
    assert measured().min() < 0.02


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route", ["values", "known"])
def test_modes_that_the_draws_have_raise_no_alarm(route):
    target = mixture([LEFT, RIGHT], [0.15, 0.85])
    result = reweighted(route, draws_of_two_modes(0), target)
    assert result.diagnostics.mass_beyond_reach < 0.005
    assert errors_off(result.log_evidence, 0, widest=0.05) < 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("wall", ["bounds", "cliff"])
def test_a_mode_behind_a_wall_is_not_missed_mass(wall):
    x = draws_of_two_modes(0)
    inside = x[:, 1] < 1.5
    if wall == "cliff":
        result = fire_is.reweight(x, np.where(inside, THREE_MODES(x), -np.inf), rng=0)
    else:
        bounds = [(-np.inf, 1.5 if column == 1 else np.inf) for column in range(D)]
        result = reweighted("values", x[inside], THREE_MODES, bounds=bounds)
    assert result.diagnostics.mass_beyond_reach < 0.02


def test_the_check_holds_where_weight_lands_on_rows_that_had_next_to_none():
    stray = 2 * np.random.default_rng(1).standard_normal((100, D))
    stray[:, 1] = 4
    x = np.vstack([draws_of_two_modes(0), stray])
    draws = fire_is.as_draws(x, weights=np.repeat([1.0, 2e-4], [3000, 100]))
    with pytest.warns(fire_is.UnreliableResultWarning, match="where no draw went"):
        fire_is.reweight(draws, THREE_MODES(x), log_proposal=TWO_MODES(x), rng=0)

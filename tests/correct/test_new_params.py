"""Parameters that the draws lack, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import fire_is

TURN = (0.0, 2 * np.pi)
RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(-50, 50, 60))
NOISE = 0.3 + RNG.normal(size=60)
READINGS = NOISE + 1.8 * np.cos(2.2 * TIMES + 0.05)
OLD = fire_is.as_draws(
    RNG.normal(READINGS.mean(), 60**-0.5, (2000, 1)), names=["level"]
)


def wave(x, readings=READINGS):
    """A level, and a wave of known size whose frequency has about 60 false peaks."""
    level, frequency, phase = x.T[:, :, None]
    model = level + 0.9 * np.cos(frequency * TIMES + phase)
    return -0.5 * np.sum((readings - model) ** 2, axis=1)


def exact_wave(readings=READINGS):
    """Log Z and the mean frequency, with the level integrated in closed form."""
    frequency, phase = np.linspace(1, 5, 4000), (np.arange(80) + 0.5) * np.pi / 40
    left = readings - 0.9 * np.cos(frequency[:, None, None] * TIMES + phase[:, None])
    log_q = -30 * left.var(axis=-1) + np.log(2 * np.pi / 60) / 2
    log_z = special.logsumexp(log_q) + np.log(np.diff(frequency)[0] * np.pi / 40)
    return log_z, special.softmax(log_q).sum(axis=1) @ frequency


def extend(**options):
    new = {"frequency": (1, 5), "phase": TURN}
    usual = {"new_params": new, "periodic": ["phase"], "vectorize": True, "rng": 0}
    return fire_is.correct(OLD, options.pop("target", wave), **usual | options)


@pytest.mark.parametrize("budget", [None, 3000])
def test_a_narrow_peak_is_found_among_false_ones(budget):
    result, (log_z, frequency) = extend(max_evaluations=budget), exact_wave()
    assert result.diagnostics.reliable
    assert result.draws.names == ("level", "frequency", "phase")
    assert result.source.names == ("level",)
    assert result.bounds[1].tolist() == [1, 5]
    assert result.log_evidence.value == pytest.approx(log_z, abs=0.02)
    assert result.mean().value[1] == pytest.approx(frequency, abs=0.005)
    assert result.diagnostics.evaluations <= (budget or 30_000)


def test_with_no_signal_all_the_faint_peaks_count():
    result, (log_z, frequency) = extend(args=[NOISE]), exact_wave(NOISE)
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(log_z, abs=0.05)
    assert result.mean().value[1] == pytest.approx(frequency, abs=0.05)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_is_cut_short_is_right_or_flagged(seed):
    new = {"frequency": (1, 60), "phase": TURN}
    result = extend(new_params=new, max_evaluations=2500, rng=seed)
    is_right = result.mean().value[1] == pytest.approx(2.2, abs=0.01)
    assert is_right or not result.diagnostics.reliable
    # It is the cut that is flagged: the same search, left to finish, is trusted.
    finished = extend(new_params=new, rng=seed)
    assert finished.diagnostics.reliable
    assert finished.mean().value[1] == pytest.approx(2.2, abs=0.01)


@pytest.mark.parametrize("last_call", [200, 2500])
def test_a_checkpoint_resumes_within_the_search_or_after_it(tmp_path, last_call):
    calls = []

    def counted(x):
        calls.append(len(x))
        if sum(calls) > limit:
            raise KeyboardInterrupt
        return wave(x)

    options = {
        "target": counted,
        "checkpoint": tmp_path / "run",
        "max_evaluations": 4000,
    }
    limit = last_call
    with pytest.raises(KeyboardInterrupt):
        extend(**options)
    limit = np.inf
    assert np.array_equal(
        extend(**options).weights, extend(max_evaluations=4000).weights
    )
    assert sum(calls) < 4200


def normal(x):
    return stats.norm.logpdf(x, [0.3, 2.0], [0.1, 0.5]).sum(axis=-1)


@pytest.mark.parametrize(
    ("where", "bounds", "mass"),
    [
        ((0, 2), None, 0.5),
        ((0, 2), [(None, None)], 0.5),
        ((0, 2), {"b": (-10, 10)}, 1),
        ((0, 1), [None, None], 1),
        (stats.norm(0, 3), None, 1),
    ],
)
def test_a_pair_is_the_bounds_unless_others_are_given(where, bounds, mass):
    result = fire_is.correct(OLD, normal, new_params={"b": where}, bounds=bounds, rng=0)
    assert result.log_evidence.value == pytest.approx(np.log(mass), abs=0.005)


def test_a_target_by_name_sees_them():
    def by_name(p):
        return normal(np.array([p["level"], p["b"]]))

    result = fire_is.correct(
        OLD, by_name, new_params={"b": (-3, 7)}, by_name=True, rng=0
    )
    assert result.expect("b").value == pytest.approx(2, abs=0.005)


def test_chains_start_on_the_best_peak():
    def target(x):
        return wave(x[:, [0, -2, -1]]) + stats.norm.logpdf(x[:, 1:-2]).sum(axis=1)

    def gradient(x):
        level, frequency, phase = x[:, [0, -2, -1]].T[:, :, None]
        left = READINGS - level - 0.9 * np.cos(frequency * TIMES + phase)
        turning = -0.9 * left * np.sin(frequency * TIMES + phase)
        return np.column_stack(
            [left.sum(1), -x[:, 1:-2], turning @ TIMES, turning.sum(1)]
        )

    draws = np.column_stack(
        [OLD.values, np.random.default_rng(1).normal(size=(2000, 20))]
    )
    result = fire_is.correct(
        draws,
        target,
        gradient=gradient,
        new_params={"frequency": (1, 5), "phase": TURN},
        periodic=["phase"],
        vectorize=True,
        rng=0,
    )
    assert result.diagnostics.reliable
    assert result.log_evidence.value == pytest.approx(exact_wave()[0], abs=0.1)


@pytest.mark.parametrize(
    ("new_params", "message"),
    [
        ({"level": (0, 1)}, "already have"),
        ({"b": (0, None)}, "finite numbers"),
        ({"b": (2, 1)}, "in that order"),
        ({"b": stats.poisson(3)}, "continuous"),
        ({"b": stats.norm}, "frozen"),
        ({"b": stats.norm([0, 1])}, "one variable"),
        (["b"], "must map"),
    ],
)
def test_refusals(new_params, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fire_is.correct(OLD, normal, new_params=new_params)

"""`precision` sets when a run stops, and is either met or flagged."""

import numpy as np
import pytest
from smooth_targets import skewed

import fire_is

ON_FLOWS, ON_CHAINS = skewed(2, shape=2.0), skewed(14)
each_route = pytest.mark.parametrize(
    ("problem", "fine"),
    [(ON_FLOWS, 0.005), (ON_CHAINS, 0.008)],
    ids=["flows", "chains"],
)


def reached(result):
    tails = result.quantile([0.05, 0.95]).stderr / 2
    errors = np.vstack([result.mean().stderr, tails])
    return (errors / result.summary()["sd"].to_numpy()).max()


@each_route
def test_a_precision_is_met_and_a_checkpoint_goes_on(problem, fine, tmp_path):
    calls = []

    def run(precision):
        def counted(x):
            calls[-1] += len(x)
            return problem.log_density(x)

        calls.append(0)
        result = fire_is.correct(
            problem.draws(),
            counted,
            gradient=problem.gradient,
            precision=precision,
            checkpoint=tmp_path / "log",
            vectorize=True,
            rng=0,
        )
        assert reached(result) <= precision
        assert np.abs(problem.scores(result)).max() < 4.5
        return result

    rough, finer, again, coarser = run(0.1), run(fine), run(fine), run(0.05)
    spent = [one.diagnostics.evaluations for one in (rough, finer)]
    assert spent[0] < spent[1] / 2
    assert calls[1] == pytest.approx(spent[1] - spent[0], abs=20)
    assert max(calls[2:]) < 10
    assert np.array_equal(again.weights, finer.weights)
    assert np.array_equal(coarser.weights, finer.weights)


def test_with_a_precision_a_budget_is_only_a_limit():
    result = ON_FLOWS.correct(precision=0.1, max_evaluations=50_000)
    assert result.diagnostics.evaluations < 2000


@pytest.mark.parametrize(
    ("problem", "budget"), [(ON_FLOWS, 300), (ON_FLOWS, 3000), (ON_CHAINS, 8000)]
)
def test_a_precision_that_the_budget_cannot_meet_is_flagged(problem, budget):
    with pytest.warns(fire_is.UnreliableResultWarning, match="precision of 1e-05"):
        result = problem.correct(precision=1e-5, max_evaluations=budget)
    assert 0.7 * budget < result.diagnostics.evaluations <= budget
    assert len(result.diagnostics.reasons) == 1


@pytest.mark.parametrize("precision", [0, -0.1, 1, np.nan, "fine", True, [0.1]])
def test_a_precision_that_means_nothing_is_refused(precision):
    with pytest.raises((TypeError, ValueError), match="precision must"):
        ON_FLOWS.correct(precision=precision)

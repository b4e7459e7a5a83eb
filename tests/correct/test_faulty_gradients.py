"""Chains on targets whose gradient does not tell the whole story, or is undefined."""

import numpy as np
import pytest
from scipy import special

import fire_is

D, SEED = 14, 0
DRAWS = np.random.default_rng(SEED).normal(size=(600, D))
SLANT = np.full(D, D**-0.5)  # No fault here lies along an axis.
PLAIN_ERROR = 0.01  # Chains that are not balanced know no mean so well on this budget.


def log_normal(x):
    return -0.5 * np.sum(x**2, axis=1)


def log_skewed(x):
    return np.sum(2 * x - np.exp(x), axis=1)


def skewed_gradient(x):
    return 2 - np.exp(x)


def corrected(log_target, gradient, budget=6000):
    return fire_is.correct(
        DRAWS,
        log_target,
        gradient=gradient,
        vectorize=True,
        max_evaluations=budget,
        rng=SEED,
    )


def is_balanced(result):
    return np.median(result.mean().error_parts["imbalance"]) > 1e-9


def test_a_small_jump_counts_in_the_mean():
    result = corrected(lambda x: log_normal(x) + 0.1 * (x @ SLANT > 0), np.negative)
    mean = result.expect(result.draws.values @ SLANT)
    assert mean.stderr > PLAIN_ERROR
    assert abs(mean.value - np.sqrt(2 / np.pi) * np.tanh(0.05)) < 4 * mean.stderr


@pytest.mark.parametrize(
    ("log_target", "gradient"),
    [
        (lambda x: log_skewed(x) + 0.1 * (x @ SLANT > 1.5), skewed_gradient),
        (log_skewed, lambda x: skewed_gradient(x) + 0.005 * SLANT),
    ],
    ids=["jump", "slip"],
)
def test_a_slight_fault_is_found_on_a_skewed_target(log_target, gradient):
    result = corrected(log_target, gradient)
    assert not is_balanced(result)
    mean = result.mean()
    assert np.all(np.abs(mean.value - special.digamma(2)) < 4 * mean.stderr + 0.01)


@pytest.mark.parametrize(
    ("log_target", "gradient"),
    [
        (lambda x: (log_skewed(x) - 5000).astype(np.float32), skewed_gradient),
        (lambda x: log_normal(x) - np.abs(x).sum(axis=1), lambda x: -x - np.sign(x)),
    ],
    ids=["single precision", "kinks"],
)
def test_a_fair_target_is_still_balanced(log_target, gradient):
    assert is_balanced(corrected(log_target, gradient))


def test_an_undefined_gradient_is_named():
    def gradient(x):
        return np.where(x[:, :1] > DRAWS[:, 0].max() - 1, np.nan, -x)

    with pytest.warns(fire_is.UnreliableResultWarning, match="gradient was not finite"):
        corrected(log_normal, gradient)


def test_a_nan_in_the_bridge_counts():
    spent = []

    def failing_at_the_end(x):
        spent.append(len(x))
        return log_normal(x) + (np.nan if sum(spent) > 5700 else 0)

    with pytest.warns(fire_is.UnreliableResultWarning, match="log_target was NaN"):
        evidence = corrected(failing_at_the_end, np.negative).log_evidence
    assert abs(evidence.value - D / 2 * np.log(2 * np.pi)) < 4 * evidence.stderr


def test_chains_that_run_off_call_the_target_improper():
    with pytest.warns(fire_is.UnreliableResultWarning, match="in 'x0'.*improper"):
        corrected(
            lambda x: log_normal(x[:, 1:]), lambda x: -x * (np.arange(D) > 0), 20_000
        )

"""Bad input gets an error that names the cause."""

import emcee
import numpy as np
import pytest
from problems import normal, wide_draws

import fire_is

X = wide_draws(n=300)
LOG_Q = normal()(X)


def spoiled(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def raises_far_out(x):
    if x[0] > 2:
        raise ZeroDivisionError("inner cause")
    return 0.0


@pytest.mark.parametrize(
    ("draws", "log_target", "options", "message"),
    [
        (spoiled(X, (17, 1), np.nan), LOG_Q, {}, "row 17"),
        (X, spoiled(LOG_Q, 23, np.nan), {}, "row 23"),
        (X, spoiled(LOG_Q, 23, np.inf), {}, "row 23"),
        (X, np.full(300, -np.inf), {}, "at every draw"),
        (X, LOG_Q[:-1], {}, "299"),
        (X, raises_far_out, {}, "inner cause"),
        (X, lambda x: 0.0, {"vectorize": True}, "vectorize"),
        (X, lambda x: x[:, 0], {}, "vectorize"),
        (X, LOG_Q, {"bounds": [(50, None)] * 2}, "bounds"),
        (np.c_[X, np.full(300, 2.5)], LOG_Q, {}, r"Column 2 .* constant.*params="),
        (np.c_[X, X @ [1, -2] + 3], LOG_Q, {}, r"Column 2 .* linear function.*params="),
        (X.T[:, :50], LOG_Q[:2], {}, "transpose"),
        (np.broadcast_to(np.arange(300.0), (500, 300)), normal(), {}, "at most 200"),
        (emcee.EnsembleSampler(8, 2, normal()), normal(), {}, "run_mcmc"),
        (X, LOG_Q, {"extra_evaluations": 100}, "needs a callable"),
        (X, normal(), {"extra_evaluations": -1}, "whole number"),
        (X, normal(), {"extra_evaluations": 10**10}, "20,000,000"),
        (X, LOG_Q, {"log_proposal": "stored"}, "carry their log density"),
        (X, LOG_Q, {"log_proposal": spoiled(LOG_Q, 5, -np.inf)}, "row 5"),
        (X, LOG_Q, {"estimator": "fire"}, "an instance such as"),
    ],
)
def test_the_error_names_the_cause(draws, log_target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fire_is.reweight(draws, log_target, rng=0, **options)


def test_a_derived_column_can_be_left_out_as_the_error_says():
    draws = fire_is.as_draws(
        np.c_[X, X.sum(axis=1) + 3], names=["a", "b", "total"], params=["a", "b"]
    )
    assert fire_is.reweight(draws, LOG_Q, rng=0).expect("total").value == pytest.approx(
        3, abs=0.005
    )


def test_forgotten_arguments_are_asked_for():
    draws = np.random.default_rng(0).normal(size=200)
    with pytest.raises(Exception, match="further arguments as args="):
        fire_is.reweight(draws, lambda x, data: -np.sum((x - data) ** 2))

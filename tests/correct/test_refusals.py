"""Bad input to `correct` gets an error that names the cause and a remedy."""

import re

import numpy as np
import pytest
from problems import normal, wide_draws
from scipy import stats

import fire_is

X = wide_draws(n=300)
COUNTS = np.random.default_rng(0).poisson(40, 300)


@pytest.mark.parametrize(
    ("draws", "log_target", "options", "message"),
    [
        (X, normal()(X), {}, r"callable.*reweight"),
        (X, "stored", {}, r"callable.*reweight"),
        (X, stats.norm(), {}, "logpdf"),
        (np.c_[X, X[:, 0] > 0], normal(), {}, r"Column 2 .* discrete.*reweight"),
        (np.c_[X, COUNTS], normal(), {}, r"whole numbers.* discrete.*reweight"),
        (np.c_[X, np.full(300, 2.5)], normal(), {}, r"Column 2 .* constant.*params="),
        (np.c_[X, X @ [1, -2]], normal(), {}, r"Column 2 .* linear function.*params="),
        (X.T, normal(), {}, "transpose"),
        (wide_draws(n=400, d=201), normal(), {}, "at most 200"),
        (X, normal(), {"bounds": [(50, None)] * 2}, "outside the bounds"),
        (X, normal(), {"max_evaluations": 1000.5}, "whole number"),
        (X, normal(), {"max_evaluations": "many"}, "whole number"),
        (X, normal(), {"max_evaluations": 0}, "at least"),
        (X, normal(), {"args": X}, r"args=\(data,\)"),
        (X, normal(), {"kwargs": [1]}, "dict"),
        (X, normal(), {"pool": 4}, "map method"),
        (X, lambda x: x[:, 0], {}, "vectorize=True"),
        (X, lambda x: -(x**2), {}, "Sum the terms"),
        (X, lambda x: np.inf, {}, r"\+inf"),
        (X, lambda p: p["a"], {"by_name": True}, "a mapping of x0, x1"),
    ],
)
def test_the_error_names_the_cause(draws, log_target, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fire_is.correct(draws, log_target, rng=0, **options)


@pytest.mark.filterwarnings("ignore::fire_is.UnreliableResultWarning")
def test_the_least_budget_that_is_named_serves_and_one_less_does_not():
    with pytest.raises(ValueError, match="at least") as caught:
        fire_is.correct(X, normal(), max_evaluations=5)
    least = int(re.search(r"at least (\d+)", str(caught.value))[1])
    assert (
        fire_is.correct(
            X, normal(), max_evaluations=least, rng=0
        ).diagnostics.evaluations
        <= least
    )
    with pytest.raises(ValueError, match=f"at least {least}"):
        fire_is.correct(X, normal(), max_evaluations=least - 1)

"""A limit refuses before any fit or copy, with a remedy that the call has."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import fire_is
from fire_is._fit_density import api as fit_api
from fire_is._inputs import numbers

WIDE = np.random.default_rng(0).normal(size=(700, 201))


@pytest.mark.parametrize("wrap", [np.asarray, lambda column: {"a": column}])
def test_too_many_draws_are_not_copied(wrap):
    source = wrap(np.broadcast_to(0.5, 10**8 + 1))
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="thin=2"):
            fire_is.reweight(source, np.sum)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("wrap", [np.asarray, pd.DataFrame, lambda x: {"a": x}])
def test_thinning_is_a_remedy_for_every_source(wrap, monkeypatch):
    monkeypatch.setattr(numbers, "MOST_DRAWS", 300)
    with pytest.raises(ValueError, match="thin=3"):
        fire_is.as_draws(wrap(WIDE[:, :2]))
    assert len(fire_is.as_draws(wrap(WIDE[:, :2]), thin=3).values) == 234


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fire_is.fit_density(WIDE), "at most 200.*params="),
        (lambda: fire_is.correct(WIDE, log_factor=np.sum), "at most 200.*reweight"),
        (
            lambda: fire_is.combine(
                [{"a": WIDE[:, 0], name: WIDE[:, 1:101]} for name in "uv"]
            ),
            "201 parameters.*params=",
        ),
        (
            lambda: fire_is.correct(WIDE[:, :2], log_factor=np.sum, max_evaluations=3),
            "too few",
        ),
    ],
)
def test_no_density_is_fitted_past_a_limit(call, message, monkeypatch):
    monkeypatch.delattr(fit_api, "fit_by_likelihood")
    with pytest.raises(ValueError, match=message):
        call()

"""Cases of a plain callable, and the least that a new adapter must supply."""

import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is._target import models
from fire_is._target.calling import Calling
from fire_is._target.models.base import Model, Variable

DRAWS = fire_is.as_draws({"a": np.random.default_rng(0).lognormal(size=1000)})


def line(x, slope, level=0.0, *, power=1):
    return slope * x[0] ** power + level


def value_at_two(function, calling, **changes):
    target, calling = models.with_case(function, calling, changes)
    return models.pose(DRAWS, target, None, calling).target(np.array([2.0]))


def test_a_case_sets_any_argument_but_the_point():
    calling = Calling(args=[3.0], kwargs={"level": 1.0})
    assert value_at_two(line, calling, slope=5.0) == 11
    assert value_at_two(line, calling, level=0.0, power=2) == 12
    assert value_at_two(line, calling) == 7
    assert value_at_two(lambda x, **more: more["any"], Calling(), any=4) == 4
    for name in ("x", "slop"):
        with pytest.raises(ValueError, match=rf"'{name}'.*\(slope, level, power\)"):
            value_at_two(line, calling, **{name: 1.0})


class Foreign:
    """This stands for another library's model, of one gamma variable."""


class ForeignModel(Model):
    def __init__(self, foreign):
        self.free, self.deterministic = {"a": Variable((), np.dtype(float))}, {}
        self.unconstrained_shapes = {"a": ()}

    def _log_density(self, u):
        return stats.loggamma(3).logpdf(u[:, 0])

    def constrain(self, u):
        return {"a": np.exp(u[:, 0])}

    def unconstrain(self, values):
        return np.log(values["a"])[:, None]


def test_a_framework_needs_three_methods_and_one_row(monkeypatch):
    monkeypatch.setattr(models, "is_instance", lambda x, _, name: name in repr(x))
    monkeypatch.setattr(models, "ADAPTERS", [(__name__, "Foreign", ForeignModel)])
    result = fire_is.correct(DRAWS, Foreign(), rng=0)
    assert result.mean().value == pytest.approx(3, abs=0.03)
    assert result.log_evidence.value == pytest.approx(0, abs=0.01)
    with pytest.raises(ValueError, match="takes no new prior for a"):
        models.as_model(Foreign()).with_case(a=stats.expon())

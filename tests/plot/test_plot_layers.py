"""Derived quantities, and a second result, in the plots of the posterior."""

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import fire_is
from fire_is import plot

matplotlib.use("Agg")


def fitted(**means):
    return fire_is.sample(
        lambda x: stats.norm.logpdf(x, list(means.values())).sum(1),
        dict.fromkeys(means, (-20, 20)),
        precision=0.05,
        vectorize=True,
        rng=0,
    )


@pytest.fixture(scope="module")
def result():
    return fitted(a=1, b=5, c=-3)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def centres(ax):
    """Return the mean of each histogram: the ground's, and then the result's."""
    data = [patch.get_data() for patch in ax.patches]
    return [np.average((e[1:] + e[:-1]) / 2, weights=h) for h, e, _ in data]


def test_the_start_of_sample_is_not_shown(result):
    assert centres(plot.marginals(result)[1]) == pytest.approx([5], abs=0.15)


def test_a_compared_result_is_matched_by_name(result):
    derived = {"gap": lambda x: x[1] - x[0], "low": lambda x: x[2] < -3}
    other = fitted(b=8, a=2)
    axes = plot.marginals(result, derived=derived, compare=other, legend=["new", "old"])
    expected = {"a": [2, 1], "b": [8, 5], "c": [-3], "gap": [6, 4], "low": [0.5]}
    for ax, (name, means) in zip(axes, expected.items(), strict=True):
        assert ax.get_xlabel() == name
        assert centres(ax) == pytest.approx(means, abs=0.15)
    assert [text.get_text() for text in axes[0].get_legend().texts] == ["old", "new"]


@pytest.mark.parametrize("verb", [fire_is.reweight, fire_is.correct])
def test_a_derived_array_has_a_before_and_may_be_placed(verb):
    x = np.random.default_rng(0).normal(0.5, 1.5, (3000, 2))
    result = verb(x, lambda x: -0.5 * (x**2).sum(1), vectorize=True, rng=0)
    axes = plot.corner(
        result, params=["up[1]", 0], derived={"up": lambda x: x + np.array([10, 20])}
    )
    assert [ax.get_xlabel() for ax in axes[-1]] == ["up[1]", "x0", "up[0]"]
    assert centres(axes[0, 0]) == pytest.approx([20.5, 20], abs=0.15)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"compare": np.random.default_rng(0).random((50, 3))}, "none of the columns"),
        ({"legend": ["one"]}, "two texts"),
        ({"derived": {"curve": lambda x: x[0] * np.ones(30)}}, "room for 20"),
    ],
)
def test_what_cannot_be_shown_is_refused(result, options, words):
    with pytest.raises(ValueError, match=words):
        plot.corner(result, **options)

"""Groups and labels of every kind give each term the fold that they name."""

import numpy as np
import pandas as pd
import pytest
from linear_models import regression

from fire_is._loo.grouping import Grouping
from fire_is._target.models.observations import Observations

SITES, YEARS = ("c", "a", "b"), (2001, 2002, 2003)
TABLE = Observations.whole((3, 3), {0: ("site", SITES), 1: ("year", YEARS)})
BY_SITE = np.repeat(SITES, 3).tolist()


def labels_of_terms(groups, table=TABLE):
    grouping = Grouping.of({"y": table}, groups)
    return [None if at < 0 else grouping.labels[at] for at in grouping.of_term]


def test_named_axes_are_matched_by_name_and_by_label():
    xr = pytest.importorskip("xarray")
    sites = xr.DataArray(sorted(SITES), {"site": sorted(SITES)}, ["site"])
    assert labels_of_terms(sites) == BY_SITE
    assert labels_of_terms(sites.expand_dims(year=list(YEARS))) == BY_SITE
    with pytest.raises(ValueError, match="differ along 'site'"):
        labels_of_terms(sites.assign_coords(site=list("xyz")))
    with pytest.raises(ValueError, match="has the axes place"):
        labels_of_terms(sites.rename(site="place"))


def test_a_series_is_matched_by_labels_but_not_by_a_count():
    series = pd.Series(["x", "y", "z"], sorted(SITES))
    named, counted = (
        Observations.whole((3,), {0: ("row", own)}) for own in (SITES, (0, 1, 2))
    )
    assert labels_of_terms(series, named) == ["z", "x", "y"]
    assert labels_of_terms(series.set_axis([2, 0, 1]), counted) == ["x", "y", "z"]


@pytest.mark.parametrize(
    "groups",
    [
        [("a", 1), ("b", 1), ("a", 1)],
        pd.MultiIndex.from_tuples([("a", 1), ("b", 1), ("a", 1)]),
        [1, "1", 1],
        pd.Categorical(["low", "high", "low"]),
        pd.period_range("2020", periods=3, freq="M"),
    ],
)
def test_labels_of_any_kind(groups):
    assert labels_of_terms(groups, Observations.whole((3,))) == list(groups)


def test_groups_may_skip_the_gaps_or_not():
    gappy = Observations((4,), np.array([0, -1, 2, 3]))
    assert labels_of_terms(None, gappy) == [0, None, 2, 3]
    for groups in ([5, np.nan, 6, 5], [5, 6, 5]):
        assert labels_of_terms(groups, gappy) == [5, None, 6, 5]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (np.zeros((3, 2)), r"shape \(3, 2\)"),
        (pd.array([*"abcde", None]), "NaN or None"),
    ],
)
def test_refusals(groups, message):
    with pytest.raises(ValueError, match=message):
        labels_of_terms(groups, Observations.whole((2, 3)))


def test_the_export_has_the_shape_of_the_terms_and_the_limit_of_arviz():
    pytest.importorskip("arviz")
    model = regression(1, 60, outlier=0)
    cv = model.loo(
        model.draws(1000), log_likelihood=lambda x: model.terms(x).reshape(-1, 20, 3)
    )
    assert cv.to_arviz().pareto_k.shape == (20, 3)
    assert cv.to_arviz().good_k == pytest.approx(2 / 3)

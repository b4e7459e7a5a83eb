from dataclasses import replace

import numpy as np
import pytest
from numpy import inf
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds

from fire_is._inputs import as_bounds, as_draws

DRAWS = as_draws([[0.0, 5.0], [1.0, -5.0]], names=["v[0]", "v[1]"])


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (None, None)],
        [(0, 1), None],
        np.array([[0, 1], [-inf, inf]]),
        {"v[0]": (0, 1)},
        {"v[1]": None, "v": (0, 1)},
        Bounds([0, -inf], [1, inf]),
    ],
)
def test_spellings_of_one_box(bounds):
    assert_array_equal(as_bounds(bounds, DRAWS), [[0, 1], [-inf, inf]])


def test_a_lone_pair_in_one_dimension():
    assert_array_equal(as_bounds((0, None), as_draws([1.0, 2.0])), [[0, inf]])


def test_declared_limits_fill_in_what_is_not_given():
    declared = replace(DRAWS, bounds=np.array([[0.0, 2.0], [-9.0, 9.0]]))
    assert_array_equal(as_bounds({"v[1]": (None, 6)}, declared), [[0, 2], [-inf, 6]])
    assert_array_equal(as_bounds(None, declared), [[0, 2], [-9, 9]])


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1), (0, None)], r"row 1, column 1 \('v\[1\]'\) is -5"),
        ((0, 1), "pair"),
        ([(0, 1)], "1 entries.* 2 parameters"),
        ([(1, 0), None], "below high"),
        ([(np.nan, 1), None], "below high"),
        ([(0, 1, 2), None], "pair"),
        ({"w": (0, 1)}, "not a parameter"),
    ],
)
def test_bad_bounds_name_their_cause(bounds, message):
    with pytest.raises(ValueError, match=message):
        as_bounds(bounds, DRAWS)

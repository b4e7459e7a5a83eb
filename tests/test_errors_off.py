"""The helper that most tests of accuracy rest on."""

import numpy as np
import pytest
from problems import errors_off

from fire_is import Estimate


def test_a_wide_error_bar_cannot_hide_a_wrong_value():
    def estimate(stderr):
        return Estimate(np.array([0.0, 5.0]), np.array([0.1, stderr]), np.full(2, 99.0))

    assert errors_off(estimate(0.1), 0, widest=0.2) == pytest.approx(50)
    for stderr in (1e3, np.inf, np.nan):
        with pytest.raises(AssertionError, match="is over"):
            errors_off(estimate(stderr), 0, widest=0.2)
    with pytest.raises(TypeError, match="widest"):
        errors_off(estimate(1e3), 0)

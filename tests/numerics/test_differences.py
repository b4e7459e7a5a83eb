"""Central differences are exact for a quadratic, and for a cubic's Hessian."""

import numpy as np
import pytest

from fire_is._numerics.differences import central_differences


@pytest.mark.parametrize("k", [1, 4])
def test_several_functions_at_once(k):
    rng = np.random.default_rng(0)
    gradients, roots = rng.normal(size=(3, k)), rng.normal(size=(3, k, k))
    hessians = roots + roots.mT

    def rise(steps):
        squares = np.einsum("pi,fij,pj->fp", steps, hessians, steps)
        return (
            gradients @ steps.T + squares / 2 + steps[:, 0] ** 2 * steps[:, 1:].sum(1)
        )

    found = central_differences(rise, k)
    assert found[0] == pytest.approx(gradients)
    assert found[1] == pytest.approx(hessians)


def test_a_wall_spoils_only_the_entries_that_meet_it():
    def rise(steps):
        return np.where(steps[:, 0] < 0, -np.inf, -np.sum(steps**2, axis=1) / 2)

    hessian = central_differences(rise, 3)[1]
    assert not np.isfinite(hessian[0]).any()
    assert hessian[1:, 1:] == pytest.approx(-np.eye(2))

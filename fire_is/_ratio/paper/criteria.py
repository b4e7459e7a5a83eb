"""Scores of a ratio on held-out rows: the paper's J, and ours. Lower is better."""

from collections.abc import Callable

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.kernels import Kernel, median_squared_distance
from fire_is._numerics.neighbours import cell_volumes
from fire_is._numerics.weights import random_rows
from fire_is._ratio.samples import Samples

TEST_FAMILIES = ("linear", "half-space", "kernel", "kernel-indicator", "coordinate")
CRITERIA = ("l2", *TEST_FAMILIES)

Function = Callable[[Array], Array]
# From a function with a column for each candidate ratio, to a score for each.
Score = Callable[[Function], Array]

# The paper leaves the kernel of its test functions open.
_MAX_CENTRES = 500  # More cost time, and give functions of the same kind.
# The kernels' variance is this share of the median squared distance, so that they are
# not linear.
_WIDTH_SHARE = 1 / 4


def draw_test_functions(
    family: str, x: Array, count: int, rng: np.random.Generator
) -> Function:
    """Return the five families of section 6.3, as a function from (k, d) to (k,
    `count`).

    Kernels are centred on rows of `x`. There are d coordinates, whatever `count` is.
    """
    if family == "coordinate":
        return lambda rows: rows
    if family in ("linear", "half-space"):
        slopes = rng.normal(size=(x.shape[1], count))
        if family == "linear":
            return lambda rows: rows @ slopes
        return lambda rows: 1.0 * (rows @ slopes > 0)
    centres = random_rows(x, _MAX_CENTRES, rng)
    kernel = Kernel("gaussian", _WIDTH_SHARE * median_squared_distance(centres))
    mixing = rng.normal(size=(len(centres), count))

    def mixtures(rows: Array) -> Array:
        values = kernel.apply(rows, centres, mixing)
        return values if family == "kernel" else 1.0 * (values > 0)

    return mixtures


def moment_score(held_out: Samples, test_functions: Function) -> Score:
    """Return J of section 6.1: the mean, over test functions u, of (mean_p u f − mean_q
    u)².

    The paper prints sums for the two means, which would differ whenever n ≠ m.
    """
    assert held_out.q is not None
    under_p = test_functions(held_out.p)
    mean_q = test_functions(held_out.q).mean(axis=0)

    def score(ratio: Function) -> Array:
        mean_p = under_p.T @ ratio(held_out.p) / len(under_p)
        return np.mean((mean_p - mean_q[:, None]) ** 2, axis=0)

    return score


def l2_score(held_out: Samples, dim: int) -> Score:
    """Return ‖f − q/p‖² in L2(p) up to a constant: mean_p f² − 2 ∫ f q.

    From values of q, the integral takes each row's volume in `dim` dimensions.
    """
    if held_out.q is None:
        masses = held_out.values * cell_volumes(held_out.p, dim)

    def score(ratio: Function) -> Array:
        at_p = ratio(held_out.p)
        if held_out.q is None:
            integral = masses @ at_p
        else:
            integral = ratio(held_out.q).mean(axis=0)
        return np.mean(at_p**2, axis=0) - 2 * integral

    return score

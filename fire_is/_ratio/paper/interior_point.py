"""Ridge regression under the ε-insensitive loss, of which the L1 loss is ε = 0.

    minimise over w:  Σ shares[i] max(|a[i]·w − b[i]| − ε, 0) + penalty |w|²

This is support vector regression with no intercept. A Fredholm equation makes it so
ill-conditioned that scikit-learn's coordinate descent stalls, so it is solved by the
primal-dual interior-point method of Mehrotra, https://doi.org/10.1137/0802028.

A row's loss is the sum of two hinges, max(h − g·w, 0), with (g, h) = (a, b − ε) and
(−a, −b − ε). With c a hinge's share, the conditions for a minimum are

    2 penalty w = Σ α g        g·w − h = slack − loss
    α slack = 0                (c − α) loss = 0

where loss, slack, α and c − α are not negative. Each step is Newton's on these, with
the last two zeros replaced by a number that falls from step to step.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from fire_is._numerics.arrays import Array

_MAX_STEPS = 100  # From 10 to 40 are usual.
# A step goes this share of the way to the boundary, so that the point stays inside.
_STEP_SHARE = 0.99
# A duality gap under this share of the loss at w = 0 is rounding error.
_ROUNDING_GAP = 1e-14
# This goes on the diagonal, where rounding could leave the matrix indefinite.
_JITTER = 1e-13
_SIGNS = np.array([[1.0], [-1.0]])  # These are the signs of a row's two hinges.


@dataclass(frozen=True)
class Regression:
    """The problem above, but for its penalty."""

    design: Array  # This is a, of shape (n, r).
    target: Array  # This is b, of shape (n,).
    shares: Array  # These (n,) shares are positive, with a sum of 1.
    epsilon: float

    @property
    def mean_target(self) -> float:
        """Return the mean of |b|, which is the problem's scale."""
        return float(self.shares @ np.abs(self.target))


class _Point(NamedTuple):
    """An iterate, or a step from one. The two halves of `primal` pair with `dual`'s."""

    w: Array  # (r,)
    primal: Array  # This is each hinge's slack, then its loss, in shape (2, 2, n).
    dual: Array  # This is each hinge's α, then its c − α, in shape (2, 2, n).

    @property
    def gap(self) -> float:
        """Return the duality gap, which bounds the objective's excess over
        its minimum.
        """
        return float(np.vdot(self.primal, self.dual))

    def moved(self, step: "_Point", share: float) -> "_Point":
        """Take the whole step, or `share` of the way to the nearest boundary."""
        fall = -min((step.primal / self.primal).min(), (step.dual / self.dual).min())
        length = share / max(fall, share)
        return _Point(*(now + length * by for now, by in zip(self, step, strict=True)))


def minimise(problem: Regression, penalty: float, tolerance: float) -> Array:
    """Return the best w, of shape (r,), to within `tolerance` times its own length."""
    if np.abs(problem.target).max() <= problem.epsilon:
        return np.zeros(problem.design.shape[1])
    point = _start(problem)
    for _ in range(_MAX_STEPS):
        step_towards = _newton_steps(problem, penalty, point)
        # Mehrotra's rule: the more a step straight to zero would gain, the lower the
        # aim. That step also tells the second-order term which Newton's leaves out.
        trial = step_towards(np.zeros_like(point.dual))
        gain = point.moved(trial, 1.0).gap / point.gap
        aim = gain**3 * point.gap * problem.shares / 4  # A row has four products.
        point = point.moved(step_towards(aim - trial.primal * trial.dual), _STEP_SHARE)
        # The objective exceeds its minimum by at least penalty |w − best w|².
        enough = tolerance**2 * penalty * (point.w @ point.w)
        if point.gap <= max(enough, _ROUNDING_GAP * problem.mean_target):
            return point.w
    raise ValueError(
        f"The loss did not reach its minimum in {_MAX_STEPS} steps. "
        "Raise lam, or use loss='l2'."
    )


def _start(problem: Regression) -> _Point:
    """Return a point that meets the two linear conditions, as every later one then
    does.
    """
    offsets = _SIGNS * problem.target - problem.epsilon
    loss = np.maximum(offsets, 0) + problem.mean_target
    primal = np.stack([loss - offsets, loss])
    dual = np.broadcast_to(problem.shares / 2, primal.shape)
    return _Point(np.zeros(problem.design.shape[1]), primal, dual)


def _newton_steps(
    problem: Regression, penalty: float, point: _Point
) -> Callable[[Array], _Point]:
    """Return a function from the products wanted of primal and dual to the step for
    them.
    """
    design = problem.design
    slack, loss = point.primal
    alpha, rest = point.dual
    # What rounding has left of the two linear conditions.
    w_error = 2 * penalty * point.w - (alpha[0] - alpha[1]) @ design
    residuals = design @ point.w - problem.target
    hinge_error = _SIGNS * residuals + problem.epsilon - slack + loss

    # With all else eliminated, the step in w is a weighted ridge regression.
    weights = 1 / (slack / alpha + loss / rest)
    weighted = design * np.sqrt(weights.sum(axis=0))[:, None]
    matrix = weighted.T @ weighted
    np.fill_diagonal(matrix, matrix.diagonal() * (1 + _JITTER) + 2 * penalty)
    factor = cho_factor(matrix, overwrite_a=True, check_finite=False)

    def step_towards(products: Array) -> _Point:
        shortfall = products / point.dual - point.primal
        pull = weights * (shortfall[0] - shortfall[1] - hinge_error)
        right_side = (pull[0] - pull[1]) @ design - w_error
        w_step = cho_solve(factor, right_side, check_finite=False)
        alpha_step = pull - weights * _SIGNS * (design @ w_step)
        dual_step = np.stack([alpha_step, -alpha_step])
        primal_step = shortfall - point.primal / point.dual * dual_step
        return _Point(w_step, primal_step, dual_step)

    return step_towards

"""Finding the point of the cube that a prior transform maps to given parameters.

The unknowns are the cube's normal scores. The parameters are compared by their own
normal scores under the prior, in which most transforms are nearly linear. Broyden's
method then needs a few calls of the transform for each point.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.spatial import KDTree
from scipy.special import ndtri

from fire_is._numerics.arrays import Array

SCORE_RANGE = (-37.0, 8.2)  # Beyond these, a coordinate of the cube rounds to 0 or 1.
TABLE_POINTS = 1024  # They show each parameter's scale, and give starts for hard cases.
TABLE_WIDTH = 2.0  # The table's scores are so widely spread, to reach into the tails.
POINTS_PER_KNOT = 16  # With fewer, the curve of a tied parameter would be rough.
SOLVED = 1e-9  # This residual is small beside a posterior of 1e-6 of the prior's width.
NEARLY_SOLVED = 1e-6  # Rounding in the transform may leave so much.
DIFFERENCE_STEP = 1e-5
LONGEST_STEP = 2.0
MOST_STEPS = 60
MOST_FAILURES = 8  # A search ends after so many steps in a row that gain nothing.
FURTHER_STARTS = 2


class Inverse:
    """The inverse of `forward`, which maps (k, d) normal scores to parameters."""

    def __init__(self, forward: Callable[[Array], Array], dimension: int) -> None:
        self._forward = forward
        count = TABLE_POINTS + 2 * dimension
        levels = TABLE_WIDTH * ndtri((np.arange(count) + 0.5) / count)
        scores = np.random.default_rng(0).permuted(
            np.tile(levels[:, None], dimension), axis=0
        )
        x = forward(scores)
        self._curves = [_score_curve(column, levels) for column in x.T]
        table = self._standardised(x)
        is_usable = np.isfinite(table).all(axis=1)
        self._scores, table = scores[is_usable], table[is_usable]
        self._tree = KDTree(table)
        self._centre = table.mean(axis=0)
        slopes = np.linalg.lstsq(self._scores, table - self._centre)[0]
        self._inverse_slopes = np.linalg.pinv(slopes.T)

    def __call__(self, x: Array) -> Array:
        """Return the scores that come closest to giving the (k, d) parameters."""
        wanted = self._standardised(x)
        scores, misses = self._solve(
            (wanted - self._centre) @ self._inverse_slopes.T, wanted
        )
        for rank in range(1, FURTHER_STARTS + 1):
            if len(rows := np.flatnonzero(misses > NEARLY_SOLVED)):
                nearest = self._tree.query(wanted[rows], [rank])[1][:, 0]
                again, left = self._solve(self._scores[nearest], wanted[rows])
                is_better = left < misses[rows]
                scores[rows[is_better]] = again[is_better]
                misses[rows[is_better]] = left[is_better]
        return scores

    def is_many_to_one(self, count: int) -> bool:
        """Return whether isolated points other than their own give `count` draws."""
        scores = np.random.default_rng(1).normal(size=(count, self._scores.shape[1]))
        wanted = self._at(scores)
        found = self(self._forward(scores))
        is_solved = np.abs(self._at(found) - wanted).max(axis=1) < NEARLY_SOLVED
        is_other = np.abs(found - scores).max(axis=1) > np.sqrt(NEARLY_SOLVED)
        rows = np.flatnonzero(is_solved & is_other)
        if not len(rows):
            return False
        slopes = self._jacobians(scores[rows], wanted[rows])
        least = np.linalg.svd(slopes, compute_uv=False)[:, -1]
        return bool((least > np.sqrt(NEARLY_SOLVED)).any())

    def _standardised(self, x: Array) -> Array:
        return np.column_stack(
            [curve(column) for curve, column in zip(self._curves, x.T, strict=True)]
        )

    def _at(self, scores: Array) -> Array:
        return self._standardised(self._forward(scores))

    def _jacobians(self, scores: Array, values: Array) -> Array:
        """Return the (k, d, d) derivatives by forward differences."""
        steps = DIFFERENCE_STEP * np.eye(scores.shape[1])
        rises = [self._at(scores + step) - values for step in steps]
        return np.nan_to_num(np.stack(rises, axis=2), posinf=0, neginf=0) / steps[0, 0]

    @np.errstate(all="ignore")  # A step to where the transform overflows only fails.
    def _solve(self, start: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the best scores found from `start`, and their residuals' lengths.

        After a step that gains too little, the Jacobian is measured afresh. After
        further ones, the step is shortened.
        """
        scores = start.clip(*SCORE_RANGE)
        gaps = self._at(scores) - wanted
        misses = np.nan_to_num(np.linalg.norm(gaps, axis=1), nan=np.inf, posinf=np.inf)
        inverses = np.tile(self._inverse_slopes, (len(scores), 1, 1))
        failures = np.zeros(len(scores), int)
        for _ in range(MOST_STEPS):
            goal = np.where(failures, NEARLY_SOLVED, SOLVED)
            is_open = (misses > goal) & (misses < np.inf) & (failures < MOST_FAILURES)
            if not len(rows := np.flatnonzero(is_open)):
                break
            if len(stale := rows[failures[rows] == 1]):
                slopes = self._jacobians(scores[stale], gaps[stale] + wanted[stale])
                inverses[stale] = np.linalg.pinv(slopes, rtol=10 * DIFFERENCE_STEP)
            steps = -np.einsum("kij,kj->ki", inverses[rows], gaps[rows])
            shrink = np.maximum(np.abs(steps).max(axis=1) / LONGEST_STEP, 1)
            shrink *= 3.0 ** np.maximum(failures[rows] - 1, 0)
            tried = (scores[rows] + steps / shrink[:, None]).clip(*SCORE_RANGE)
            new_gaps = self._at(tried) - wanted[rows]
            new_misses = np.linalg.norm(new_gaps, axis=1)
            has_gained = new_misses < misses[rows] * (1 - 0.1 / shrink)
            failures[rows] = np.where(has_gained, 0, failures[rows] + 1)
            moved, tried = rows[has_gained], tried[has_gained]
            inverses[moved] = _broyden_update(
                inverses[moved],
                tried - scores[moved],
                new_gaps[has_gained] - gaps[moved],
            )
            scores[moved], gaps[moved] = tried, new_gaps[has_gained]
            misses[moved] = new_misses[has_gained]
        return scores, misses


def _broyden_update(inverses: Array, steps: Array, changes: Array) -> Array:
    """Return (k, d, d) inverse Jacobians that map the changes to the steps."""
    errors = steps - np.einsum("kij,kj->ki", inverses, changes)
    directions = changes / (changes**2).sum(axis=1, keepdims=True)
    return inverses + errors[:, :, None] * directions[:, None, :]


def _score_curve(x: Array, levels: Array) -> Callable[[Array], Array]:
    """Return a smooth, rising map of a parameter's values to their ranks' `levels`.

    It is a line beyond the values.
    """
    knots = np.r_[0 : len(x) : POINTS_PER_KNOT, len(x) - 1]
    values, heights = np.sort(x)[knots], levels[knots]
    is_finite = np.isfinite(values)
    values, ties = np.unique(values[is_finite], return_inverse=True)
    if len(values) < 2:
        return np.zeros_like
    heights = np.bincount(ties, heights[is_finite]) / np.bincount(ties)
    spline = PchipInterpolator(values, heights)
    slopes = np.diff(heights) / np.diff(values)

    def curve(own: Array) -> Array:
        inside = own.clip(values[0], values[-1])
        return spline(inside) + (own - inside) * slopes[np.where(own < inside, 0, -1)]

    return curve

"""Limits that came with the draws: the old prior's, which the target may pass."""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import weighted_moments
from fire_is._target.batches import TargetError
from fire_is._target.problem import Problem
from fire_is._target.target import Target

NEAR = 0.25  # A density changes little over so many standard deviations.
# Cutting off this much of a normal tail moves its mean by 0.006 standard deviations.
NEGLIGIBLE_MASS = 0.002
# Beyond this share of the mass, rows are so far from the limit that their images say
# nothing.
MIRRORED_MASS = 0.9
LEAST_STEP = 1e-3  # A row on the limit moves so many standard deviations past it.
KEEP_THE_RANGE = "If the target is meant to end there, say so with bounds=draws.bounds."


@dataclass(frozen=True)
class Limit:
    column: int
    side: int  # This is 0 for the lower limit, and 1 for the upper.
    value: float

    def describe(self, names: tuple[str, ...]) -> str:
        return f"{names[self.column]} {'≤' if self.side else '≥'} {self.value:g}"

    def distances(self, x: Array) -> Array:
        """Return each point's distance from the limit, which is negative beyond it."""
        return (x[:, self.column] - self.value) * (-1 if self.side else 1)


def inherited_limits(problem: Problem) -> list[Limit]:
    """Return those of the problem's bounds that the user did not give."""
    is_inherited = np.isfinite(problem.bounds) & ~np.isfinite(problem.own_bounds)
    return [
        Limit(column, side, float(problem.bounds[column, side]))
        for column, side in np.argwhere(is_inherited).tolist()
    ]


def pressed_limits(problem: Problem, x: Array, weights: Array) -> list[Limit]:
    """Return the inherited limits at which weighted (n, d) points are still dense."""

    def is_pressed(limit: Limit) -> bool:
        distances = limit.distances(x)
        spread = np.sqrt(weights @ (distances - weights @ distances) ** 2)
        return bool(weights[distances < NEAR * spread].sum() > NEGLIGIBLE_MASS)

    return list(filter(is_pressed, inherited_limits(problem)))


def look_past(
    limit: Limit, target: Target, x: Array, weights: Array, bounds: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return `count` rows of `x`, the weight that each stands for, and the target at
    their mirror images.

    A target that fails out there has no mass there.
    """
    rows, shares, images = _mirror(limit, x, weights, bounds, count)
    try:
        values = target(images).values
    except TargetError:
        values = np.full(count, np.nan)
    return rows, shares, np.where(np.isnan(values), -np.inf, values)


def _mirror(
    limit: Limit, x: Array, weights: Array, bounds: Array, count: int
) -> tuple[Array, Array, Array]:
    """Return `count` rows of (n, d) `x`, the weight that each stands for, and their
    images.

    Most are near the limit. The other parameters follow their regression, so that an
    image stays on a tilted ridge.
    """
    distances = limit.distances(x)
    order = np.argsort(distances)
    edges = np.r_[0, np.geomspace(NEGLIGIBLE_MASS, MIRRORED_MASS, count)]
    middles = (edges[1:] + edges[:-1]) / 2
    rows = order[np.searchsorted(np.cumsum(weights[order]), middles)]
    slopes = weighted_moments(x, weights)[1][limit.column]
    variance = slopes[limit.column] + 1e-300
    steps = 2 * distances[rows] + LEAST_STEP * np.sqrt(variance)
    steps *= 1 if limit.side else -1
    images = x[rows] + np.outer(steps, slopes / variance)
    others = np.arange(x.shape[1]) != limit.column
    strayed = others & ((images <= bounds[:, 0]) | (images >= bounds[:, 1]))
    return rows, np.diff(edges), np.where(strayed, x[rows], images)

"""A fold's importance ratios, with a few directions integrated out at each draw.

On the plane through a draw, let A be the integral of the target, and B that of the
target without the fold. B / A has the same mean as 1 / likelihood, but far lighter
tails. See Li, Qiu, Zhang and Feng's integrated importance sampling, arXiv:1404.2918.

Each integral is taken on a few points of a lattice. B's is shifted at random, and A's
passes through the draw itself, which makes 1 / A unbiased however poor the rule is.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fire_is._loo.directions import Directions
from fire_is._loo.fold_terms import Folds
from fire_is._loo.likelihood import NUMBERS_AT_ONCE
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.differences import central_differences
from fire_is._numerics.weights import log_sum_exp, normalised

# Points of a lattice in one, two and three dimensions, and in more; and its multiplier.
LATTICE_SIZES, MULTIPLIER = (4, 8, 13, 31), 3
PILOT_DRAWS, MOST_PASSES = 16, 10
# A step that falls by more nats is cut by this factor, so many times at most.
DESCENT, BACKTRACK, MOST_BACKTRACKS = 0.5, 4.0, 5
# In one pass, of a curvature: a Gaussian may widen 30-fold, and narrow 5-fold.
CURVATURE_CHANGES = (1e-3, 25.0)
CURVATURE_IF_CONVEX = 0.1
ENDLESS = 1e3  # times the posterior's width, for a Gaussian that is still changing
MOST_UNDEFINED = 0.01  # of a fold's mass; to lose less costs under a hundredth of a nat
LONGEST_NEWTON_STEP = 30.0  # standard deviations
SETTLED_SHIFT, SETTLED_LOG_WIDTH = (
    1.0,
    0.4,
)  # in a pass; the rule's tails allow for these

# From (points, planes, k) places, and those planes' numbers, to log densities.
OnPlanes = Callable[[Array, Array], Array]


def integrated_log_ratios(
    folds: Folds,
    fold: int,
    axes: Array,
    chosen: Array,
    directions: Directions,
    rng: np.random.Generator,
) -> Array:
    """At the `chosen` rows, over the planes that the (k, d) `axes` span.

    They are all NaN if the target is undefined where it should have mass.
    """
    y, k = folds.y[chosen], len(axes)
    places = (
        (y - directions.mean) / directions.sd @ np.linalg.pinv(axes / directions.sd)
    )
    origins = y - places @ axes
    columns = np.flatnonzero(axes.any(axis=0))

    def on_planes(is_without: int, t: Array, planes: Array) -> Array:
        found, own = [], origins[planes]
        for part in row_blocks(len(t), NUMBERS_AT_ONCE // own.size + 1):
            points = np.repeat(own[None], len(t[part]), axis=0)
            points[..., columns] += t[part] @ axes[:, columns]
            flat = points.reshape(-1, y.shape[1])
            found.append(folds.with_and_without(flat, fold)[is_without])
        return np.concatenate(found).reshape(t.shape[:2])

    planes = np.arange(len(y))
    pilot = planes[:: max(len(y) // PILOT_DRAWS, 1)]
    centre, root, log_integrals = np.zeros(k), np.eye(k), []
    for is_without in (0, 1):
        log_density = partial(on_planes, is_without)
        centres, roots, is_settled = _settled(log_density, pilot, centre, root)
        centre = np.median(centres, axis=0)
        root = roots[np.argsort(np.linalg.slogdet(roots)[1])[len(pilot) // 2]]
        if is_settled.mean() < 1 / 2 and np.abs(root).max() > ENDLESS:
            return np.full(len(y), -np.inf)  # it seems to be improper
        centres, roots, _ = _settled(log_density, planes, centre, root)
        if is_without:
            shifts = rng.random(places.shape)
        else:
            scores = np.linalg.solve(roots, (places - centres)[..., None])[..., 0]
            shifts = 0.5 + scores / (2 * np.sqrt(2 + scores**2))
        integrals, undefined = _by_lattice(log_density, centres, roots, shifts)
        if undefined > MOST_UNDEFINED:
            return np.full(len(y), np.nan)
        log_integrals.append(integrals)
    return np.nan_to_num(
        log_integrals[1] - log_integrals[0], nan=-np.inf, posinf=-np.inf, neginf=-np.inf
    )


def _by_lattice(
    log_density: OnPlanes, centres: Array, roots: Array, shifts: Array
) -> tuple[Array, float]:
    """(draws,) log integrals, by Student's t of two degrees of freedom on each axis.

    The second result is the share of the Gaussians' mass at which the density is NaN.
    Far out, that is only an overflow, and counts as zero.
    """
    k = centres.shape[1]
    size = LATTICE_SIZES[min(k, len(LATTICE_SIZES)) - 1]
    generator = [pow(MULTIPLIER, axis, size) for axis in range(k)]
    cube = (shifts + np.outer(np.arange(size), generator)[:, None] / size) % 1
    z = (2 * cube - 1) / np.sqrt(2 * cube * (1 - cube) + 1e-30)
    log_rule = -1.5 * np.log(2 + z**2).sum(axis=-1) - np.linalg.slogdet(roots)[1]
    points = centres + np.einsum("sij,psj->psi", roots, z)
    values = log_density(points, np.arange(len(centres)))
    expected = normalised(np.sum(1.5 * np.log(2 + z**2) - z**2 / 2, axis=-1).ravel())
    is_undefined = np.isnan(values)
    log_integrals = log_sum_exp(np.where(is_undefined, -np.inf, values) - log_rule)
    return log_integrals - np.log(size), float(expected @ is_undefined.ravel())


def _settled(
    log_density: OnPlanes, planes: Array, centre: Array, root: Array
) -> tuple[Array, Array, Array]:
    """A Gaussian on each of the `planes`, by Newton steps from the one that is given.

    Each plane takes steps until they come to rest. The last result is a mask of those
    that did.
    """
    centres, roots = (
        np.tile(centre, (len(planes), 1)),
        np.tile(root, (len(planes), 1, 1)),
    )
    heights, moving = log_density(centres[None], planes)[0], np.arange(len(planes))
    for _ in range(MOST_PASSES):
        turns, widths, steps = _newton_step(
            log_density, planes[moving], centres[moving], roots[moving], heights[moving]
        )
        roots[moving] = roots[moving] @ turns * widths[:, None]
        shifts = np.einsum("sij,sj->si", roots[moving], steps)
        is_at_rest = (np.mean(steps**2, axis=1) < SETTLED_SHIFT**2) & (
            np.mean(np.log(widths) ** 2, axis=1) < SETTLED_LOG_WIDTH**2
        )
        centres[moving[is_at_rest]] += shifts[is_at_rest]
        moving, shifts = moving[~is_at_rest], shifts[~is_at_rest]
        if not len(moving):
            break
        # Where the density is not concave, a whole step may land far down a slope.
        trying = moving
        for _ in range(MOST_BACKTRACKS):
            found = log_density((centres[trying] + shifts)[None], planes[trying])[0]
            is_taken = (found > heights[trying] - DESCENT) | ~np.isfinite(
                heights[trying]
            )
            centres[trying[is_taken]] += shifts[is_taken]
            heights[trying[is_taken]] = found[is_taken]
            trying, shifts = trying[~is_taken], shifts[~is_taken] / BACKTRACK
            if not len(trying):
                break
    return centres, roots, ~np.isin(np.arange(len(planes)), moving)


def _newton_step(
    log_density: OnPlanes, planes: Array, centres: Array, roots: Array, heights: Array
) -> tuple[Array, Array, Array]:
    """Each Gaussian's new axes, the factors on their widths, and its step along them.

    The differences span a standard deviation, so they heed skew as well as the peak.
    """

    def rise(steps: Array) -> Array:
        points = centres + np.einsum("sij,pj->psi", roots, steps)
        return (log_density(points, planes) - heights).T

    gradients, hessians = central_differences(rise, centres.shape[1])
    is_sound = np.isfinite(hessians.sum(axis=(1, 2)))
    gradients[~is_sound], hessians[~is_sound] = 0, 0
    curvatures, turns = np.linalg.eigh(-hessians)
    curvatures = np.where(
        curvatures > 0, curvatures.clip(CURVATURE_CHANGES[0]), CURVATURE_IF_CONVEX
    )
    # Beside a wall it only narrows.
    widths = np.where(
        is_sound[:, None], curvatures.clip(max=CURVATURE_CHANGES[1]) ** -0.5, 0.5
    )
    steps = np.einsum("sij,si->sj", turns, gradients) / (curvatures * widths)
    return turns, widths, steps.clip(-LONGEST_NEWTON_STEP, LONGEST_NEWTON_STEP)

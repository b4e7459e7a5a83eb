"""A fold's importance ratios, with a few directions integrated out at each draw.

On the plane through a draw, let A be the integral of the target, and B that of the
target without the fold. B / A has the same mean as 1 / likelihood, but far lighter
tails. See Li, Qiu, Zhang and Feng's integrated importance sampling, arXiv:1404.2918.

Each integral is taken on a few points of a lattice. B's is shifted at random, and A's
passes through the draw itself, which makes 1 / A unbiased however poor the rule is.
"""

from collections.abc import Callable

import numpy as np

from fire_is._loo.directions import Directions
from fire_is._loo.fold_terms import Folds
from fire_is._loo.likelihood import NUMBERS_AT_ONCE
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.differences import central_differences
from fire_is._numerics.weights import log_sum_exp, normalised

# Points of a lattice in one, two and three dimensions, and in more; and its multiplier.
LATTICE_SIZES, MULTIPLIER = (4, 8, 13, 31), 3
PILOT_DRAWS, PILOT_PASSES, LATER_PASSES = 16, 10, 2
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

# From (points, draws, k) places on the planes to (points, draws) log densities.
OnPlanes = Callable[[Array], Array]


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

    def on_planes(is_without: int, some: slice) -> OnPlanes:
        def log_density(t: Array) -> Array:
            found = []
            for part in row_blocks(len(t), NUMBERS_AT_ONCE // origins[some].size + 1):
                points = np.repeat(origins[None, some], len(t[part]), axis=0)
                points[..., columns] += t[part] @ axes[:, columns]
                flat = points.reshape(-1, y.shape[1])
                found.append(folds.with_and_without(flat, fold)[is_without])
            return np.concatenate(found).reshape(t.shape[:2])

        return log_density

    pilot = slice(None, None, max(len(y) // PILOT_DRAWS, 1))
    centre, root, log_integrals = np.zeros(k), np.eye(k), []
    for is_without in (0, 1):
        count = len(y[pilot])
        centres, roots, is_settled = _settled(
            on_planes(is_without, pilot), centre, root, count, PILOT_PASSES
        )
        centre = np.median(centres, axis=0)
        root = roots[np.argsort(np.linalg.slogdet(roots)[1])[count // 2]]
        if not is_settled and np.abs(root).max() > ENDLESS:
            return np.full(len(y), -np.inf)  # it seems to be improper
        log_density = on_planes(is_without, slice(None))
        centres, roots, _ = _settled(log_density, centre, root, len(y), LATER_PASSES)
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
    values = log_density(centres + np.einsum("sij,psj->psi", roots, z))
    expected = normalised(np.sum(1.5 * np.log(2 + z**2) - z**2 / 2, axis=-1).ravel())
    is_undefined = np.isnan(values)
    log_integrals = log_sum_exp(np.where(is_undefined, -np.inf, values) - log_rule)
    return log_integrals - np.log(size), float(expected @ is_undefined.ravel())


def _settled(
    log_density: OnPlanes, centre: Array, root: Array, count: int, passes: int
) -> tuple[Array, Array, bool]:
    """A Gaussian on each of `count` planes, by Newton steps from the one that is given.

    Its differences span a standard deviation, so it heeds skew as well as the peak. The
    last result says whether the steps came to rest.
    """
    k = len(centre)
    centres, roots = np.tile(centre, (count, 1)), np.tile(root, (count, 1, 1))

    def rise(steps: Array) -> Array:
        stencil = np.vstack([np.zeros(k), steps])
        values = log_density(centres + np.einsum("sij,pj->psi", roots, stencil))
        return (values[1:] - values[0]).T

    for _ in range(passes):
        gradients, hessians = central_differences(rise, k)
        is_sound = np.isfinite(hessians.sum(axis=(1, 2)))
        gradients[~is_sound], hessians[~is_sound] = 0, 0
        curvatures, vectors = np.linalg.eigh(-hessians)
        curvatures = np.where(
            curvatures > 0, curvatures.clip(CURVATURE_CHANGES[0]), CURVATURE_IF_CONVEX
        )
        # Beside a wall it only narrows.
        widths = np.where(
            is_sound[:, None], curvatures.clip(max=CURVATURE_CHANGES[1]) ** -0.5, 0.5
        )
        steps = np.einsum("sij,si->sj", vectors, gradients) / (curvatures * widths)
        steps = steps.clip(-LONGEST_NEWTON_STEP, LONGEST_NEWTON_STEP)
        roots = roots @ vectors * widths[:, None]
        centres = centres + np.einsum("sij,sj->si", roots, steps)
        if (
            np.mean(steps**2) < SETTLED_SHIFT**2
            and np.mean(np.log(widths) ** 2) < SETTLED_LOG_WIDTH**2
        ):
            return centres, roots, True
    return centres, roots, False

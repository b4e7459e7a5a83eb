"""A mixture of flows close to a sample's density, and points where the sample lies.

The ratio is divided by this density, so each parameter that it does not need adds
noise. Each mode therefore gets the simplest flow that the BIC allows.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.spatial import KDTree
from scipy.stats import skew

from fire_is._density.clustering import clusters
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.losses import LikelihoodLoss
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.boxes import open_box
from fire_is._numerics.neighbours import gaps_in_spacings
from fire_is._numerics.weights import random_rows

_ROWS_FOR_SEARCH = 4000  # These are enough to count the modes and choose their terms.
_MOST_FITTED_NUMBERS = 500_000  # This bounds the memory of the last fit.
# While terms are chosen, the rows count for this share of themselves. A term must then
# gain about as much as the BIC asks.
_TEMPERING = 0.35
# One fit stops short on a curved ridge, and leaves a few rows with far too little
# density. So it is repeated, up to so many times, while the BIC gains a nat.
_MOST_PASSES = 12
# An unbounded flow starts from a Student-t of 10 degrees of freedom. From a normal, a
# few rows in a thin tail would stall the fit.
_FIRST_KURTOSIS = 0.1
# A column that is so skewed may get a bound, and with it a Box-Cox power. The bound is
# so many standard deviations beyond its last row.
_LEAST_SKEW, _BOUND_GAP = 0.3, 0.05

_POINTS_PER_ROW = 4  # Quasi-random points then add little to the rows' own noise.
_POINTS = (8000, 16_000)  # These are the fewest, and the most for under 32,000 rows.
_SETS = (1, 4, 64)  # These are tried in turn, until enough points fall among the rows.
_CARVED_DIMS = range(2, 5)  # In more, all points are far from their neighbours.
_CARVED_SHARE = 0.003  # This share of p may be cut away with the holes.
_CALIBRATING_ROWS = 20_000  # Sixty of them lie beyond that share's quantile.
_SMALLEST_HOLE = 0.03  # A smaller share of the reference is only its tails.


@np.errstate(all="ignore")  # Far points overflow, and then have no density.
def fit_rows(x: Array, effective_size: float, rng: np.random.Generator) -> FlowMixture:
    """Fit a flow to each mode of the (n, d) rows."""
    n, d = x.shape
    part = random_rows(x, _ROWS_FOR_SEARCH, rng)
    even = np.full(len(part), 1 / len(part))
    members = clusters(part, even, open_box(d), min(effective_size, len(part)))[0]
    modes = np.zeros(n, int)
    if len(members) > 1:
        modes = members.argmax(axis=0)[KDTree(part).query(x)[1]]
    fits = []
    for mode, count in enumerate(np.bincount(modes)):
        fit = _best_flow(x[modes == mode], effective_size * count / n, rng)
        fits.append(replace(fit, log_mass=float(np.log(count / n))))
    return FlowMixture.of(fits)


def _best_flow(x: Array, size: float, rng: np.random.Generator) -> Fit:
    """Return the flow with the best BIC, for rows worth `size` independent ones."""

    def loss(rows: Array, tempering: float = 1.0) -> LikelihoodLoss:
        counts = np.full(len(rows), min(size / len(rows), 1))
        return LikelihoodLoss(rows, tempering * counts)

    def score(candidate: tuple[Fit, bool], rows: Array) -> float:
        fit, is_correlated = candidate
        # A large matrix is set from the moments, and is not among the active terms.
        parameters = fit.with_matrix_active(is_correlated).active.sum()
        worth = min(size, len(rows))
        log_likelihood = worth * fit.flow.log_density(rows).mean()
        return float(log_likelihood - parameters * np.log(worth) / 2)

    part = random_rows(x, _ROWS_FOR_SEARCH, rng)
    gaussians, flows = list(_gaussian_starts(x)), []
    for fit, is_correlated in gaussians:
        if np.isinf(fit.flow.outer.bounds).all():
            fit = replace(fit, flow=replace(fit.flow, kurtosis=_FIRST_KURTOSIS))
        last = -np.inf
        for _ in range(_MOST_PASSES):
            fit = fit_flow(fit, loss(part, _TEMPERING), cycles=1)
            flows.append((fit, is_correlated))
            before, last = last, score(flows[-1], part)
            if not last > before + 1:
                break
    fit, is_correlated = max(flows, key=lambda flow: score(flow, part))
    # The subsample's noise would stay in the density, however many rows there are.
    rows = random_rows(x, _MOST_FITTED_NUMBERS // x.shape[1], rng)
    refitted = fit_flow(fit, loss(rows), cycles=0), is_correlated
    return max([*gaussians, refitted], key=lambda candidate: score(candidate, x))[0]


def _gaussian_starts(x: Array) -> Iterator[tuple[Fit, bool]]:
    """Yield Gaussians with the rows' moments, and whether each has correlations.

    If any column is skewed, they come again for its logarithm beyond a bound.
    """
    boxes = [open_box(x.shape[1])]
    skews, gaps = skew(x), _BOUND_GAP * x.std(axis=0)
    if (np.abs(skews) > _LEAST_SKEW).any():
        lows = np.where(skews > _LEAST_SKEW, x.min(axis=0) - gaps, -np.inf)
        highs = np.where(skews < -_LEAST_SKEW, x.max(axis=0) + gaps, np.inf)
        boxes.append(np.column_stack([lows, highs]))
    for box in boxes:
        fit = gaussian_fit(x, np.full(len(x), 1 / len(x)), box)
        spreads = np.linalg.norm(np.linalg.inv(fit.flow.matrix), axis=1)
        diagonal = replace(fit, flow=replace(fit.flow, matrix=np.diag(1 / spreads)))
        yield diagonal.with_matrix_active(False), False
        yield fit, True


def draw_in_support(
    reference: Proposal, x: Array, rng: np.random.Generator
) -> tuple[Array, float]:
    """Return points of the reference, and the log of their region's share of p over it.

    `x` holds (n, d) distinct rows. A smooth model would spill over any sharp edge that
    p has, so the edges are cut here.
    """
    n, d = x.shape
    wanted = np.clip(_POINTS_PER_ROW * n, _POINTS[0], max(_POINTS[1], n // 2))
    size = 1 << int(np.ceil(np.log2(wanted)))
    for sets in _SETS:
        drawn = reference.draw(sets * size, rng).x
        in_box = (drawn >= x.min(axis=0)) & (drawn <= x.max(axis=0))
        points = drawn[in_box.all(axis=1)]
        if len(points) >= size / 2:
            break
    else:
        raise ValueError(
            f"{n} rows are too few for a density in {d} dimensions; add rows."
        )
    # Each column's extremes leave out 2 / (n + 1), on average.
    log_share_of_p = d * np.log1p(-2 / (n + 1))
    if d in _CARVED_DIMS and n * _CARVED_SHARE >= 2:
        # A hole is farther from the rows than one half of them is from the other.
        held_out = random_rows(x[n // 2 :], _CALIBRATING_ROWS, rng)
        usual = gaps_in_spacings(x[: n // 2], held_out)
        in_hole = gaps_in_spacings(x, points) > np.quantile(usual, 1 - _CARVED_SHARE)
        if in_hole.mean() > _SMALLEST_HOLE:
            points = points[~in_hole]
            log_share_of_p += np.log1p(-_CARVED_SHARE)
    return points, float(log_share_of_p - np.log(len(points) / (sets * size)))

"""How many points each component gets."""

from collections.abc import Mapping

import numpy as np

from fire_is._cubature.components import Component
from fire_is._cubature.strata import SLICES, StratifiedSample
from fire_is._numerics.arrays import TINY, Array

Shares = Mapping[Component, float]

# This share of the points keeps to the first plan, since the points so far cannot show
# what a defensive component is guarding against.
DEFENSIVE_SHARE = 0.3
UPDATES = 10  # The variance is flat near its minimum.
WEIGHED_POINTS = (
    8192  # The points with the largest residuals hold most of the variance.
)
# Sobol points are most even in powers of two. So a count has two binary digits, or more
# if those would leave over this share of the points unused.
DIGITS, MOST_UNUSED = (2, 3, 5), 0.1
BISECTIONS = 40


def best_shares(sample: StratifiedSample, residuals: Array, planned: Shares) -> Shares:
    """Move the `planned` shares toward those with the least variance.

    `residuals` holds each point's part of the error. The variance is convex in the
    shares, as He and Owen show: https://arxiv.org/abs/1411.3954.
    """
    components = list(sample.strata)
    rows = np.argsort(-np.abs(residuals))[:WEIGHED_POINTS]
    ratios = np.exp(sample.log_densities[:, rows] - sample.log_sampler[rows])
    squares = residuals[rows] ** 2
    plan = np.array([planned.get(component, 0.0) for component in components])
    if len(components) == 1 or not squares.any():
        return planned
    free = np.full(len(plan), 1 / len(plan))
    for _ in range(UPDATES):
        mixture = (DEFENSIVE_SHARE * plan + (1 - DEFENSIVE_SHARE) * free) @ ratios
        free = free * np.sqrt(ratios @ (squares / mixture**2))
        free /= free.sum()
    gained = dict(zip(components, (1 - DEFENSIVE_SHARE) * free, strict=True))
    return {c: DEFENSIVE_SHARE * own + gained.get(c, 0) for c, own in planned.items()}


def counts_for(
    shares: Shares, sample: StratifiedSample, added: int
) -> dict[Component, int]:
    """Return counts near these `shares`, which add at most `added` points.

    Each is a whole number of points for every slice.
    """
    now = np.array([sample.count_of(component) for component in shares]) // SLICES
    wanted, room = np.array(list(shares.values())), added // SLICES
    if (unused := (now == 0).sum()) <= room:  # Every component should have some points.
        now, room = np.maximum(now, 1), room - unused
    for digits in DIGITS:
        low, high = 0.0, 2 * (now.sum() + room) / wanted.max()
        for _ in range(BISECTIONS):
            middle = (low + high) / 2
            fits = (_rounded(middle * wanted, now, digits) - now).sum() <= room
            low, high = (middle, high) if fits else (low, middle)
        sizes = _rounded(low * wanted, now, digits)
        if room - (sizes - now).sum() <= min(MOST_UNUSED * sizes.sum(), room / 2):
            break
    if (sizes == now).all():  # Equal shares must all grow together, and did not fit.
        sizes[np.argsort(-wanted / (now + 1))[:room]] += 1
    return dict(zip(shares, (SLICES * sizes).tolist(), strict=True))


def _rounded(sizes: Array, least: Array, digits: int) -> Array:
    """Round down to integers with so many binary digits, but not below the `least`."""
    step = 2 ** np.maximum(np.floor(np.log2(sizes + TINY)) + 1 - digits, 0)
    return np.maximum((sizes // step * step).astype(int), least)


def mixed(first: Shares, second: Shares, share_of_second: float) -> Shares:
    """Return the shares of a mixture of two mixtures with different components."""
    shares = {one: (1 - share_of_second) * own for one, own in first.items()}
    return shares | {one: share_of_second * own for one, own in second.items()}

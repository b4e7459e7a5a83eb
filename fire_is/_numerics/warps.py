"""Monotone maps of single coordinates, which open up bounds and tame skew and tails.

The bend is Jones and Pewsey's, https://doi.org/10.1093/biomet/asp053.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from scipy.special import ndtr, ndtri

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import ONE_SD_LEVELS, weighted_quantiles

# The grid that is searched; a mixture takes up what lies between its points.
SKEWS = (-0.9, -0.6, -0.4, -0.25, -0.12, 0.0, 0.12, 0.25, 0.4, 0.6, 0.9)
TAILS = (0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 1.0, 1.15)
LEAST_ODDNESS = 8  # of Jarque and Bera's statistic; a normal column passes it 1 in 50
PARAMETER_COST = 2.5  # nats; over Akaike's 1, as the best of a grid is taken
LARGEST_EXPONENT = 700  # its exponential is still a number
ROUNDING = 1e-14  # of a sum of squares


@dataclass(frozen=True)
class Warp:
    """Open up the finite bounds, standardise, then sinh(tail · asinh(·) − skew)."""

    low: float = -np.inf
    high: float = np.inf
    centre: float = 0.0
    scale: float = 1.0
    skew: float = 0.0
    tail: float = 1.0

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The image, and the log derivative."""
        opened, log_slope = self.open(x)
        standard = (opened - self.centre) / self.scale
        bent, log_bend = _bend(standard, self.skew, self.tail)
        return bent, log_slope + log_bend - np.log(self.scale)

    def inverse(self, u: Array) -> Array:
        if (self.skew, self.tail) != (0, 1):
            u = np.sinh((np.arcsinh(u) + self.skew) / self.tail)
        opened = self.centre + self.scale * u
        if np.isfinite(self.low) and np.isfinite(self.high):
            gap = (self.high - self.low) * ndtr(-np.abs(opened))
            return np.where(opened < 0, self.low + gap, self.high - gap)
        if np.isfinite(self.low):
            return self.low + np.exp(np.minimum(opened, LARGEST_EXPONENT))
        if np.isfinite(self.high):
            return self.high - np.exp(np.minimum(-opened, LARGEST_EXPONENT))
        return opened

    def open(self, x: Array) -> tuple[Array, Array | float]:
        if np.isfinite(self.low) and np.isfinite(self.high):
            width = self.high - self.low
            below = x - self.low
            above = self.high - x
            nearer = np.maximum(np.minimum(below, above) / width, TINY)
            opened = ndtri(nearer) * np.where(below < above, 1, -1)
            return opened, 0.5 * opened**2 + 0.5 * np.log(2 * np.pi) - np.log(width)
        if np.isfinite(self.low) or np.isfinite(self.high):
            sign, edge = (1, self.low) if np.isfinite(self.low) else (-1, self.high)
            log_gap = np.log(np.maximum(sign * (x - edge), TINY))
            return sign * log_gap, -log_gap
        return x, 0.0


@dataclass(frozen=True, eq=False)
class Warps:
    by_column: dict[int, Warp]

    def forward(self, x: Array) -> tuple[Array, Array]:
        """The image, and the log Jacobian."""
        u = x.copy()
        log_jacobian = np.zeros(len(x))
        for column, warp in self.by_column.items():
            u[:, column], log_slope = warp.forward(x[:, column])
            log_jacobian += log_slope
        return u, log_jacobian

    def inverse(self, u: Array) -> Array:
        x = u.copy()
        for column, warp in self.by_column.items():
            x[:, column] = warp.inverse(u[:, column])
        return x


def fit_warps(x: Array, mass: Array, bounds: Array, effective_size: float) -> Warps:
    """Choose each column's warp by the joint Gaussian likelihood of (n, d) points.

    That protects linear dependence. The (d, 2) `bounds` hold only those that may be
    opened up: no draw lies on them.
    """
    warps: dict[int, Warp] = {}
    cost = PARAMETER_COST / effective_size
    u = x - mass @ x
    u /= np.sqrt(mass @ u**2) + TINY
    for column, (low, high) in enumerate(bounds):
        squares = u[:, column] ** 2
        skewness = mass @ (squares * u[:, column])
        oddness = skewness**2 / 6 + (mass @ squares**2 - 3) ** 2 / 24
        if oddness * effective_size < LEAST_ODDNESS and np.isinf([low, high]).all():
            continue
        design = np.column_stack([np.delete(u, column, axis=1), np.ones(len(u))])
        others = np.linalg.qr(design * np.sqrt(mass)[:, None])[0]
        openings = dict.fromkeys([Warp(), Warp(low, high), Warp(low), Warp(high=high)])
        scored = [_best_bend(one, x[:, column], mass, others, cost) for one in openings]
        warp = max(scored, key=lambda pair: pair[0])[1]
        if replace(warp, centre=0.0, scale=1.0) != Warp():
            warps[column] = warp
            u[:, column] = warp.forward(x[:, column])[0]
    return Warps(warps)


def _best_bend(
    opening: Warp, x: Array, mass: Array, others: Array, cost: float
) -> tuple[float, Warp]:
    """A score and a warp. `others` is an orthonormal basis of the other columns."""
    opened, log_slope = opening.open(x)
    lower, centre, upper = weighted_quantiles(opened, mass, ONE_SD_LEVELS)
    scale = (upper - lower) / 2 or float(opened.std()) or 1.0
    standard = (opened - centre) / scale
    skews, tails = np.array(list(product(SKEWS, TAILS))).T
    growth = np.exp(tails[:, None] * np.arcsinh(standard) - skews[:, None])
    bent = (growth - 1 / growth) / 2 * np.sqrt(mass)
    log_bends = np.log((growth + 1 / growth) / 2) @ mass + np.log(tails)
    log_bends -= 0.5 * mass @ np.log1p(standard**2)
    total = np.einsum("kn,kn->k", bent, bent)
    explained = ((bent @ others) ** 2).sum(axis=1)
    unexplained = np.maximum(total - explained, ROUNDING * total + TINY)
    parameters = (skews != 0) + 1.0 * (tails != 1)
    scores = log_bends - 0.5 * np.log(unexplained) - cost * parameters
    best = np.argmax(scores)
    score = scores[best] + np.sum(mass * log_slope) - np.log(scale)
    score -= 0.5 * cost * (opening != Warp())
    return score, Warp(
        opening.low, opening.high, centre, scale, skews[best], tails[best]
    )


def _bend(standard: Array, skew: float, tail: float) -> tuple[Array, Array | float]:
    if (skew, tail) == (0, 1):
        return standard, 0.0
    bent = np.sinh(tail * np.arcsinh(standard) - skew)
    return bent, np.log(tail * np.hypot(1, bent) / np.hypot(1, standard))

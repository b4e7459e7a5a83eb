"""A sum of kernels, from linear to narrow Gaussians, as one matrix of features."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from fire_is._numerics.arrays import Array, in_blocks, row_blocks
from fire_is._numerics.kernels import Kernel, median_squared_distance
from fire_is._numerics.linear import descending_eigh
from fire_is._numerics.low_rank import principal_basis
from fire_is._numerics.weights import random_rows
from fire_is._ratio.samples import BLOCK_ROWS

# These sizes keep a dictionary to a few hundred features, as a fit's time is the square
# of their number.
_MAX_CROSSED = 20  # Up to so many columns get all their products.
_MAX_ADDITIVE = 40  # Up to so many columns each get curves.
_MAX_CUBIC = 12  # Up to so many columns get all terms x²y.
# So many principal components are crossed where the columns are too many.
_LEADING = 10
_COLUMN_CURVES = 80  # These are shared among all the columns.
_CURVES_PER_COLUMN = (5, 48)  # These are the fewest and the most.
_CURVES_PER_DIRECTION = 16
_SLOW_CURVES = 8  # So many orders share one penalty, and faster ones share another.
# Gaussians, as (share of the median squared distance, number of features).
_BUMPS_ON_A_LINE = ((1.0, 24), (0.15, 24))
_BUMPS = ((0.5, 50), (0.1, 80))
_NARROW_BUMPS = (0.02, 120)
_BUMPS_ON_DIRECTIONS = (0.15, 60)
_MOST_COLUMNS_FOR_NARROW = 3  # In more columns, so few narrow kernels would not meet.
_FEWEST_CENTRES = 100  # So many give a steady median distance.
# This is a share of the largest, as the fit is in single precision.
_SMALLEST_EIGENVALUE = 1e-5
_LAYOUT_ROWS = 4000  # These are enough to place knots and centres.
_KNOTS = 257  # This gives ten or more to the fastest curve's wave.
# This is a quantile, so that an outlier does not stretch a curve.
_OUTERMOST_KNOT = 0.001
_LEAST_VARIANCE = 1e-3  # This floor keeps a flat component from being blown up.
_ELONGATED = 20.0  # At this ratio of variances, the columns hide narrow directions.
# Beyond so many standard deviations, few rows lie to steer a polynomial.
_LINEAR_RANGE = 5.0


@dataclass(frozen=True)
class FeatureGroup:
    """One kernel's features.

    Those of one member share a penalty, which leans towards that of the whole term.
    """

    name: str
    axes: Array  # These are the projections that the features see, in shape (d, k).
    features: Callable[[Array], Array]
    members: Array  # This gives each feature's member, counted from 0.


@dataclass(frozen=True)
class Dictionary:
    """A constant, then the features of each term."""

    terms: list[FeatureGroup]

    @property
    def members(self) -> list[Array]:
        return [term.members for term in self.terms]

    def __call__(self, x: Array, dtype: type = np.float64) -> Array:
        ends = np.cumsum([1, *map(len, self.members)])
        matrix: Array = np.ones((len(x), ends[-1]), dtype)
        for rows in row_blocks(len(x), BLOCK_ROWS):
            for term, (start, stop) in zip(self.terms, pairwise(ends), strict=True):
                matrix[rows, start:stop] = term.features(x[rows] @ term.axes)
        return matrix

    def apply(self, x: Array, coefficients: Array) -> Array:
        return in_blocks(lambda rows: self(rows) @ coefficients, x, BLOCK_ROWS)


@dataclass(frozen=True)
class Monomials:
    """Products of projections, which grow only slowly where there are no data."""

    # These are the (features, degree) projections in each product, with −1 for a factor
    # of 1.
    factors: Array

    def __call__(self, z: Array) -> Array:
        z = np.vstack([_tamed(z).T, np.ones(len(z))])
        product = z[self.factors[:, 0]]
        for index in self.factors.T[1:]:
            product *= z[index]
        return product.T


@dataclass(frozen=True)
class Curves:
    """Smooth functions of single projections, read from a table."""

    knots: Array  # These have shape (knots, projections), and follow the data.
    table: Array  # (knots, curves)

    def __call__(self, projections: Array) -> Array:
        slopes = np.diff(self.table, axis=0, append=self.table[-1:])
        columns = []
        for z, knots in zip(projections.T, self.knots.T, strict=True):
            position = np.interp(z, knots, np.arange(len(knots)))
            cell = position.astype(int)
            columns.append(self.table[cell] + (position - cell)[:, None] * slopes[cell])
        return np.hstack(columns)


def build_dictionary(x: Array, rng: np.random.Generator) -> Dictionary:
    """Return terms for standardised rows `x`."""
    x = random_rows(x, _LAYOUT_ROWS, rng)
    d = x.shape[1]
    columns = np.eye(d)
    variances, components = descending_eigh(x.T @ x / len(x))
    leading = (components / np.sqrt(variances.clip(_LEAST_VARIANCE)))[:, :_LEADING]
    terms = _linear_and_squares("columns", columns)
    if d <= _MAX_ADDITIVE:
        count = int(np.clip(_COLUMN_CURVES // d, *_CURVES_PER_COLUMN))
        terms += _curves("columns", x, columns, count)
    if d == 1:
        terms += [
            _bumps("gaussian", x, columns, kind, rng) for kind in _BUMPS_ON_A_LINE
        ]
        return Dictionary(terms)
    white = columns
    if d <= _MAX_CROSSED and variances[0] > _ELONGATED * variances[-1]:
        white = components / np.sqrt(variances + 1e-9 * variances[0]) @ components.T
        terms += _linear_and_squares("whitened columns", white)
    crossed = white if d <= _MAX_CROSSED else leading
    pairs = np.column_stack(np.triu_indices(crossed.shape[1], k=int(d <= _MAX_CROSSED)))
    terms.append(
        FeatureGroup("products", crossed, Monomials(pairs), np.zeros(len(pairs), int))
    )
    terms += [_bumps("gaussian", x, white, kind, rng) for kind in _BUMPS]
    if d <= _MOST_COLUMNS_FOR_NARROW:
        terms.append(_bumps("gaussian", x, white, _NARROW_BUMPS, rng))
    return Dictionary(
        terms + direction_terms("leading component", x, leading[:, :1], rng)
    )


def quadratic_dictionary(d: int) -> Dictionary:
    spread = (
        [FeatureGroup("spread", np.eye(d), _spread, np.zeros(1, int))] if d > 1 else []
    )
    return Dictionary(_linear_and_squares("columns", np.eye(d)) + spread)


def direction_terms(
    name: str, x: Array, directions: Array, rng: np.random.Generator
) -> list[FeatureGroup]:
    """Return terms that see only projections on (d, k) `directions`, apart
    and jointly.
    """
    if directions.shape[1] == 0:
        return []
    x = random_rows(x, _LAYOUT_ROWS, rng)
    directions = directions / np.maximum((x @ directions).std(axis=0), 1e-12)
    terms = _linear_and_squares(name, directions)
    terms += _curves(name, x, directions, _CURVES_PER_DIRECTION)
    if 1 < directions.shape[1] < x.shape[1]:
        title = f"gaussian on {name}"
        terms.append(_bumps(title, x, directions, _BUMPS_ON_DIRECTIONS, rng))
    return terms


def higher_powers(d: int) -> FeatureGroup:
    """Return cubes, fourth powers and, for few columns, x²y, for values
    without noise.
    """
    pairs = [(i, j) for i in range(d) for j in range(d) if i == j or d <= _MAX_CUBIC]
    factors = [(i, i, i, i) for i in range(d)] + [(i, i, j, -1) for i, j in pairs]
    return FeatureGroup(
        "higher powers",
        np.eye(d),
        Monomials(np.array(factors)),
        np.zeros(len(factors), int),
    )


def _linear_and_squares(name: str, axes: Array) -> list[FeatureGroup]:
    own = np.arange(axes.shape[1])
    return [
        FeatureGroup(f"linear in {name}", axes, Monomials(own[:, None]), own),
        FeatureGroup(
            f"squares of {name}", axes, Monomials(np.column_stack([own, own])), own
        ),
    ]


def _curves(name: str, x: Array, axes: Array, size: int) -> list[FeatureGroup]:
    """Return cosines of the rank along each axis, so that skew and long tails do no
    harm.
    """
    grid = np.linspace(0, 1, _KNOTS)
    # Knots are sparser than the data in the middle, which leaves some for the tails.
    levels = _OUTERMOST_KNOT + (1 - 2 * _OUTERMOST_KNOT) * np.sin(np.pi * grid / 2) ** 2
    knots = np.quantile(x @ axes, levels, axis=0)
    bands = np.split(np.arange(1, size + 1), [_SLOW_CURVES])
    terms = []
    for band, orders in zip(("slow", "fast"), bands, strict=True):
        if len(orders):
            table = np.cos(np.pi * np.outer(grid, orders)) * (orders[0] / orders)
            members = np.repeat(np.arange(axes.shape[1]), len(orders))
            terms.append(
                FeatureGroup(
                    f"{band} curves of {name}", axes, Curves(knots, table), members
                )
            )
    return terms


def _bumps(
    name: str, x: Array, axes: Array, kind: tuple[float, int], rng: np.random.Generator
) -> FeatureGroup:
    share, size = kind
    centres = random_rows(x, max(_FEWEST_CENTRES, 3 * size // 2), rng) @ axes
    kernel = Kernel("gaussian", share * median_squared_distance(centres))
    basis = principal_basis(kernel, centres, _SMALLEST_EIGENVALUE, size)
    members = np.zeros(basis.coefficients.shape[1], int)
    return FeatureGroup(f"{name}, t={kernel.t:.3g}", axes, basis, members)


def _spread(z: Array) -> Array:
    """Return the sum of squares, by which one coefficient rescales every column."""
    return (_tamed(z) ** 2 - 1).sum(axis=1, keepdims=True) / np.sqrt(2 * z.shape[1])


def _tamed(z: Array) -> Array:
    inner = np.clip(z, -_LINEAR_RANGE, _LINEAR_RANGE)
    return inner + np.sign(z) * np.log1p(np.abs(z - inner))

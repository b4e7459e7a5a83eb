"""A sum of kernels, from linear to narrow Gaussians, as one matrix of features."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from fire_is._fire.criteria import median_squared_distance
from fire_is._fire.exact import descending_eigh
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.kernels import Kernel
from fire_is._numerics.low_rank import subsample

_MAX_CROSSED = 20
_MAX_ADDITIVE = 40
_LINEAR_RANGE = 4.0
_BLOCK_ROWS = 4096


@dataclass(frozen=True)
class Term:
    """One kernel's features. Those of one `member` share a penalty, which leans towards that of the whole term."""

    name: str
    features: Callable[[Array], Array]
    members: Array

    @property
    def polynomial(self) -> bool:
        return isinstance(self.features, Monomials)


@dataclass(frozen=True)
class Dictionary:
    """A constant, then the features of each term."""

    terms: list[Term]

    def __call__(self, x: Array, dtype: type = np.float64) -> Array:
        matrix: Array = np.ones((len(x), 1 + sum(len(term.members) for term in self.terms)), dtype)
        for rows in row_blocks(len(x), _BLOCK_ROWS):
            start = 1
            for term in self.terms:
                matrix[rows, start : start + len(term.members)] = term.features(x[rows])
                start += len(term.members)
        return matrix

    def apply(self, x: Array, coefficients: Array) -> Array:
        return np.concatenate([self(x[rows]) @ coefficients for rows in row_blocks(len(x), _BLOCK_ROWS)])


@dataclass(frozen=True)
class Monomials:
    """Projections, or products of pairs of them, which grow only slowly where there are no data."""

    axes: Array
    pairs: tuple[Array, Array] | None = None

    def __call__(self, x: Array) -> Array:
        z = x @ self.axes
        inner = np.clip(z, -_LINEAR_RANGE, _LINEAR_RANGE)
        z = inner + np.sign(z) * np.log1p(np.abs(z - inner))
        return z if self.pairs is None else z[:, self.pairs[0]] * z[:, self.pairs[1]] - np.equal(*self.pairs)


@dataclass(frozen=True)
class Curves:
    """Smooth functions of single projections, read from a table at knots that follow the data."""

    axes: Array
    knots: Array
    table: Array

    def __call__(self, x: Array) -> Array:
        slopes = np.diff(self.table, axis=0, append=self.table[-1:])
        columns = []
        for z, knots in zip((x @ self.axes).T, self.knots.T, strict=True):
            position = np.interp(z, knots, np.arange(len(knots)))
            cell = position.astype(int)
            columns.append(self.table[cell] + (position - cell)[:, None] * slopes[cell])
        return np.hstack(columns)


@dataclass(frozen=True)
class Bumps:
    """The leading principal components of a Gaussian kernel on some projections."""

    axes: Array
    kernel: Kernel
    centres: Array
    whitener: Array

    def __call__(self, x: Array) -> Array:
        return self.kernel(x @ self.axes, self.centres) @ self.whitener


def build_dictionary(x: Array, directions: Array, rng: np.random.Generator) -> Dictionary:
    """Terms for standardised rows `x`. `directions` holds, as columns, any projections that deserve their own."""
    x = subsample(x, 4000, rng)
    d = x.shape[1]
    columns = np.eye(d)
    variances, components = descending_eigh(x.T @ x / len(x))
    leading = components[:, :10] / np.sqrt(np.maximum(variances[:10], 1e-3))
    terms = [
        Term("linear", Monomials(columns), np.arange(d)),
        Term("squares", Monomials(columns, (np.arange(d), np.arange(d))), np.arange(d)),
    ]
    if d <= _MAX_ADDITIVE:
        terms += _curves("columns", x, columns, int(np.clip(80 // d, 5, 48)))
    if d == 1:
        terms += [_bumps("gaussian", x, columns, share, 24, rng) for share in (1.0, 0.15)]
        return Dictionary(terms)
    crossed = Monomials(columns if d <= _MAX_CROSSED else leading)
    pairs = np.triu_indices(crossed.axes.shape[1], k=int(d <= _MAX_CROSSED))
    terms.append(Term("products", replace(crossed, pairs=(pairs[0], pairs[1])), np.zeros(len(pairs[0]), int)))
    terms += [_bumps("gaussian", x, columns, share, size, rng) for share, size in ((0.5, 50), (0.1, 80))]
    if d <= 3:
        terms.append(_bumps("gaussian", x, columns, 0.02, 120, rng))
    directions = np.column_stack([directions, leading[:, :1]])
    directions = directions / np.maximum((x @ directions).std(axis=0), 1e-12)
    terms += _curves("directions", x, directions, 14)
    if d > 3 and directions.shape[1] > 2:
        terms.append(_bumps("gaussian on directions", x, directions[:, :-1], 0.15, 50, rng))
    return Dictionary(terms)


def _curves(name: str, x: Array, axes: Array, size: int) -> list[Term]:
    """Cosines of the rank along each axis, in two bands, so that skewed and long-tailed columns do no harm."""
    grid = np.linspace(0, 1, 257)
    # Knots are half as dense as the data in the middle, which leaves some resolution for the tails.
    knots = np.quantile(x @ axes, 0.001 + 0.998 * np.sin(np.pi * grid / 2) ** 2, axis=0)
    terms = []
    for band, orders in (("slow", np.arange(1, min(size, 8) + 1)), ("fast", np.arange(9, size + 1))):
        if len(orders):
            table = np.cos(np.pi * np.outer(grid, orders)) * (orders[0] / orders) ** 1.0
            members = np.repeat(np.arange(axes.shape[1]), len(orders))
            terms.append(Term(f"{band} curves of {name}", Curves(axes, knots, table), members))
    return terms


def _bumps(name: str, x: Array, axes: Array, share: float, size: int, rng: np.random.Generator) -> Term:
    centres = subsample(x, max(100, 3 * size // 2), rng) @ axes
    kernel = Kernel("gaussian", share * median_squared_distance(centres))
    values, vectors = descending_eigh(kernel(centres, centres))
    size = min(size, int(np.sum(values > 1e-5 * values[0])))
    bumps = Bumps(axes, kernel, centres, vectors[:, :size] / np.sqrt(values[:size]))
    return Term(f"{name}, t={kernel.t:.3g}", bumps, np.zeros(size, int))

"""Type II by way of Type I, which has no error of order t.

A reference density g can be sampled, so p/g is a two-sample problem. Then q/p = q / (g · p/g) at the rows, for q of
any sign, and is interpolated between them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from fire_is._fire.dependence import distinct_rows, effective_size
from fire_is._fire.features import Term
from fire_is._fire.interpolation import interpolate, smooth_logarithm
from fire_is._fire.logistic import fit_log_ratio
from fire_is._fire.reference import Mixture, fit_mixture
from fire_is._fire.samples import Scaling
from fire_is._fire.solution import Solution
from fire_is._numerics.arrays import Array

_MIN_OVERLAP = 0.2
_MIN_ROWS_PER_PARAMETER = 2
_MAX_SHARE_OF_ONE_ROW = 0.1


@dataclass(frozen=True)
class Hint:
    """A log density whose shape p may share, as one feature of unit variance."""

    log_density: Callable[[Array], Array]
    floor: float
    centre: float
    scale: float

    def __call__(self, x: Array) -> Array:
        return ((np.maximum(self.log_density(x), self.floor) - self.centre) / self.scale)[:, None]


def fit_from_values(x: Array, values: Array, rng: np.random.Generator) -> Solution:
    """`x` is standardised."""
    d = x.shape[1]
    if np.linalg.eigvalsh(x.T @ x / len(x))[0] < 1e-10:
        raise ValueError(
            f"The rows do not fill their {d} dimensions, so they have no density there. "
            "Drop constant and dependent columns, add rows, or set intrinsic_dim."
        )
    size = effective_size(x, rng)
    first = np.sort(distinct_rows(x)[0])
    mixture = fit_mixture(x, size, rng)
    reference = mixture.widened()
    points, inside = _draw_in_box(reference, x, rng)
    shapes = {"reference": reference.log_density, "mixture": mixture.log_density}
    if values.min() >= 0:
        shapes["log q"] = smooth_logarithm(x[first], values[first], rng)
    hints = tuple(_hint(name, shape, x[first[:: 1 + len(first) // 5000]]) for name, shape in shapes.items())
    model = fit_log_ratio(points, x, (len(points), size), rng, hints, Scaling(np.zeros(d), np.ones(d)))

    at_points = model.log(points)
    log_normaliser = logsumexp(at_points) - np.log(len(points))
    # Each column's extremes leave out 2 / (n + 1) of p, on average.
    log_box_mass = d * np.log1p(-2 / (len(first) + 1))
    log_p = reference.log_density(x) - np.log(inside) + model.log(x) - log_normaliser + log_box_mass
    ratios = values * np.exp(-log_p)
    overlap = float(np.minimum(np.exp(at_points - log_normaliser), 1).mean())
    return Solution(interpolate(x[first], ratios[first], rng), model.scores, doubts=_doubts(ratios, overlap, size, d))


def _draw_in_box(reference: Mixture, x: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Points within the sample's range, which gives p any sharp bounds it has, and the share of g that they span."""
    wanted = int(np.clip(4 * len(x), 8000, max(16_000, len(x) // 2)))
    low, high = x.min(axis=0), x.max(axis=0)
    size = wanted
    while True:
        points = reference.draw(size, rng)
        inside = np.all((points >= low) & (points <= high), axis=1)
        if inside.sum() >= wanted / 2:
            return points[inside], float(inside.mean())
        if len(points) >= 64 * wanted:
            raise ValueError(f"{len(x)} rows are too few for a density in {x.shape[1]} dimensions; add rows.")
        size = 2 * len(points)


def _hint(name: str, log_density: Callable[[Array], Array], x: Array) -> Term:
    at_rows = log_density(x)
    # Scaled so that the prior at the start lets the hint in at nearly full strength.
    hint = Hint(log_density, at_rows.min() - 3, at_rows.mean(), max(at_rows.std() / 3, 0.1))
    return Term(name, hint, np.zeros(1, int))


def _doubts(ratios: Array, overlap: float, size: float, d: int) -> list[str]:
    doubts = []
    if overlap < _MIN_OVERLAP:
        doubts.append(
            "The rows lie on a set too thin to estimate their density. Set intrinsic_dim if it is a manifold; "
            "otherwise transform the columns to be closer to Gaussian."
        )
    if size < _MIN_ROWS_PER_PARAMETER * d * (d + 3) / 2:
        doubts.append(f"About {size:.0f} independent rows are too few for a density in {d} dimensions. Add rows.")
    share = np.abs(ratios).max() / np.abs(ratios).sum()
    if share > max(_MAX_SHARE_OF_ONE_ROW, 10 / len(ratios)):
        doubts.append(f"One row carries {share:.0%} of the ratio's mass. Sample from a p that covers q better.")
    return doubts

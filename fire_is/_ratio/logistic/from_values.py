"""Type II by way of Type I, which has no error of order t.

A reference density g can be sampled, so p/g is a two-sample problem: noise-contrastive
estimation, https://proceedings.mlr.press/v9/gutmann10a.html. Then q/p = q / (g · p/g)
at the rows, for q of any sign, and is interpolated between them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp

from fire_is._density.proposal import Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.lattice import rounding_step
from fire_is._numerics.repeats import distinct_rows
from fire_is._ratio.dependence import effective_size
from fire_is._ratio.logistic.features import FeatureGroup
from fire_is._ratio.logistic.fitted_density import draw_in_support, fit_rows
from fire_is._ratio.logistic.interpolation import interpolate, smooth_logarithm
from fire_is._ratio.logistic.two_samples import SamplePair, fit_log_ratio, term_table
from fire_is._ratio.ratio_fit import RatioFindings, RatioFit

_EDGE_ROWS = 5  # These are enough that one odd row is no alarm.
# In logs; beyond, wide tails are the safer guess. At −2 a million rows show the bend.
_DEEPEST_NARROWING = -4.0
_FLAT = 1e-10  # Such a variance of standardised rows is only rounding.
_INSPECTED_ROWS = 5000  # These are enough for a column's step, or a hint's scale.
_HINT_DEPTH = 3  # So many nats under its lowest row, a hint is only a guess.
# With this spread, the first prior lets a hint in at nearly full strength.
_HINT_SPREAD = 3
# With this floor in nats, a hint that is all but flat is not blown up.
_LEAST_HINT_SCALE = 0.1


def fit_from_values(x: Array, values: Array, rng: np.random.Generator) -> RatioFit:
    """Fit the ratio to standardised (n, d) rows, and the (n,) values of q there."""
    d = x.shape[1]
    if np.linalg.eigvalsh(x.T @ x / len(x))[0] < _FLAT:
        raise ValueError(
            f"The rows do not fill their {d} dimensions, so they have no density "
            "there. Drop constant and dependent columns, add rows, or set "
            "intrinsic_dim."
        )
    size = effective_size(x, rng)
    first = distinct_rows(x)[0]
    # Rounded rows are spread over their cells, or the density would spike on each
    # value.
    steps = np.array([rounding_step(_some(column)) for column in x.T])
    spread = x + steps * rng.uniform(-0.5, 0.5, x.shape) if steps.any() else x
    density = fit_rows(spread, size, rng)
    reference = Proposal.around(density, far=0)
    distinct = spread[distinct_rows(spread)[0]]
    points, log_shares = draw_in_support(reference, distinct, rng)
    shapes: dict[str, Callable[[Array], Array]]
    shapes = {"reference": reference.log_density, "mixture": density.log_density}
    if values.min() >= 0:
        shapes["log q"] = smooth_logarithm(x[first], values[first], rng)
    hints = tuple(_hint(name, shape, x[_some(first)]) for name, shape in shapes.items())

    def narrowing(z: Array) -> Array:
        """Start from the mixture, as the penalties would leave some widening in p."""
        log_ratio = density.log_density(z) - reference.log_density(z)
        return np.maximum(log_ratio, _DEEPEST_NARROWING)

    pair = SamplePair(points, spread, (len(points), size))
    model = fit_log_ratio(pair, hints, narrowing, rng)

    at_points = model.log_ratio(points) + narrowing(points)
    log_normaliser = logsumexp(at_points) - np.log(len(points))
    at_rows = model.log_ratio(x) + narrowing(x)
    log_p = reference.log_density(x) + at_rows - log_normaliser + log_shares
    ratios = values * np.exp(-log_p)
    overlap = float(np.minimum(np.exp(at_points - log_normaliser), 1).mean())
    # Where the outermost rows carry much of q, as much again lies beyond them.
    inward = np.abs(ratios[first])[np.argsort(log_p[first])]
    found = RatioFindings(
        reference_overlap=overlap,
        density_rows=size,
        edge_share=inward[:_EDGE_ROWS].sum() / inward.sum(),
        even_edge_share=_EDGE_ROWS / len(first),
    )
    ratio = interpolate(x[first], ratios[first], rng)
    return RatioFit(ratio, term_table([model], np.ones(1)), findings=found)


def _some(rows: Array) -> Array:
    return rows[:: 1 + len(rows) // _INSPECTED_ROWS]


@dataclass(frozen=True)
class _Hint:
    """A log density whose shape p may share, as one feature."""

    log_density: Callable[[Array], Array]
    floor: float
    centre: float
    scale: float

    def __call__(self, z: Array) -> Array:
        held = np.maximum(self.log_density(z), self.floor)
        return (held[:, None] - self.centre) / self.scale


def _hint(name: str, log_density: Callable[[Array], Array], x: Array) -> FeatureGroup:
    at_rows = log_density(x)
    scale = max(at_rows.std() / _HINT_SPREAD, _LEAST_HINT_SCALE)
    hint = _Hint(log_density, at_rows.min() - _HINT_DEPTH, at_rows.mean(), scale)
    return FeatureGroup(name, np.eye(x.shape[1]), hint, np.zeros(1, int))

"""What each method hands back to the estimator, and what is measured of it."""

from collections.abc import Callable
from dataclasses import dataclass, field

from numpy import nan

from fire_is._numerics.arrays import Array


@dataclass(frozen=True)
class RatioFindings:
    """The measures that `RATIO_CHECKS` judges. NaN marks one that was not made."""

    rows: int = 0  # This is the number of rows from p.
    dimension: int = 0  # This is the number of columns, or else `intrinsic_dim`.

    # Every method measures what the rows from p are worth: under p, and under q.
    independent_rows: float = nan
    effective_rows: float = nan

    # With a sample of q, the ratio should average 1 over the rows from p.
    mean: float = nan

    # With values of q, these describe the ratio's size at the rows, and the rows.
    nonzero_ratios: float = nan
    heaviest_share: float = nan  # This share of the ratio's mass is on one row.
    pareto_k: float = nan
    filled_dimensions: float = nan
    hidden_negative_values: float = nan

    # The logistic method, given values, measures the density that it fits to the rows.
    reference_overlap: float = nan
    density_rows: float = nan  # This many independent rows were fitted.
    edge_share: float = nan  # This share of the ratio's mass is on the outermost rows.
    even_edge_share: float = nan  # They would have this share of an even ratio.

    # The closed form measures its own approximations.
    rank: int = 0
    missed_trace: float = nan  # This share of the kernel's trace is outside the basis.
    epsilon: float = nan
    right_side: float = nan  # This is the mean size of the equation's right side.
    ignored_share: float = nan  # This share of the right side is within epsilon.
    smoothed_dimensions: float = nan  # Given values, a kernel smooths q in so many.
    integral_gap: float = nan  # This is in tolerances of a nearest-neighbour integral.


@dataclass(frozen=True)
class RatioFit:
    """A ratio on standardised rows, how it was chosen, and what its method measured."""

    ratio: Callable[[Array], Array]
    scores: dict[str, Array] | None = None
    t: float | None = None
    level: float | None = None
    rank: int | None = None
    epsilon: float | None = None
    findings: RatioFindings = field(default_factory=RatioFindings)

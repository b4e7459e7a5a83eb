"""The table of checks for `FIRE`. A fit that fails one gives a warning."""

from fire_is._numerics.pareto import HIGHEST_PARETO_K
from fire_is._ratio.ratio_fit import RatioFindings
from fire_is._trust.verdict import Check

# With fewer rows, a weighted mean is uncertain by over a fifth of q's spread.
FEWEST_EFFECTIVE_ROWS = 25
# A small sample that keeps this share of its worth has no fault but its size.
SMALLEST_EFFICIENCY = 0.2
LOWEST_MEAN, HIGHEST_MEAN = 0.5, 1.6  # A small sample's noise stays within these.
MOST_ON_ONE_ROW = 0.1  # The ratio's mean then rests on about ten rows.
MOST_AT_THE_EDGE = 0.05  # About as much of q again then lies beyond the rows.
# In a small sample, one row or the edge may always hold so many times an even share.
MOST_SHARES_OF_A_ROW, MOST_SHARES_OF_THE_EDGE = 10, 8
LEAST_FILLED = 0.72  # This share of the dimensions is just over a surface's 2 in 3.
LEAST_REFERENCE_OVERLAP = 0.2  # With less, few of the reference's points teach the fit.
FEWEST_ROWS_PER_PARAMETER = 2  # With fewer, a Gaussian's density is mostly noise.
# In more dimensions, no affordable sample allows a narrow kernel, or even volumes.
MOST_CLOSED_FORM_DIMENSIONS = 3
MOST_MISSED_TRACE = 0.05  # Beyond this, it is no longer the kernel that was asked for.
MOST_IGNORED_SHARE = 0.25  # The ratio can fall short by as much as this share.

_COVER_Q = "Sample from a p that covers q better."
_MEAN_CAUSE = (
    "The ratio averages {value:.3g} over the sample from p, where it should average 1."
)
_MEAN_REMEDY = (
    "Either q has mass where p has no rows, or the options do not suit the data: check "
    "the overlap."
)
_USE_THE_DEFAULT = (
    "Use FIRE() with no options, or set intrinsic_dim if the rows lie on a manifold."
)


def _fewest_effective_rows(found: RatioFindings) -> float:
    return min(FEWEST_EFFECTIVE_ROWS, SMALLEST_EFFICIENCY * found.independent_rows)


def _fewest_density_rows(found: RatioFindings) -> float:
    return FEWEST_ROWS_PER_PARAMETER * found.dimension * (found.dimension + 3) / 2


def _most_at_the_edge(found: RatioFindings) -> float:
    return max(MOST_AT_THE_EDGE, MOST_SHARES_OF_THE_EDGE * found.even_edge_share)


# The baselines run this check alone.
OVERLAP = Check(
    "overlap",
    "effective_rows",
    _fewest_effective_rows,
    "p and q barely overlap: the {found.rows:,} rows from p are worth about "
    "{value:.0f} under q, so a few weights decide any weighted mean.",
    "Add rows from p where q has its mass, sample from a p that covers q better, or "
    "keep to the region or the columns in which the two overlap.",
    is_floor=True,
)

RATIO_CHECKS = (
    Check(
        "thin set",
        "reference_overlap",
        LEAST_REFERENCE_OVERLAP,
        "The rows lie on a set too thin to estimate their density.",
        "Set intrinsic_dim if it is a manifold; otherwise transform the columns to be "
        "closer to Gaussian.",
        is_floor=True,
    ),
    Check(
        "rows for a density",
        "density_rows",
        _fewest_density_rows,
        "About {value:.0f} independent rows are too few for a density in "
        "{found.dimension} dimensions.",
        "Add rows.",
        is_floor=True,
    ),
    Check(
        "mass at the edge",
        "edge_share",
        _most_at_the_edge,
        "The ratio has {value:.0%} of its mass at the sample's edge.",
        _COVER_Q,
    ),
    Check(
        "epsilon",
        "ignored_share",
        MOST_IGNORED_SHARE,
        "epsilon={found.epsilon:.3g} covers {value:.0%} of the equation's right side, "
        "whose mean size is {found.right_side:.3g}, so the ratio is too small.",
        "Lower epsilon, or leave it unset.",
    ),
    Check(
        "rank",
        "missed_trace",
        MOST_MISSED_TRACE,
        "{found.rank} features miss {value:.0%} of the kernel matrix's trace.",
        "Raise rank or t.",
    ),
    OVERLAP,
    Check("low mean", "mean", LOWEST_MEAN, _MEAN_CAUSE, _MEAN_REMEDY, is_floor=True),
    Check("high mean", "mean", HIGHEST_MEAN, _MEAN_CAUSE, _MEAN_REMEDY),
    Check(
        "zero ratio",
        "nonzero_ratios",
        1,
        "The ratio is zero at every row.",
        "Leave t and lam unset.",
        is_floor=True,
        explained_by=("overlap",),
    ),
    Check(
        "mass on one row",
        "heaviest_share",
        lambda found: max(MOST_ON_ONE_ROW, MOST_SHARES_OF_A_ROW / found.rows),
        "The ratio has {value:.0%} of its mass on one row.",
        _COVER_Q,
        explained_by=("overlap",),
    ),
    Check(
        "heavy tail",
        "pareto_k",
        HIGHEST_PARETO_K,
        "The ratio has a heavy tail (Pareto shape {value:.2f}).",
        _COVER_Q,
        explained_by=("overlap", "mass on one row"),
    ),
    Check(
        "manifold",
        "filled_dimensions",
        lambda found: LEAST_FILLED * found.dimension,
        "The rows seem to fill only {value:.1f} of their {found.dimension} dimensions.",
        "On a manifold, set intrinsic_dim.",
        is_floor=True,
    ),
    Check(
        "kernel bias",
        "smoothed_dimensions",
        MOST_CLOSED_FORM_DIMENSIONS,
        "The ratio is biased by the kernel's width in Type II, badly so in {value} "
        "dimensions.",
        _USE_THE_DEFAULT,
    ),
    Check(
        "integral",
        "integral_gap",
        1,
        "The ratio's mean is at odds with a nearest-neighbour estimate of the integral "
        "of q.",
        _USE_THE_DEFAULT,
    ),
    Check(
        "negative values",
        "hidden_negative_values",
        0,
        "q has negative values, which clip=True hides.",
        "Pass clip=False; if this is log q, pass q.",
    ),
)

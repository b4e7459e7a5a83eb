"""Whether the points of `integrate` cover its domain: the measures and the checks."""

from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.distance import cdist

from fire_is._integrate.bands import empty_band
from fire_is._integrate.cells import Cells
from fire_is._integrate.domain import Domain
from fire_is._integrate.quadrature import Readings
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.weights import group_sums, kish_size
from fire_is._trust.verdict import Check

# The limits were set on empty halves, corners, strips and discs, and on even points.
FEWEST_POINTS_PER_DIMENSION = 20
FEWEST_EFFECTIVE_CELLS = 10
MOST_UNCOVERED = 0.03
# Points that thin out toward a side leave a rim, and the error bars allow for it.
MOST_BEYOND_A_PLANE = 0.065
LARGEST_EMPTY_BALL = 0.04
CHANCE_POINTS = 15  # A part that should hold fewer points may be empty by chance.
FARTHEST_REACH = 1.3  # A node so many local spacings from any point is past an edge.
MOST_DIMENSIONS_FOR_EDGES = 6  # In more, any cluster looks like an edge.
FEWEST_CELLS_UNDER_PEAK = 3.0  # Fewer cells cannot show where a peak's top is.
# This limits the standard error, over what the highest cell adds.
LARGEST_ERROR_AT_PEAK = 0.2
FLAT = 1e-24  # A squared deviation this small is only rounding.
# Twenty of these balls would have their centres in the largest gap that is allowed.
BALLS = 512
NODES = 2048  # So many nodes measure a share of 3% to about a tenth of itself.
PLANES_A_DIMENSION = 16  # These are tried at random, beside the axes.


@dataclass(frozen=True)
class Coverage:
    """The measures that `INTEGRATE_CHECKS` judges. NaN marks one that was not made."""

    points: int
    dimension: int
    uncovered_share: float = np.nan
    band_share: float = np.nan
    effective_cells: float = np.nan
    cells_under_peak: float = np.nan
    peaked_integrand: str = ""  # This names the column that has the peak.
    where: dict[str, str] = field(default_factory=dict)  # Each measure has a place.

    @property
    def dimensions(self) -> str:
        return f"{self.dimension} dimension{'s' * (self.dimension > 1)}"


INTEGRATE_CHECKS = (
    Check(
        "few points",
        "points",
        lambda found: FEWEST_POINTS_PER_DIMENSION * found.dimension,
        "Only {value} distinct points lie in the domain, and at least {limit} are "
        "needed in {found.dimensions}.",
        "Record more points.",
        is_floor=True,
        explains_all=True,
    ),
    Check(
        "uncovered part",
        "uncovered_share",
        MOST_UNCOVERED,
        "About {value:.0%} of the domain lies where no point went; the widest gap is "
        "around {where}.",
        "Record points there, or leave that part out with bounds= or region=.",
    ),
    Check(
        "empty band",
        "band_share",
        MOST_UNCOVERED,
        "About {value:.0%} of the domain lies in a band where no point went, which "
        "passes through {where}.",
        "Record points there, or leave that part out with region=.",
        explained_by=("uncovered part",),
    ),
    Check(
        "uneven points",
        "effective_cells",
        FEWEST_EFFECTIVE_CELLS,
        "The {found.points:,} points are so uneven that the result rests on about "
        "{value:.0f} places, and at least {limit} are needed.",
        "Record more points where they are sparse, as around {where}.",
        is_floor=True,
        explained_by=("uncovered part", "empty band"),
    ),
    Check(
        "unresolved peak",
        "cells_under_peak",
        FEWEST_CELLS_UNDER_PEAK,
        "{found.peaked_integrand} has a peak that only about {value:.1f} places show "
        "(at least {limit:.0f} are needed), near {where}.",
        "Record more points around it, and check that it is neither a faulty reading "
        "nor a singularity.",
        is_floor=True,
    ),
)


def measure_coverage(
    readings: Readings,
    variance: Array,
    cells: Cells,
    domain: Domain,
    rng: np.random.Generator,
) -> Coverage:
    """Measure how well the points cover the domain and the integrand's peaks.

    `variance` is that of the average of each of the readings' columns.
    """
    x, _, values = readings
    n, d = x.shape
    if n < FEWEST_POINTS_PER_DIMENSION * d:  # So few have no spacing to measure.
        return Coverage(n, d)
    nodes = domain.nodes[: len(cells.gaps)]
    by_chance = CHANCE_POINTS / n
    uncovered = max(
        _past_an_edge(cells) if d <= MOST_DIMENSIONS_FOR_EDGES else 0.0,
        _in_empty_balls(nodes, cells.gaps, max(LARGEST_EMPTY_BALL, by_chance)),
        _beyond_a_plane(nodes, x, max(MOST_BEYOND_A_PLANE, by_chance), rng),
    )
    band = np.zeros(1, bool)
    if uncovered <= MOST_UNCOVERED:  # A band needs points on both sides of it.
        band = empty_band(x, cells, nodes, rng)
    under_peak, column, peak = _narrowest_peak(values, variance, cells)
    is_alone = values.shape[1] == 1
    peaked = "The integrand" if is_alone else f"Column {column} of the integrand"
    places = {
        "uncovered_share": nodes[cells.gaps.argmax()],
        "band_share": nodes[(band * cells.gaps[: len(band)]).argmax()],
        "effective_cells": nodes[cells.gaps.argmax()],
        "cells_under_peak": peak,
    }
    where = {measure: domain.describe(place) for measure, place in places.items()}
    effective = kish_size(cells.volume)
    return Coverage(n, d, uncovered, band.mean(), effective, under_peak, peaked, where)


def _past_an_edge(cells: Cells) -> float:
    """Return the share of nodes much farther from a point than cells there
    are apart.
    """
    return float(np.mean(cells.gaps > FARTHEST_REACH * cells.local_spacing()))


def _in_empty_balls(nodes: Array, gaps: Array, least_share: float) -> float:
    """Return the share of nodes in empty balls that each hold over `least_share` of
    them.
    """
    within = cdist(nodes[:BALLS], nodes[:NODES]) < gaps[:BALLS, None]
    return float(within[within.mean(axis=1) > least_share].any(axis=0).mean())


def _beyond_a_plane(
    nodes: Array, x: Array, least_share: float, rng: np.random.Generator
) -> float:
    """Return the largest share of nodes that a plane parts from every point.

    Distances show little in many dimensions.
    """
    d = x.shape[1]
    at_random = rng.normal(size=(PLANES_A_DIMENSION * (d - 1), d))
    normals = np.vstack([np.eye(d), nodes.mean(axis=0) - x.mean(axis=0), at_random])
    normals = np.vstack([normals, -normals]).T
    blocks = row_blocks(len(x), 2 * NODES)
    reach = np.max([(x[rows] @ normals).max(axis=0) for rows in blocks], axis=0)
    share = float((nodes[: 2 * NODES] @ normals > reach).mean(axis=0).max())
    return share if share > least_share else 0.0


def _narrowest_peak(
    values: Array, variance: Array, cells: Cells
) -> tuple[float, int, Array]:
    """Return the fewest cells under an unforeseen peak, with its column and place.

    Where only a few cells vary, a higher peak may lie between them.
    """
    means = group_sums(values, cells.of_point, cells.within, len(cells.volume))
    squares = (means - np.median(means, axis=0)) ** 2
    top = squares.max(axis=0)
    of_top = top * cells.volume[squares.argmax(axis=0)] ** 2
    unforeseen = (top > FLAT) & (variance > LARGEST_ERROR_AT_PEAK**2 * of_top)
    counts = np.where(unforeseen, squares.sum(axis=0) / np.maximum(top, FLAT), np.inf)
    column = int(counts.argmin())
    return counts[column], column, cells.centres[squares[:, column].argmax()]

"""The box or region to integrate over: its checks, and Sobol nodes that fill it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.stats import qmc

from fire_is._inputs.bounds import read_bounds
from fire_is._inputs.draws import Draws
from fire_is._numerics.arrays import Array
from fire_is._target.region import check_region, contains

SETS = 8  # The sets are scrambled apart, so that their spread gives the nodes' error.
BOX_NODES_A_SET = 2**13  # That error is then under 1e-6 for a smooth fit in the plane.
# Some nodes miss a region, and its boundary slows their convergence.
REGION_NODES_A_SET = 2**14
MOST_NODES_A_SET = 2**18  # Each node is a call of the user's region.
ENOUGH_HITS = 30_000  # This gives several to a cell.
FEWEST_HITS = 2000  # With fewer, the volume is uncertain by over a percent.
SEARCH_NODES_A_SET = 2**11  # These find a region's extent, which need only be rough.
MOST_WIDENINGS = 5  # A region that reaches farther is mostly without points.
# A region that goes deeper than this share of the margin may go beyond it.
DEEPEST_INTRUSION = 0.3
# This share of the width limits the slack of a narrow box far from the origin.
MOST_SLACK = 1e-3


@dataclass(frozen=True, eq=False)
class Domain:
    """Sets of nodes, in coordinates where the domain spans about the unit cube.

    They are scrambled Sobol points, https://doi.org/10.1007/978-1-4612-2552-2_19.
    """

    # The sets are interleaved in these (N, d) nodes, so any leading part is even too.
    nodes: Array
    set_of: Array  # (N,)
    origin: Array  # (d,)
    width: Array  # (d,)
    volumes: Array  # This is each set's estimate of the volume, in shape (SETS,).
    # This share of the volume may hide between nodes. It is 0 in a box.
    resolution: float

    def to_unit(self, x: Array) -> Array:
        return (x - self.origin) / self.width

    def describe(self, unit_point: Array) -> str:
        point = self.origin + self.width * unit_point
        return "(" + ", ".join(f"{entry:.4g}" for entry in point) + ")"


def make_domain(
    bounds: Any, region: Any, draws: Draws, rng: np.random.Generator
) -> tuple[Domain, Array]:
    """Return the domain, and which draws lie in it."""
    box = read_bounds(bounds, draws)
    x = draws.values
    slack = _rounding_slack(box)
    within = (x >= box[:, 0] - slack) & (x <= box[:, 1] + slack)
    inside: Any = within.all(axis=1)
    if region is None:
        _check_box(box, draws, within)
        unit = _sobol(len(box), BOX_NODES_A_SET, rng)
        set_of = np.arange(len(unit)) % SETS
        width = box[:, 1] - box[:, 0]
        volumes = np.full(SETS, width.prod())
        return Domain(unit, set_of, box[:, 0], width, volumes, 0.0), inside
    check_region(region)
    if inside.any():
        inside[inside] = contains(region, x[inside])
    if not inside.any():
        raise ValueError(
            f"None of the {len(x):,} points lies in the region. Check that region is "
            "True inside it, and that the points, bounds and region have the same "
            "units and order of columns."
        )
    box = _enclose(region, box, x[inside], draws.names, rng)
    return _fill(region, box, rng), inside


def _rounding_slack(box: Array) -> Array:
    """Return how far outside each wall a point on it can land in single precision."""
    largest = np.where(np.isfinite(box), np.abs(box), 0).max(axis=1)
    most = MOST_SLACK * (box[:, 1] - box[:, 0])
    return np.minimum(np.finfo(np.float32).eps * largest, most)


def _check_box(box: Array, draws: Draws, within: Array) -> None:
    inside: Any = within.all(axis=1)
    if (unbounded := np.flatnonzero(~np.isfinite(box).all(axis=1))).size:
        raise ValueError(
            f"The domain has no finite limits for {draws.names[unbounded[0]]!r}. Pass "
            "bounds=, with a finite (low, high) for each column, or region=, a "
            "function that is True inside a bounded region."
        )
    if not inside.all():
        row = int(inside.argmin())
        index = int(within[row].argmin())
        raise ValueError(
            f"The point at row {row}, column {index} ({draws.names[index]!r}) is "
            f"{draws.values[row, index]}, outside the bounds ({box[index, 0]}, "
            f"{box[index, 1]}); {(~inside).sum()} of {len(inside)} points are. "
            "Correct the bounds; or, to integrate over this box and ignore those "
            "points, add region=lambda x: True."
        )


def _sobol(d: int, size: int, rng: np.random.Generator) -> Array:
    sets = [qmc.Sobol(d, bits=52, rng=rng).random(size) for _ in range(SETS)]
    return np.stack(sets, axis=1).reshape(-1, d)


def _enclose(
    region: Callable[..., Any], box: Array, x: Array, names: tuple[str, ...], rng: Any
) -> Array:
    """Close the open sides of the (d, 2) `box`, well beyond where the region stops."""
    is_open = ~np.isfinite(box)
    if not is_open.any():
        return box
    known = np.column_stack([x.min(axis=0), x.max(axis=0)])
    reached = is_open & (known[:, :1] == known[:, 1:])
    for _ in range(0 if reached.any() else MOST_WIDENINGS):
        margin = np.diff(known) * [-1, 1] * min(0.5, 1 / len(box))
        trial = np.where(is_open, known + margin, box)
        unit = _sobol(len(box), SEARCH_NODES_A_SET, rng)
        nodes = trial[:, 0] + unit * (trial[:, 1] - trial[:, 0])
        hits = np.vstack([nodes[contains(region, nodes)], known.T])
        found = np.column_stack([hits.min(axis=0), hits.max(axis=0)])
        reached = is_open & ((found - known) / margin > DEEPEST_INTRUSION)
        if not reached.any():
            return trial
        known = found
    name = names[int(reached.any(axis=1).argmax())]
    raise ValueError(
        f"The region's extent along {name!r} cannot be found from the points: it is "
        "unbounded, or reaches far beyond them. Pass bounds=, with a finite (low, "
        "high) for each column."
    )


def _fill(region: Callable[..., Any], box: Array, rng: np.random.Generator) -> Domain:
    size = REGION_NODES_A_SET
    width = box[:, 1] - box[:, 0]
    while True:
        unit = _sobol(len(box), size, rng)
        hits = np.flatnonzero(contains(region, box[:, 0] + width * unit))
        if len(hits) >= ENOUGH_HITS or size == MOST_NODES_A_SET:
            break
        doublings = int(np.ceil(np.log2(ENOUGH_HITS / max(len(hits), 1))))
        size = min(size << doublings, MOST_NODES_A_SET)
    if len(hits) < FEWEST_HITS:
        raise ValueError(
            f"The region fills {len(hits) / len(unit):.2g} of its bounds, too little "
            f"to measure (the limit is {FEWEST_HITS / len(unit):.1g}). Pass bounds= "
            "that fit it closely; a curve or surface has no volume."
        )
    volumes = np.bincount(hits % SETS, minlength=SETS) / size * width.prod()
    low = unit[hits].min(axis=0)
    span = np.ptp(unit[hits], axis=0)
    return Domain(
        nodes=(unit[hits] - low) / span,
        set_of=hits % SETS,
        origin=box[:, 0] + width * low,
        width=width * span,
        volumes=volumes,
        resolution=(len(hits) < len(unit)) / len(hits),
    )

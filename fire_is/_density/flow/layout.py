"""Where each of a flow's parameters sits in a vector, and how far it may well move."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fire_is._density.flow.autoregressive import CURVES, SHIFT_CURVES
from fire_is._numerics.arrays import Array

# The terms of these groups are fitted only where the points call for them.
SPARSE_GROUPS = (
    "outer",
    "rotation",
    "ascending",
    "descending",
    "funnels",
    "inner",
    "kurtosis",
)
# The prior never pulls these back, as the target may be anywhere and of any size.
FREE_GROUPS = ("location", "size")


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    """The `slices` of a parameter vector that belong to each named group.

    For each group that fills part of an array, `entries` holds its elements' indices.
    """

    slices: dict[str, slice]
    prior_sd: Array
    entries: dict[str, tuple[Array, ...]]

    @property
    def size(self) -> int:
        return len(self.prior_sd)

    def mask(self, *groups: str) -> Array:
        """Return which parameters belong to any of the `groups`."""
        chosen = np.zeros(self.size, bool)
        for group in groups:
            chosen[self.slices[group]] = True
        return chosen


@cache
def layout_of(d: int) -> ParameterLayout:
    """Return the layout of a flow in d dimensions."""
    lower = np.broadcast_to(np.tri(d, k=-1, dtype=bool), (CURVES, d, d))
    entries: dict[str, tuple[Array, ...]] = {
        "matrix": np.tril_indices(d),
        "rotation": np.tril_indices(d, -1),
        "ascending": np.nonzero(lower),
        "descending": np.nonzero(lower.transpose(0, 2, 1)),
    }
    # Each group has a count and a prior standard deviation, in the flow's own
    # standardised units.
    groups = {
        "location": (d, 10.0),
        "size": (1, 2.0),  # It changes all the scales together.
        "scale": (d, 0.75),
        "matrix": (d * (d + 1) // 2, 0.375),
        "offset": (d, 0.3),  # It is a shift after the outer marginals.
        "power": (d, 0.4),
        "outer": (3 * d, 0.4),  # These are the skew, tails and lean.
        "rotation": (d * (d - 1) // 2, 0.3),
        "ascending": (int(lower.sum()), 0.2),
        "descending": (int(lower.sum()), 0.2),
        # In each layer, one term lets a driver scale all that it can drive.
        "funnels": (2 * (CURVES - SHIFT_CURVES) * d, 0.2),
        "inner": (3 * d, 0.4),
        "kurtosis": (1, 0.2),
    }
    counts, sds = zip(*groups.values(), strict=True)
    ends = np.cumsum(counts)
    slices = {
        name: slice(end - count, end)
        for name, count, end in zip(groups, counts, ends, strict=True)
    }
    return ParameterLayout(slices, np.repeat(sds, counts), entries)

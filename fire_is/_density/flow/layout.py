"""Where each of a flow's parameters sits in a vector, and how far it may well move."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from fire_is._density.flow.autoregressive import CURVES, SHIFT_CURVES
from fire_is._numerics.arrays import Array

# Groups whose terms are fitted only where the points call for them.
SPARSE_GROUPS = (
    "outer",
    "rotation",
    "ascending",
    "descending",
    "funnels",
    "inner",
    "kurtosis",
)
# Groups that the prior never pulls back: the target may be anywhere, and of any size.
FREE_GROUPS = ("location", "size")


@dataclass(frozen=True, eq=False)
class ParameterLayout:
    slices: dict[str, slice]
    prior_sd: Array  # (size,)
    # For each group that fills part of an array, the indices of its elements.
    entries: dict[str, tuple[Array, ...]]

    @property
    def size(self) -> int:
        return len(self.prior_sd)

    def mask(self, *groups: str) -> Array:
        chosen = np.zeros(self.size, bool)
        for group in groups:
            chosen[self.slices[group]] = True
        return chosen


@cache
def layout_of(d: int) -> ParameterLayout:
    lower = np.broadcast_to(np.tri(d, k=-1, dtype=bool), (CURVES, d, d))
    entries: dict[str, tuple[Array, ...]] = {
        "matrix": np.tril_indices(d),
        "rotation": np.tril_indices(d, -1),
        "ascending": np.nonzero(lower),
        "descending": np.nonzero(lower.transpose(0, 2, 1)),
    }
    # Each group's size, and a change that would be no surprise, in the flow's own
    # standardised units.
    groups = {
        "location": (d, 10.0),
        "size": (1, 2.0),  # of all scales together
        "scale": (d, 0.75),
        "matrix": (d * (d + 1) // 2, 0.375),
        "offset": (d, 0.3),  # a shift after the outer marginals
        "power": (d, 0.4),
        "outer": (3 * d, 0.4),  # skew, tails and lean
        "rotation": (d * (d - 1) // 2, 0.3),
        "ascending": (int(lower.sum()), 0.2),
        "descending": (int(lower.sum()), 0.2),
        # In each layer, a driver's log scale for all that it can drive.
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

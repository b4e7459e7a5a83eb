"""What is known of the target so far: a flow for each mode, and where the target is zero."""

from dataclasses import dataclass

import numpy as np

from fire_is._correct.proposal import Part, Proposal
from fire_is._numerics.arrays import Array
from fire_is._numerics.flow.fit import Fit
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.support import Support
from fire_is._numerics.weights import normalised

import os
P=lambda k,v: float(os.environ.get(k,v))
V=os.environ.get("V")=="2"

# A flow's own share of its points, and those of two wider copies that bound the weights in the tails.
NEAR_SHARES = np.array([0.55, 0.37, 0.08])
NEAR_WIDENINGS = np.array([0.0, 0.8, 2.0])  # over √d, as widening by 1/√d already reaches the typical set's edge
# Much wider copies look for modes that the draws missed. They are straightened, in case the shape is wrong out there.
FAR_SHARES = np.array([0.25, 0.5, 0.25])
FAR_SCALES = np.array([1.5, 2.5, 4.0])
ARRIVED = 1.0  # nats of misfit under which a mode has reached the target
LEAST_ATTENTION = 0.1  # the share of the points that is spread evenly over the modes, however light


@dataclass(frozen=True, eq=False)
class Mode:
    fit: Fit
    age: int = 0  # rounds for which it has been fitted
    is_scout: bool = False  # sent to a point that the other modes do not explain, and not yet shown to be a mode
    is_piece: bool = False  # one of several that cover a shape which no single flow fits


@dataclass(frozen=True, eq=False)
class Approximation:
    modes: tuple[Mode, ...]
    support: Support | None = None
    tolerance: float = 0.0  # nats of misfit that would not show in the answer

    @property
    def shares(self) -> Array:
        return normalised(np.array([mode.fit.log_mass for mode in self.modes]))

    @property
    def misfits(self) -> Array:
        return np.array([mode.fit.misfit for mode in self.modes])

    def log_by_mode(self, x: Array) -> Array:
        """(modes, n), on the target's scale, without the support."""
        return np.array([mode.fit.flow.log_density(x) + mode.fit.log_mass for mode in self.modes])

    def log_density(self, x: Array) -> Array:
        return log_sum_exp(self.log_by_mode(x)) + self.log_chance_inside(x)

    def log_chance_inside(self, x: Array) -> Array:
        return np.zeros(len(x)) if self.support is None else self.support.log_chance(x)

    def proposal(self, exploration: float, width: float = 1.0) -> Proposal:
        """`exploration` is the share of the points that go far out. A mode that fits badly gets more than its mass."""
        shares = self.shares + (LEAST_ATTENTION + np.minimum(self.misfits, 1)) / len(self.modes)
        parts = []
        for mode, share in zip(self.modes, shares, strict=True):
            flow = mode.fit.flow
            near = 1 + P("NW",1.2) * NEAR_WIDENINGS / np.sqrt(flow.dimension)
            parts.append(Part(flow, near, share * (1 - exploration) * NEAR_SHARES))
            parts.append(Part(flow.straightened(), width * FAR_SCALES, share * exploration * FAR_SHARES))
        return Proposal(tuple(parts), None if self.support is None else self.support.loosened())

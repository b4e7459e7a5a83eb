"""A density that is easy to sample: a flow for each mode, and a learned support.

It describes the draws, proposes new points, serves as a control variate, and stands in
for a target that cannot be evaluated.
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.support import Support
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.weights import log_sum_exp, normalised

MOST_MODES = 24  # There are no more, since each is refitted in every round.

# The misfit is the nats by which the log density typically misses log q. A misfit of m
# leaves importance weights with about exp(−m²) of their effective size.
USABLE_FIT = 1.0  # A third is left, so the flow has reached the target.
GOOD_FIT = 0.15  # 98% is left, so a better fit gains next to nothing.
CLOSEST_FIT = 0.02  # No new shape fits closer, and only a surrogate asks for as much.
# A surrogate has no sampling error to hide a misfit behind, so it aims at this one.
FINE_TOLERANCE = 0.01
WORTH_MORE_WORK = 3  # A misfit under so many tolerances gets only the usual refits.


@dataclass(frozen=True, eq=False)
class Mode:
    """One component of the mixture, with the number of its refits as its `age`.

    A mode is a candidate while too few points have reached it to show its mass. A
    background mode stands for many faint peaks, which no flow could follow. It is
    fitted by its moments, and serves only to propose points. A hidden mode was inferred
    from its tail in stored values, and has not been refitted since.
    """

    fit: Fit
    age: int = 0
    is_candidate: bool = False
    is_background: bool = False
    is_hidden: bool = False


@dataclass(frozen=True, eq=False)
class FlowMixture:
    """The sum of the modes, times the probability that the target is not zero.

    Fitted to draws, it integrates to 1. Fitted to values, it has their scale. While the
    flows keep to bounds that were only learned, `defensive_gaussian` has the declared
    bounds, and proposes points beyond the learned ones.
    """

    modes: tuple[Mode, ...]
    support: Support | None = None
    defensive_gaussian: Flow | None = None

    @classmethod
    def of(cls, fits: list[Fit], age: int = 0) -> "FlowMixture":
        """Return a mixture of these flows, with no learned support."""
        return cls(tuple(Mode(fit, age) for fit in fits))

    @property
    def bounds(self) -> Array:
        """The (d, 2) declared bounds, outside which it is zero."""
        return (self.defensive_gaussian or self.modes[0].fit.flow).outer.bounds

    @property
    def angles(self) -> Angles:
        return self.modes[0].fit.flow.outer.angles

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass."""
        return normalised(np.array([mode.fit.log_mass for mode in self.modes]))

    @property
    def misfits(self) -> Array:
        """Each mode's misfit in nats, which is inf before its first fit to values."""
        return np.array([mode.fit.misfit for mode in self.modes])

    @property
    def misfit(self) -> float:
        """The modes' misfits, averaged by mass."""
        return float((self.shares + TINY) @ self.misfits)

    @property
    def has_candidate_mode(self) -> bool:
        return any(mode.is_candidate for mode in self.modes)

    @property
    def has_background(self) -> bool:
        return any(mode.is_background for mode in self.modes)

    @property
    def has_learned_support(self) -> bool:
        """Whether the target has been seen to end inside the bounds."""
        return bool(self.support or self.defensive_gaussian)

    @property
    def parameters(self) -> int:
        """The number of parameters that were fitted."""
        return sum(mode.fit.parameters for mode in self.modes)

    def with_fit(self, index: int, fit: Fit) -> "FlowMixture":
        """Return a copy in which mode `index` has this fit."""
        modes = list(self.modes)
        modes[index] = replace(modes[index], fit=fit)
        return replace(self, modes=tuple(modes))

    def within(self, box: Array) -> "FlowMixture":
        """Truncate each flow to a (d, 2) box, if floating point can resolve that."""
        density = self
        for index, mode in enumerate(self.modes):
            if (flow := mode.fit.flow.within(box)).outer.is_precise():
                density = density.with_fit(index, replace(mode.fit, flow=flow))
        return density

    def with_angles(self, more: Angles) -> "FlowMixture":
        """Return a copy in which `more` columns are periodic."""
        density = self
        for index, mode in enumerate(self.modes):
            flow = mode.fit.flow.with_angles(more, self.bounds)
            density = density.with_fit(index, replace(mode.fit, flow=flow))
        return density

    def log_flows(self, x: Array | Values) -> Array:
        """Return each flow's normalised log density at n points, as (modes, n)."""
        flows = [mode.fit.flow for mode in self.modes]
        if isinstance(x, Values):
            return np.array([x.log_flow(flow) for flow in flows])
        return np.array([flow.log_density(x) for flow in flows])

    def log_by_mode(self, x: Array | Values) -> Array:
        """Return `log_flows` with each mode's log mass added."""
        return self.log_flows(x) + [[mode.fit.log_mass] for mode in self.modes]

    def log_prob_inside(self, x: Array) -> Array:
        """Return the log probability that the target is not zero at (n, d) points."""
        return (
            np.zeros(len(x))
            if self.support is None
            else self.support.log_prob_inside(x)
        )

    def log_density(self, x: Array | Values) -> Array:
        """Return the log density at (n, d) points, or at the points of `Values`."""
        points = x.x if isinstance(x, Values) else x
        return log_sum_exp(self.log_by_mode(x)) + self.log_prob_inside(points)

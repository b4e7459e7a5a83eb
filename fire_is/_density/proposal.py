"""Drawing from a density, and from wider copies of it, at Sobol points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._density.flow.flow import LOWEST_LOG_DENSITY, Flow
from fire_is._density.flow_mixture import USABLE_FIT, FlowMixture
from fire_is._density.support import Support
from fire_is._density.values import Values
from fire_is._numerics.arrays import LARGEST, Array, in_blocks
from fire_is._numerics.sobol import sobol_cube
from fire_is._numerics.weights import log_sum_exp

# A proposal is a defensive mixture (Hesterberg,
# https://doi.org/10.1080/00401706.1995.10484303) of the flow itself and two wider
# copies, which bound the weights in the tails. The widenings are divided by √d, as 1/√d
# already reaches the edge of the typical set.
NEAR_SHARES, NEAR_WIDENINGS = np.array([0.55, 0.37, 0.08]), np.array([0.0, 0.95, 2.4])
# This share of the points usually comes from much wider copies, which look for other
# modes and cost 3% in error. They are straightened, in case the shape is wrong out
# there.
FAR_SHARE = 0.06
FAR_SHARES, FAR_SCALES = np.array([0.25, 0.5, 0.25]), np.array([1.5, 2.5, 4.0])
# This is added to the modes' shares, so that a light one is still fitted.
EVEN_SHARE = 0.1
CANDIDATE_SHARE = 2.0  # This is added to a candidate's, to settle it in a few rounds.
# For each point inside the support, so many are kept outside, in case it is wrong.
KEPT_OUTSIDE = 0.04
MOST_DRAWN = 100  # At most so many points are drawn for each that is kept.
POINTS_IN_CACHE = 8192  # The densities at so many stay in the processor's cache.
TRIAL_POINTS = 2048  # So many are enough to measure a yield of 1%.


@dataclass(frozen=True, eq=False)
class ProposalComponent:
    """One flow, with its base widened by each of several `scales`.

    `amounts` holds the share of the points at each scale, or their number.
    """

    flow: Flow
    scales: Array
    amounts: Array


@dataclass(frozen=True, eq=False)
class ProposalSample:
    """A set of (n, d) points `x`, and the proposal that they came from.

    `log_sampler` is the proposal's log density, and its amounts are the numbers that
    were drawn, including rejected points. `sobol_positions` says how far through its
    component's Sobol points each point is, from 0 to 1.
    """

    x: Array
    log_sampler: Array
    sobol_positions: Array
    proposal: "Proposal"


@dataclass(frozen=True, eq=False)
class Proposal:
    """A mixture of widened flows, thinned by a learned support.

    A point is kept with its probability of being inside the `support`, or with
    `least_acceptance` if that is more. The others are rejected unevaluated.
    """

    parts: tuple[ProposalComponent, ...]
    support: Support | None = None
    least_acceptance: float = 0.0

    @classmethod
    def of(cls, density: FlowMixture) -> "Proposal":
        """Return the density itself, with a few more points for its light modes."""
        shares = density.shares + EVEN_SHARE / len(density.modes)
        parts = (
            ProposalComponent(mode.fit.flow, np.ones(1), np.array([share]))
            for mode, share in zip(density.modes, shares / shares.sum(), strict=True)
        )
        return cls(tuple(parts), density.support)

    @classmethod
    def around(cls, density: FlowMixture, far: float, width: float = 1.0) -> "Proposal":
        """Return a defensive proposal, with heavier tails than the density.

        A share `far` of its points go far out, at scales that are multiplied by
        `width`.
        """
        # A mode that fits badly gets more points than its mass would.
        extra = EVEN_SHARE + np.minimum(density.misfits, USABLE_FIT)
        shares = density.shares + extra / len(density.modes)
        shares += [CANDIDATE_SHARE * mode.is_candidate for mode in density.modes]
        parts = []
        for mode, share in zip(density.modes, shares / shares.sum(), strict=True):
            flow = mode.fit.flow
            near_scales = 1 + NEAR_WIDENINGS / np.sqrt(flow.dimension)
            parts.append(
                ProposalComponent(flow, near_scales, share * (1 - far) * NEAR_SHARES)
            )
            if far:
                amounts = share * far * FAR_SHARES
                defensive_gaussian = density.defensive_gaussian or flow.straightened()
                parts.append(
                    ProposalComponent(defensive_gaussian, width * FAR_SCALES, amounts)
                )
        return cls(tuple(parts), density.support and density.support.loosened())

    @property
    def total(self) -> float:
        """The sum of all the components' amounts."""
        return float(sum(part.amounts.sum() for part in self.parts))

    @property
    def far_amount(self) -> float:
        """The amount that goes far out to look for other modes."""
        return sum(p.amounts[np.isin(p.scales, FAR_SCALES)].sum() for p in self.parts)

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        """Add the `other` proposal's components, at this `share` of their amounts."""
        added = [replace(part, amounts=share * part.amounts) for part in other.parts]
        return replace(self, parts=(*self.parts, *added))

    def log_density(self, x: Array | Values) -> Array:
        """Return the log density of kept points, whose mass is at most `total`."""
        if not isinstance(x, Values) and len(x) > POINTS_IN_CACHE:
            return in_blocks(self.log_density, x, POINTS_IN_CACHE)
        points = x if isinstance(x, Values) else Values.unknown_at(x)
        by_scale = [
            points.log_flow(part.flow, part.scales) + np.log(part.amounts)[:, None]
            for part in self.parts
        ]
        log_density = log_sum_exp(np.vstack(by_scale))
        if self.support is None:
            return log_density
        return log_density + np.log(self._acceptance(points.x))

    def draw(
        self, size: int, rng: np.random.Generator, scramble: Any = None, skip: int = 0
    ) -> ProposalSample:
        """Draw up to `size` points, and maybe none, leaving out those beyond a bound.

        They follow `skip` others of the Sobol sequence that the seed `scramble` picks,
        so that one batch fills in the gaps of another. By default the sequence is new.
        """
        proposal, count = self._thinned(size, rng)
        while True:
            counted = proposal._with_counts(count, rng)
            x = counted._sample(rng if scramble is None else scramble, skip)[0]
            kept = self._is_inside(x) & (rng.random(count) < counted._acceptance(x))
            if kept.sum() <= size:
                break
            count = int(count * (size - np.sqrt(size)) / kept.sum())
        # Rounding can put a point just outside the flow that made it.
        log_sampler = np.where(kept, counted.log_density(x), -np.inf)
        kept = log_sampler > LOWEST_LOG_DENSITY / 2
        counts = np.concatenate([part.amounts for part in counted.parts])
        positions = np.concatenate([(np.arange(n) + rng.random()) / n for n in counts])
        return ProposalSample(x[kept], log_sampler[kept], positions[kept], counted)

    def draw_replicates(
        self, size: int, replicates: int, rng: np.random.Generator
    ) -> tuple[Values, Array]:
        """Draw about `size` points for each of several independent Sobol sequences.

        Return them with the log density of them all, and the replicate of each.
        """
        proposal, count = self._thinned(size, rng)
        counted = proposal._with_counts(count, rng)
        x = counted._sample(rng, replicates=replicates).reshape(replicates * count, -1)
        kept = self._is_inside(x) & (rng.random(len(x)) < counted._acceptance(x))
        points, replicate = Values.unknown_at(x[kept]), np.flatnonzero(kept) // count
        log_sampler = counted.log_density(points) + np.log(replicates)
        points = points.with_logs(points.log_target, log_sampler)
        kept = log_sampler > LOWEST_LOG_DENSITY / 2  # It is as in `draw`.
        return (points, replicate) if kept.all() else (points[kept], replicate[kept])

    def _thinned(self, size: int, rng: np.random.Generator) -> tuple["Proposal", int]:
        """Return the proposal to draw from, and the count of which `size` are kept."""
        if self.support is None:
            return self, size
        share = self.yield_share(rng)
        count = int(size * min(1 / (share * (1 + KEPT_OUTSIDE)), MOST_DRAWN))
        return replace(self, least_acceptance=KEPT_OUTSIDE * share), count

    def yield_share(self, rng: np.random.Generator) -> float:
        """Estimate the share of its points that lie inside its support and bounds."""
        x = self._with_counts(TRIAL_POINTS, rng)._sample(rng)[0]
        return float(self._acceptance(x) @ self._is_inside(x)) / TRIAL_POINTS + 1e-9

    def _acceptance(self, x: Array) -> Array:
        """Return the probability that each of (n, d) points is kept."""
        if self.support is None:
            return np.ones(len(x))
        return np.maximum(
            np.exp(self.support.log_prob_inside(x)), self.least_acceptance
        )

    @staticmethod
    def _is_inside(x: Array) -> Array:
        """Return which points are valid. A flow gives NaN outside its bounds."""
        return np.asarray((np.abs(x) < LARGEST).all(axis=1))

    def _with_counts(self, size: int, rng: np.random.Generator) -> "Proposal":
        """Round the amounts to integers that sum to `size`, by systematic sampling.

        Fixing them spares the weights the noise of how many each part gets.
        """
        cumulative = np.cumsum(np.concatenate([part.amounts for part in self.parts]))
        ends = np.floor(cumulative / cumulative[-1] * size + rng.random())
        splits = np.cumsum([len(part.scales) for part in self.parts])[:-1]
        by_part = np.split(np.diff(ends, prepend=0), splits)
        parts = (
            ProposalComponent(part.flow, part.scales[own > 0], own[own > 0])
            for part, own in zip(self.parts, by_part, strict=True)
            if own.any()
        )
        return replace(self, parts=tuple(parts))

    def _sample(self, scramble: Any, skip: int = 0, replicates: int = 1) -> Array:
        """Draw (replicates, total, d) points, given whole amounts.

        Each replicate has a block for each component and scale.
        """
        d, total = self.parts[0].flow.dimension, int(self.total)
        cubes = np.array(
            [sobol_cube(d + 1, total, scramble, skip) for _ in range(replicates)]
        )
        x, start = np.empty((replicates, total, d)), 0
        for part in self.parts:
            scales = np.repeat(part.scales, part.amounts.astype(int))
            own = slice(start, start := start + len(scales))
            cube = cubes[:, own].reshape(-1, d + 1)
            drawn = part.flow.sample(cube, np.tile(scales, replicates))
            x[:, own] = drawn.reshape(replicates, -1, d)
        return x

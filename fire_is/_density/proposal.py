"""Drawing from a density, and from wider copies of it, at Sobol points."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fire_is._density.flow.flow import LOWEST_LOG_DENSITY, Flow
from fire_is._density.flow_mixture import USABLE_FIT, FlowMixture
from fire_is._density.support import Support
from fire_is._numerics.arrays import LARGEST, Array
from fire_is._numerics.sobol import sobol_cube
from fire_is._numerics.weights import log_sum_exp

# A defensive mixture (Hesterberg, https://doi.org/10.1080/00401706.1995.10484303): the
# flow itself, and two wider copies that bound the weights in the tails. The widenings
# are over √d, as 1/√d already reaches the edge of the typical set.
NEAR_SHARES, NEAR_WIDENINGS = np.array([0.55, 0.37, 0.08]), np.array([0.0, 0.95, 2.4])
# Much wider copies look for other modes. They are straightened, in case the shape is
# wrong out there.
FAR_SHARE = 0.06  # of all the points, usually; it costs 3% in error
FAR_SHARES, FAR_SCALES = np.array([0.25, 0.5, 0.25]), np.array([1.5, 2.5, 4.0])
# Points that go to modes beyond their mass, for each one that goes by mass.
EVEN_SHARE = 0.1  # spread over all, so that a light mode is still fitted
OPEN_SHARE = 2.0  # for an open mode, so that it is settled in a few rounds
KEPT_OUTSIDE = 0.04  # of the support, for each point inside, in case it is wrong
MOST_DRAWN = 100  # for each point that is kept, which bounds the time
TRIAL_POINTS = 2048  # enough to measure a yield of 1%


@dataclass(frozen=True, eq=False)
class ProposalComponent:
    flow: Flow
    scales: Array  # (k,) by which the flow's base is widened
    amounts: Array  # (k,) the share of the points at each scale, or their number


@dataclass(frozen=True, eq=False)
class ProposalSample:
    """Points, and the proposal that they came from."""

    x: Array  # (n, d)
    log_sampler: Array  # (n,) the proposal's log density
    sobol_positions: (
        Array  # (n,) how far through its part's Sobol points each is, from 0 to 1
    )
    proposal: "Proposal"  # with the numbers that were drawn, rejected ones included


@dataclass(frozen=True, eq=False)
class Proposal:
    parts: tuple[ProposalComponent, ...]
    support: Support | None = None  # outside it, most points are rejected unevaluated
    least_acceptance: float = 0.0  # that a point has of being kept

    @classmethod
    def of(cls, density: FlowMixture) -> "Proposal":
        """The density itself, with a few more points for its light modes."""
        shares = density.shares + EVEN_SHARE / len(density.modes)
        parts = (
            ProposalComponent(mode.fit.flow, np.ones(1), np.array([share]))
            for mode, share in zip(density.modes, shares / shares.sum(), strict=True)
        )
        return cls(tuple(parts), density.support)

    @classmethod
    def around(cls, density: FlowMixture, far: float, width: float = 1.0) -> "Proposal":
        """A defensive one. A share `far` of its points go far out, times `width`."""
        # A mode that fits badly gets more points than its mass would.
        extra = EVEN_SHARE + np.minimum(density.misfits, USABLE_FIT)
        shares = density.shares + extra / len(density.modes)
        shares += [OPEN_SHARE * mode.is_candidate for mode in density.modes]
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
        return float(sum(part.amounts.sum() for part in self.parts))

    @property
    def far_amount(self) -> float:
        return sum(p.amounts[np.isin(p.scales, FAR_SCALES)].sum() for p in self.parts)

    def joined(self, other: "Proposal", share: float) -> "Proposal":
        """With the `other`'s parts added, at this `share` of their amounts."""
        added = [replace(part, amounts=share * part.amounts) for part in other.parts]
        return replace(self, parts=(*self.parts, *added))

    def log_density(self, x: Array) -> Array:
        """(n,) of the kept points. With those rejected, it has mass `total`."""
        by_scale = [
            part.flow.log_density(x, part.scales) + np.log(part.amounts)[:, None]
            for part in self.parts
        ]
        return log_sum_exp(np.vstack(by_scale)) + np.log(self._chances(x))

    def draw(
        self, size: int, rng: np.random.Generator, scramble: Any = None, skip: int = 0
    ) -> ProposalSample:
        """Up to `size` points, and maybe none; those outside the bounds are left out.

        They follow `skip` others of the Sobol sequence that the seed `scramble` picks,
        so that one batch fills in the gaps of another. By default the sequence is new.
        """
        proposal, count = self, size
        if self.support is not None:
            share = self.yield_share(rng)
            proposal = replace(self, least_acceptance=KEPT_OUTSIDE * share)
            count = int(size * min(1 / (share * (1 + KEPT_OUTSIDE)), MOST_DRAWN))
        while True:
            counted = proposal._with_counts(count, rng)
            x = counted._sample(rng if scramble is None else scramble, skip)
            kept = self._is_inside(x) & (rng.random(count) < counted._chances(x))
            if kept.sum() <= size:
                break
            count = int(count * (size - np.sqrt(size)) / kept.sum())
        # Rounding can put a point just outside the flow that made it.
        log_sampler = np.where(kept, counted.log_density(x), -np.inf)
        kept = log_sampler > LOWEST_LOG_DENSITY / 2
        counts = np.concatenate([part.amounts for part in counted.parts])
        places = np.concatenate([(np.arange(n) + rng.random()) / n for n in counts])
        return ProposalSample(x[kept], log_sampler[kept], places[kept], counted)

    def yield_share(self, rng: np.random.Generator) -> float:
        """The share of its points that lie inside its support and its bounds."""
        x = self._with_counts(TRIAL_POINTS, rng)._sample(rng)
        return float(self._chances(x) @ self._is_inside(x)) / TRIAL_POINTS + 1e-9

    def _chances(self, x: Array) -> Array:
        """(n,) that each of (n, d) points is kept."""
        if self.support is None:
            return np.ones(len(x))
        return np.maximum(
            np.exp(self.support.log_prob_inside(x)), self.least_acceptance
        )

    @staticmethod
    def _is_inside(x: Array) -> Array:
        """A flow gives NaN outside its bounds."""
        return np.asarray((np.abs(x) < LARGEST).all(axis=1))

    def _with_counts(self, size: int, rng: np.random.Generator) -> "Proposal":
        """With whole amounts that sum to `size`, by systematic sampling.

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

    def _sample(self, scramble: Any, skip: int = 0) -> Array:
        """A block of points for each part and scale. The amounts must be whole."""
        d = self.parts[0].flow.dimension
        cube = sobol_cube(d + 1, int(self.total), scramble, skip)
        blocks, start = [], 0
        for part in self.parts:
            scales = np.repeat(part.scales, part.amounts.astype(int))
            blocks.append(part.flow.sample(cube[start : start + len(scales)], scales))
            start += len(scales)
        return np.vstack(blocks)

"""An integral's points: the start of one scrambled Sobol sequence for each component.

Together they are weighted as one sample from the mixture of the components, as in Owen
and Zhou, https://doi.org/10.1080/01621459.2000.10473909. The components are fixed
before their points are drawn, so the weights have no bias from a fit.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fire_is._cubature.components import Component, log_densities
from fire_is._cubature.product import Evaluated, Product
from fire_is._numerics.arrays import Array, row_blocks
from fire_is._numerics.sobol import nested_sobol_cube
from fire_is._numerics.weights import group_sums, log_sum_exp

# Each sequence is cut into so many slices, whose spread gives the error. With fewer the
# error is vague, and with more the slices are far less even than the whole.
SLICES = 16
BLOCK_POINTS = 4096  # So many points are mapped at a time, to stay in cache.


@dataclass(frozen=True, eq=False)
class Stratum:
    """The first points of the sequence that `seed` scrambles, and the values there."""

    seed: int
    evaluated: Evaluated

    def cube(self, count: int, skip: int = 0) -> Array:
        """Return `count` of its points in the unit cube, after `skip` others."""
        d = self.evaluated.x.shape[1]
        return nested_sobol_cube(d, count, self.seed, skip)


@dataclass(frozen=True, eq=False)
class StratifiedSample:
    """A stratum for each component that has points. Its arrays run through them all."""

    strata: Mapping[Component, Stratum] = field(default_factory=dict)

    def __len__(self) -> int:
        return int(self.counts.sum())

    def count_of(self, component: Component) -> int:
        """Return the number of a component's points, which may be 0."""
        own = self.strata.get(component)
        return 0 if own is None else len(own.evaluated.x)

    @cached_property
    def counts(self) -> Array:
        return np.array([self.count_of(component) for component in self.strata], int)

    @cached_property
    def evaluated(self) -> Evaluated:
        return Evaluated.joined([own.evaluated for own in self.strata.values()])

    @cached_property
    def owners(self) -> Array:
        """The index of each point's component."""
        return np.repeat(np.arange(len(self.counts)), self.counts)

    @cached_property
    def positions(self) -> Array:
        """How far through its stratum each point is, from 0 to 1."""
        return np.concatenate([(np.arange(n) + 0.5) / n for n in self.counts])

    @cached_property
    def log_densities(self) -> Array:
        """The log density of each component at each point, in shape (components, n).

        A point that its map dropped counts as a place of its own, where no other
        component has mass. So every component still integrates to 1.
        """
        x, components = self.evaluated.x, list(self.strata)
        table = np.full((len(components), len(x)), -np.inf)
        placed = np.flatnonzero(~np.isnan(x[:, 0]))
        for block in row_blocks(len(placed), BLOCK_POINTS):
            table[:, placed[block]] = log_densities(components, x[placed[block]])
        dropped = np.flatnonzero(np.isnan(x[:, 0]))
        table[self.owners[dropped], dropped] = 0.0
        return table

    @cached_property
    def log_sampler(self) -> Array:
        """The log density of the mixture, whose mass is the number of points."""
        return log_sum_exp(self.log_densities + np.log(self.counts)[:, None])

    @cached_property
    def log_weights(self) -> Array:
        """The log importance weights of the target, which sum to its mass."""
        return self.evaluated.log_target - self.log_sampler

    def spread_of(self, terms: Array) -> Array:
        """Return the standard errors of the sums of (n, k) terms, from their slices."""
        sums = group_sums(terms, (self.positions * SLICES).astype(int), None, SLICES)
        return np.asarray(np.sqrt(SLICES) * sums.std(axis=0, ddof=1))

    def only(self, components: Collection[Component]) -> "StratifiedSample":
        """Return the sample of these components alone."""
        kept = {one: own for one, own in self.strata.items() if one in components}
        return StratifiedSample(kept)

    def grown(
        self, counts: Mapping[Component, int], product: Product, seed: int
    ) -> "StratifiedSample":
        """Evaluate the `product` at new points, until the components have these counts.

        A new stratum's scramble depends on the `seed` and on its place in `counts`
        alone, so a run with another tolerance meets the same points.
        """
        strata, new = dict(self.strata), {}
        for place, (component, count) in enumerate(counts.items()):
            if count > (skip := self.count_of(component)):
                own_seed = np.random.default_rng([seed, place]).integers(2**63)
                empty = Stratum(int(own_seed), product.nothing)
                cube = strata.setdefault(component, empty).cube(count - skip, skip)
                blocks = row_blocks(len(cube), BLOCK_POINTS)
                new[component] = np.vstack([component.place(cube[b]) for b in blocks])
        if not new:
            return self
        found, start = product(np.vstack(list(new.values()))), 0
        for component, x in new.items():
            own, added = strata[component], found[start : start + len(x)]
            whole = Evaluated.joined([own.evaluated, added])
            strata[component], start = replace(own, evaluated=whole), start + len(x)
        return StratifiedSample(strata)

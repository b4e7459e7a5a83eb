"""The equation's right-hand side: weighted points that stand for a density."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._balance.points import Points, Standardiser
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import log_sum_exp, normalised

FREE_SETS = 16  # their spread gives an error to within 18%
# Of a set. The larger ones are for many evaluated points, which must not be the more
# exact. All sets together hold at most MOST_FREE_NUMBERS coordinates, or 160 MB.
FREE_SET_SIZES, MOST_FREE_NUMBERS = (2048, 2**17), 20_000_000
NEGLIGIBLE_WEIGHT = 1e-7  # of the mean weight; single precision would lose it in a sum
SUMMED_AT_ONCE = 1024  # points, so that their features stay in the processor's cache

Functions = Callable[[Points], Array]  # to (k, len(points)), in single precision


@dataclass(frozen=True, eq=False)
class ReplicatedSample:
    """Points in sets that are alike, so that the spread of the sets gives an error."""

    values: Values
    replicate: Array  # (n,) the set of each point
    count: int  # of the sets


@dataclass(frozen=True, eq=False)
class Summand:
    points: Points
    weights: Array  # (n,) of either sign
    sample: ReplicatedSample

    def by_set(self, functions: Functions) -> Array:
        """(sets, k + 1) weighted sums of the functions, and then of 1."""
        # Points of no weight may lie so far out that the functions overflow there.
        counts = np.abs(self.weights) > NEGLIGIBLE_WEIGHT / len(self.weights)
        sums = np.zeros((self.sample.count, len(functions(self.points[:1])) + 1))
        for index, own in enumerate(sums):
            members = np.flatnonzero(counts & (self.sample.replicate == index))
            own[-1] = self.weights[members].sum()
            for part in row_blocks(len(members), SUMMED_AT_ONCE):
                weights = self.weights[members[part]].astype(np.float32)
                own[:-1] += functions(self.points[members[part]]) @ weights
        return sums


@dataclass(frozen=True, eq=False)
class Reference:
    points: Points
    weights: Array  # (n,) positive with sum 1, which show where the density lies
    log_mass: float  # of the density
    summands: tuple[Summand, ...]  # for integrals; all their weights sum to 1

    def integrate(self, functions: Functions) -> tuple[Array, Array]:
        """(k,) means, and (sets, k) errors whose squares sum to their variances."""
        sums = [summand.by_set(functions) for summand in self.summands]
        total = np.vstack(sums).sum(axis=0)
        means = total[:-1] / total[-1]
        return means, _deviations([s[:, :-1] - np.outer(s[:, -1], means) for s in sums])

    @property
    def log_mass_deviations(self) -> Array:
        """(sets,) the same for `log_mass`."""
        return _deviations(
            [
                np.bincount(s.sample.replicate, s.weights, s.sample.count)
                for s in self.summands
            ]
        )


def _deviations(by_summand: list[Array]) -> Array:
    return np.concatenate(
        [(s - s.mean(axis=0)) * np.sqrt(len(s) / (len(s) - 1)) for s in by_summand]
    )


@np.errstate(all="ignore")
def sobol_replicates(
    density: FlowMixture, least: float, rng: np.random.Generator
) -> ReplicatedSample:
    """Independent Sobol sets of a density, which cost no evaluation of the target.

    They hold at `least` so many points in all, as far as memory allows.
    """
    wanted = min(least, MOST_FREE_NUMBERS / len(density.bounds) / 2) / FREE_SETS
    size = int(np.clip(2 ** np.ceil(np.log2(max(wanted, 1))), *FREE_SET_SIZES))
    batches = [Proposal.of(density).draw(size, rng) for _ in range(FREE_SETS)]
    x = np.vstack([batch.x for batch in batches])
    log_sampler = np.concatenate([batch.log_sampler for batch in batches])
    values = Values(x, density.log_density(x), log_sampler + np.log(FREE_SETS))
    sets = np.repeat(np.arange(FREE_SETS), [len(batch.x) for batch in batches])
    return ReplicatedSample(values, sets, FREE_SETS)


def reference_of(sample: ReplicatedSample, standardiser: Standardiser) -> Reference:
    """By plain importance weights."""
    values = sample.values
    points = standardiser(values.x, values.log_target)
    weights = normalised(values.log_weights)
    log_mass = float(log_sum_exp(values.log_weights))
    return Reference(points, weights, log_mass, (Summand(points, weights, sample),))


def with_control(
    target: Reference, control: Reference, log_control: Array
) -> Reference:
    """Sharpened by a control density, given at the target's points.

    The control's own reference gives its integrals, so the target's points need only
    measure the difference (Owen and Zhou,
    https://doi.org/10.1080/01621459.2000.10473909).
    """
    (paid,), (free,) = target.summands, control.summands
    log_held = log_control - control.log_mass - paid.sample.values.log_sampler
    held = np.exp(np.minimum(log_held, 0))
    slope = np.clip(paid.weights @ held / (held @ held + TINY), 0, 1)
    total = 1 + slope * (1 - held.sum())
    if not total > 0.5:
        return target
    # Both sides of the control see it as their target, so that their features cancel.
    level = target.log_mass - control.log_mass
    at_free = free.points.with_target(free.points.log_target + level)
    floor = paid.points.log_target.min()
    at_paid = paid.points.with_target(np.maximum(log_control + level, floor))
    both = ReplicatedSample(
        paid.sample.values, np.tile(paid.sample.replicate, 2), paid.sample.count
    )
    pairs = zip(vars(paid.points).values(), vars(at_paid).values(), strict=True)
    weights = np.r_[paid.weights, -slope * held] / total
    summands = (
        Summand(Points(*map(np.concatenate, pairs)), weights, both),
        Summand(at_free, slope * free.weights / total, free.sample),
    )
    log_mass = target.log_mass + np.log(total)
    return Reference(target.points, target.weights, float(log_mass), summands)

"""The Fredholm equation's right-hand side: weighted points that stand for a density."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fire_is._balance.feature_blocks import BLOCK_ROWS
from fire_is._balance.points import Points, Standardiser
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import log_sum_exp, normalised

SOBOL_REPLICATES = 16  # Their spread gives an error to within 18%.
# A replicate grows within these sizes, so that the reference stays more exact than the
# evaluated points. All replicates together take at most 160 MB.
REPLICATE_SIZES, MOST_COORDINATES = (512, 2**17), 20_000_000
# Single precision would lose this share of the mean weight in a sum.
NEGLIGIBLE_WEIGHT = 1e-7

# It gives k functions at some points, as (k, len(points)) in single precision.
Functions = Callable[[Points], Array]


@dataclass(frozen=True, eq=False)
class ReplicatedSample:
    """Points in replicates of the same design, whose spread gives a standard error.

    `replicate` says which of the `count` replicates each point belongs to.
    """

    values: Values
    replicate: Array
    count: int


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """A weighted sum over the points of a sample, which is one term of an integral."""

    points: Points
    weights: Array  # They may be negative.
    sample: ReplicatedSample

    def by_replicate(self, functions: Functions) -> Array:
        """Return each replicate's weighted sums of the k functions, and of the weights.

        The shape is (replicates, k + 1).
        """
        # Points of no weight may lie so far out that the functions overflow there.
        counts = np.abs(self.weights) > NEGLIGIBLE_WEIGHT / len(self.weights)
        sums = np.zeros((self.sample.count, len(functions(self.points[:1])) + 1))
        for index, own in enumerate(sums):
            members = np.flatnonzero(counts & (self.sample.replicate == index))
            own[-1] = self.weights[members].sum()
            for part in row_blocks(len(members), BLOCK_ROWS):
                weights = self.weights[members[part]].astype(np.float32)
                own[:-1] += functions(self.points[members[part]]) @ weights
        return sums


@dataclass(frozen=True, eq=False)
class Reference:
    """A way to integrate functions under a density, with standard errors.

    Attributes
    ----------
    points, weights
        An importance sample, which shows where the density lies. The weights are
        positive and sum to 1.
    log_mass
        The log of the density's integral.
    sums
        The terms of an integral. There is one for plain importance sampling, and two
        with a control variate. All their weights together sum to 1.
    """

    points: Points
    weights: Array
    log_mass: float
    sums: tuple[WeightedSum, ...]

    def integrate(self, functions: Functions) -> tuple[Array, Array]:
        """Return the (k,) means of the functions, and their (replicates, k) deviations.

        The squares of the deviations sum to the variances of the means.
        """
        sums = [one.by_replicate(functions) for one in self.sums]
        total = np.vstack(sums).sum(axis=0)
        means = total[:-1] / total[-1]
        return means, _deviations([s[:, :-1] - np.outer(s[:, -1], means) for s in sums])

    @property
    def log_mass_deviations(self) -> Array:
        """The (replicates,) errors whose squares sum to the variance of `log_mass`."""
        return _deviations(
            [
                np.bincount(s.sample.replicate, s.weights, s.sample.count)
                for s in self.sums
            ]
        )


def _deviations(by_part: list[Array]) -> Array:
    """Centre each term's sums over its replicates, with Bessel's correction."""
    return np.concatenate(
        [(s - s.mean(axis=0)) * np.sqrt(len(s) / (len(s) - 1)) for s in by_part]
    )


@np.errstate(all="ignore")
def sobol_replicates(
    density: FlowMixture,
    least: float,
    rng: np.random.Generator,
    log_target: Callable[[Array], Array] | None = None,
    proposal: Proposal | None = None,
) -> ReplicatedSample:
    """Draw independently scrambled Sobol replicates of a fitted density.

    They cost no evaluation of the target. They hold at `least` so many points in all,
    as far as memory allows. They are weighted for `log_target`, or else for the density
    itself. With a `proposal`, they are drawn from that in place of the density.
    """
    wanted = min(least, MOST_COORDINATES / len(density.bounds) / 2) / SOBOL_REPLICATES
    size = int(np.clip(2 ** np.ceil(np.log2(max(wanted, 1))), *REPLICATE_SIZES))
    proposal = proposal or Proposal.of(density)
    points, replicate = proposal.draw_replicates(size, SOBOL_REPLICATES, rng)
    logs = log_target(points.x) if log_target else density.log_density(points)
    values = points.with_logs(logs, points.log_sampler)
    return ReplicatedSample(values, replicate, SOBOL_REPLICATES)


def reference_of(sample: ReplicatedSample, standardiser: Standardiser) -> Reference:
    """Return the reference that plain importance weights make of a sample."""
    values = sample.values
    points = standardiser(values, values.log_target)
    weights = normalised(values.log_weights)
    log_mass = float(log_sum_exp(values.log_weights))
    return Reference(points, weights, log_mass, (WeightedSum(points, weights, sample),))


def with_control(
    target: Reference, control: Reference, log_control: Array
) -> Reference:
    """Sharpen the `target` reference, with a fitted density as a control variate.

    `control` is that density's own reference, and `log_control` its log at the target's
    points. Those points then need only measure the difference between the two densities
    (Owen and Zhou, https://doi.org/10.1080/01621459.2000.10473909).
    """
    (evaluated,), (sobol,) = target.sums, control.sums
    log_weights = log_control - control.log_mass - evaluated.sample.values.log_sampler
    control_weights = np.exp(np.minimum(log_weights, 0))
    slope = np.clip(
        evaluated.weights
        @ control_weights
        / (control_weights @ control_weights + TINY),
        0,
        1,
    )
    total = 1 + slope * (1 - control_weights.sum())
    if not total > 0.5:
        return target
    # Both sides of the control see it as their target, so that their features cancel.
    level = target.log_mass - control.log_mass
    at_sobol = sobol.points.with_target(sobol.points.log_target + level)
    floor = evaluated.points.log_target.min()
    at_evaluated = evaluated.points.with_target(np.maximum(log_control + level, floor))
    both = ReplicatedSample(
        evaluated.sample.values,
        np.tile(evaluated.sample.replicate, 2),
        evaluated.sample.count,
    )
    pairs = zip(
        vars(evaluated.points).values(), vars(at_evaluated).values(), strict=True
    )
    weights = np.r_[evaluated.weights, -slope * control_weights] / total
    sums = (
        WeightedSum(Points(*map(np.concatenate, pairs)), weights, both),
        WeightedSum(at_sobol, slope * sobol.weights / total, sobol.sample),
    )
    log_mass = target.log_mass + np.log(total)
    return Reference(target.points, target.weights, float(log_mass), sums)

"""Every point at which the target was evaluated, as one sample from the mixture of all the proposals."""

import warnings
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.stats import qmc

from fire_is._correct.proposal import Proposal
from fire_is._engine.probes import LogTarget
from fire_is._numerics.arrays import Array
from fire_is._numerics.flow.flow import LOWEST_LOG_DENSITY, Flow
from fire_is._numerics.threads import one_blas_thread

STAND_IN_DEPTH = 1e3  # nats below the highest value, at which a repeated one is taken for log 0
DOUBT = 0.04  # points evaluated outside the support for each one inside, in case it is wrong
MOST_DRAWN = 100  # for each point that is evaluated
TRIAL_POINTS = 2048  # enough to measure a yield of 1%
REPLICATES = 64  # slices of the sample that are alike, and whose spread gives the errors


class Sobol:
    """One scrambled sequence, taken in pieces, so that the rounds fill in one another's gaps."""

    def __init__(self, dimension: int, rng: np.random.Generator) -> None:
        self._engine = qmc.Sobol(dimension + 1, rng=rng)

    def take(self, size: int) -> Array:
        # SciPy warns of pieces that are not a power of two; these are only a little less even.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return self._engine.random(size) + 2.0**-31


class Sample:
    """Each point is weighted as if it came from all the proposals together, so none is wasted, and the weights stay
    bounded (Owen and Zhou, https://doi.org/10.1080/01621459.2000.10473909).
    """

    def __init__(self, log_target: LogTarget, bounds: Array, rng: np.random.Generator) -> None:
        self._function, self.bounds, self._rng = log_target, bounds, rng
        self._sobol = Sobol(len(bounds), rng)
        self._proposals: list[Proposal] = []
        self.x = np.zeros((0, len(bounds)))
        self.log_target = np.zeros(0)
        self.log_sampler = np.zeros(0)  # it integrates to the number of points
        self.replicate = np.zeros(0, np.intp)
        self.order = np.zeros(0, np.intp)  # each point's place among all the evaluations
        self.evaluations = 0
        self._log_flows: WeakKeyDictionary[Flow, Array] = WeakKeyDictionary()

    def __len__(self) -> int:
        return len(self.x)

    @property
    def log_weights(self) -> Array:
        """Their exponentials sum to the evidence."""
        return self.log_target - self.log_sampler

    @property
    def first_spread(self) -> Array:
        """(d,) the range of the first few points, which follow the draws."""
        return np.ptp(self.x[: len(self.bounds) + 2], axis=0)

    @property
    def is_zero(self) -> Array:
        """Where the target is zero, or has a huge finite number that stands for log 0."""
        is_zero = np.isinf(self.log_target)
        lowest = self.log_target[~is_zero].min(initial=np.inf)
        is_lowest = self.log_target == lowest
        stands_in = is_lowest.sum() > 1 and lowest < self.log_target.max() - STAND_IN_DEPTH
        return is_zero | (is_lowest & stands_in)

    def log_flow(self, flow: Flow) -> Array:
        """`flow.log_density(self.x)`, which each round needs several times."""
        known = self._log_flows.get(flow, np.zeros(0))
        if len(known) < len(self):
            known = self._log_flows[flow] = np.r_[known, flow.log_density(self.x[len(known) :])]
        return known

    def evaluate(self, x: Array) -> Array:
        """The target at (n, d) points, counted, but not added to the sample."""
        self.evaluations += len(x)
        with one_blas_thread(False):
            return self._function(x)

    def extend(self, proposal: Proposal, size: int) -> None:
        """By up to `size` points. Those that fall outside the bounds or the support cost nothing."""
        count = size
        if proposal.support is not None:
            inside = yield_of(proposal, self.bounds, self._rng)
            proposal = replace(proposal, least_chance=DOUBT * inside)
            count = int(size / max(inside * (1 + DOUBT), 1 / MOST_DRAWN))
        while True:
            counted = proposal.with_counts(count, self._rng)
            x = counted.sample(self._sobol.take(count))
            inside = is_inside(x, self.bounds) & (self._rng.random(count) < counted.chances(x))
            if inside.sum() <= size:
                break
            count = int(0.97 * count * size / inside.sum())
        if inside.any():
            # Rounding can put a point just outside the flow that made it.
            inside[inside] = counted.log_density(x[inside]) > LOWEST_LOG_DENSITY / 2
        if not inside.any():
            return
        proposal, x = counted, x[inside]
        self.order = np.r_[self.order, self.evaluations + np.arange(len(x))]
        log_target = self.evaluate(x)
        earlier = np.full(len(x), -np.inf)
        for other in self._proposals:
            earlier = np.logaddexp(earlier, other.log_density(x))
        self._proposals.append(proposal)
        self.x = np.vstack([self.x, x])
        self.log_target = np.r_[self.log_target, log_target]
        self.log_sampler = np.logaddexp(np.r_[self.log_sampler, earlier], proposal.log_density(self.x))
        places = proposal.places_in_blocks(self._rng)[inside]
        self.replicate = np.r_[self.replicate, (places * REPLICATES).astype(np.intp)]


def yield_of(proposal: Proposal, bounds: Array, rng: np.random.Generator) -> float:
    """The share of its points that lie inside its support."""
    trial = replace(proposal, least_chance=1e-300).with_counts(TRIAL_POINTS, rng)
    x = trial.sample(Sobol(len(bounds), rng).take(TRIAL_POINTS))
    return float((trial.chances(x) * is_inside(x, bounds)).mean()) + 1e-9


def is_inside(x: Array, bounds: Array) -> Array:
    return ((x > bounds[:, 0]) & (x < bounds[:, 1]) & (np.abs(x) < 1e100)).all(axis=1)

"""The evidence, by bridge sampling between the target and a unit normal.

The normal is that of the transport map's base space. Where the two overlap, this is
Meng and Wong's estimator (https://www.jstor.org/stable/24306045). Where they do not,
points are annealed from each end to the other, and the log weights of annealed
importance sampling take the place of the log ratios (Crooks,
https://arxiv.org/abs/cond-mat/9908420).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit

from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, move
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._adapt.hamiltonian.tuning import Tuning
from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.weights import ONE_SD_LEVELS, log_sum_exp, weighted_quantiles

# Nats of spread in the log ratio. For normal ones, annealing is then the cheaper.
WIDEST_SPAN = 5.0
ANNEALING_LENGTH = 1.0  # of a move between two temperatures, in standard deviations
FEWEST_ANNEALED = 4  # batches that the evaluations must allow, for an error
POINTS_PER_DRAW = 3  # of a chain, that are worth one; it only sets the bridge's middle
BRIDGED_AT_ONCE = 256  # points, which bounds the memory
WIDEST_WORK = 1e6  # nats; brackets the root whatever the works are


@dataclass(frozen=True, eq=False)
class Bridge:
    """The log weights of the paths so far, which Crooks calls their works.

    A work is the log ratio of the target to the normal, averaged along an annealed
    path. With no temperatures between the ends, a path is a single point.
    """

    last_evaluation: int  # that it may spend
    temperatures: int  # between the two ends
    leapfrogs: int  # at each
    forward: Array  # the works of paths from the normal
    backward: Array  # those from the target
    weights: Array  # of the latter
    chain: Array  # that each of those started on
    # The unconstrained starts of the paths that met a NaN.
    undefined: tuple[Array, ...] = ()

    @classmethod
    def planned(
        cls, history: RecycledDraws, chains: int, tuning: Tuning, spent: int, last: int
    ) -> "Bridge":
        """Choose the number of temperatures, from the log ratio's spread in `history`.

        The bridge may use the evaluations from `spent` up to `last`. The draws must be
        independent of the transport map, or they would seem closer to the normal than
        they are.
        """
        blocks = row_blocks(len(history.points), BRIDGED_AT_ONCE)
        works = np.concatenate(
            [log_ratio(history.points[b], tuning.transport) for b in blocks]
        )
        low, _, high = weighted_quantiles(works, history.weights, ONE_SD_LEVELS)
        spread, leapfrogs = (
            (high - low) / 2,
            int(np.ceil(ANNEALING_LENGTH / tuning.step_size)),
        )
        most = (last - spent) // (FEWEST_ANNEALED * chains * (leapfrogs + 1))
        nothing = np.zeros(0)
        if spread < WIDEST_SPAN or most < 2:
            return cls(last, 0, 0, nothing, works, history.weights, history.chain)
        temperatures = int(min(spread**2, most))
        return cls(
            last, temperatures, leapfrogs, nothing, nothing, nothing, np.zeros(0, int)
        )

    @property
    def evaluations_per_path(self) -> int:
        return self.temperatures * self.leapfrogs + 1

    def extended(
        self,
        starts: EvaluatedPoints,
        evaluate: Callable[[Array], EvaluatedPoints],
        tuning: Tuning,
        rng: np.random.Generator,
    ) -> "Bridge":
        """Add a path for each chain. If they anneal, half go back from the `starts`."""
        count, transport = len(starts), tuning.transport
        is_back = (rng.permutation(count) % 2 == 1) & (self.temperatures > 0)
        y = transport.forward(rng.standard_normal(starts.y.shape)).points
        points = starts.where(is_back, evaluate(np.where(is_back[:, None], np.nan, y)))
        works, origins = log_ratio(points, transport), points.y
        met_nan = np.isnan(points.log_target)
        for beta in np.linspace(0, 1, self.temperatures + 2)[1:-1]:
            betas, saved_steps = (
                np.where(is_back, 1 - beta, beta),
                np.array([self.leapfrogs]),
            )
            sizes = np.full(count, tuning.step_size)
            made = move(points, evaluate, transport, sizes, saved_steps, rng, betas)
            points, met_nan = made.ends, met_nan | made.met_nan
            works += log_ratio(points, transport)
        works /= self.temperatures + 1
        return replace(
            self,
            forward=np.r_[self.forward, works[~is_back]],
            backward=np.r_[self.backward, works[is_back]],
            weights=np.r_[self.weights, np.ones(is_back.sum())],
            chain=np.r_[self.chain, np.flatnonzero(is_back)],
            undefined=(*self.undefined, *origins[met_nan]),
        )

    def log_evidence(self) -> tuple[float, float, float]:
        """Solve the bridge equation for the log evidence.

        Return it, its standard error, and the effective number of paths from the end
        that has fewer.
        """
        if not np.isfinite(self.forward).any():
            return float(np.median(self.backward)), WIDEST_WORK, 0.0
        weights = self.weights / self.weights.sum()
        independent = (
            1 / (weights @ weights) / (1 if self.temperatures else POINTS_PER_DRAW)
        )
        log_odds = np.log(independent / len(self.forward))

        def overlaps(level: float) -> tuple[Array, Array]:
            """Return the probability that each path is taken for the other end's."""
            return expit(self.forward - level + log_odds), expit(
                level - self.backward - log_odds
            )

        def imbalance(level: float) -> float:
            forward, backward = overlaps(level)
            return float(forward.sum() - independent * weights @ backward)

        middle = np.median(self.backward)
        level = brentq(imbalance, middle - WIDEST_WORK, middle + WIDEST_WORK)
        forward, backward = overlaps(level)
        # The scatter of the paths cannot show an error that comes from their not
        # overlapping. Each end's own estimate then bounds the evidence from one side.
        shared = forward @ (1 - forward) + independent * weights @ (
            backward * (1 - backward)
        )
        lower = log_sum_exp(self.forward) - np.log(len(forward))
        upper = -log_sum_exp(np.log(weights) - self.backward)
        gap = abs(upper - lower) / 2 * np.exp(-shared)
        forward = forward / (forward.sum() + TINY)
        backward = weights * backward / (weights @ backward + TINY)
        by_chain = np.bincount(self.chain, backward - weights)
        variance = np.sum((forward - 1 / len(forward)) ** 2) + by_chain @ by_chain
        paths = min(own.sum() / (own @ own + TINY) for own in (forward, backward))
        # A path that met a NaN has no weight, but might have had the usual one.
        lost = len(self.undefined) / len(forward)
        return level, float(np.sqrt(variance + gap**2 + lost**2)), float(paths)


def log_ratio(points: EvaluatedPoints, transport: Transport) -> Array:
    """Return the log ratio of the target to the unit normal, in the base space."""
    z, log_jacobian, _ = transport.inverse(points.y)
    log_target = points.log_target + log_jacobian
    ratios = log_target + (np.sum(z**2, axis=1) + z.shape[1] * np.log(2 * np.pi)) / 2
    return np.where(np.isfinite(ratios), ratios, -np.inf)

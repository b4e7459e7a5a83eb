"""How many evaluations to spend, in all and in the next round."""

from dataclasses import dataclass

import numpy as np

from fire_is._density.flow_mixture import GOOD_FIT, FlowMixture

WANTED_ERROR = 0.0065  # standard deviations, in a mean or the end of an interval
# Without a budget, the most evaluations: about ten times what an easy target takes. For
# 200 parameters the upper limit is 160 MB of points.
DEFAULT_LIMITS, DEFAULT_LIMIT_PER_PARAMETER = (60_000, 100_000), 2000
# Nats of misfit. The first adds 0.25% to the variance of importance weights. A small
# budget may end in a surrogate, which has no sampling error to hide a misfit behind.
TOLERANCE, FINE_TOLERANCE, SMALL_BUDGET = 0.05, 0.01, 2000
LEAST_CHAIN_BUDGET = 4000  # about twenty Hamiltonian moves, half of them to warm up
FEWEST_ROUNDS = 12  # that a small budget is cut into: a flow moves only between rounds
MOST_ROUNDS = 100  # only a run that is stuck needs as many, since rounds grow
LEFTOVER_SHARE = 0.02  # of the budget; so few points would not change the answer
LAST_ROUND_STRETCH = 1.3  # a round grows by this much sooner than leave a small one
SETTLED_ERROR = 0.25  # standard deviations; with more, a fit may suit only a few points

# The size of a round, as a share of the points so far.
GROWTH_WHILE_MOVING = 0.25  # few points should fall where the target is not
GROWTH_WHEN_SETTLED = 0.8
GROWTH_WHEN_EXACT = 2.0  # no refit would improve the proposal
LEAST_GROWTH = 0.1  # less would not be worth a refit
SHARE_OF_SEARCH = 0.2  # of the evaluations that are not in the pool
OVERSHOOT = 1.05  # of the size that the wanted error needs, so that one round does it


def least_budget(dimension: int) -> int:
    """Enough for a few rounds that each fit every parameter's location and scale."""
    return 20 + 10 * dimension


@dataclass(frozen=True)
class Budget:
    given: int | None  # the most evaluations; None to stop when accurate
    dimension: int
    is_for_probes: bool = False  # whether the density only places points
    lost: int = (
        0  # evaluations by chains that failed, which the default limit leaves out
    )

    @property
    def limit(self) -> int:
        default = np.clip(DEFAULT_LIMIT_PER_PARAMETER * self.dimension, *DEFAULT_LIMITS)
        return int(default) + self.lost if self.given is None else self.given

    @property
    def allows_chains(self) -> bool:
        return self.limit >= LEAST_CHAIN_BUDGET

    @property
    def tolerance(self) -> float:
        """The nats of misfit that would not show in the answer."""
        if self.is_for_probes:
            return GOOD_FIT
        return FINE_TOLERANCE if self.limit <= SMALL_BUDGET else TOLERANCE

    def is_spent(self, spent: int) -> bool:
        """Points that fall outside the support can leave a few evaluations over."""
        return self.limit - spent < max(LEFTOVER_SHARE * self.limit, 2)

    def next_size(
        self, density: FlowMixture, points: int, error: float, spent: int
    ) -> int:
        """Small while the flows move, and then ever larger.

        The density was fitted to so many `points`, and gave an answer with this `error`
        in standard deviations. That is NaN if there is no answer yet.
        """
        d = self.dimension
        left = self.limit - spent
        # Beside what a search has spent, a tiny round would save little.
        size = max(
            points * self._growth(density, error), (spent - points) * SHARE_OF_SEARCH
        )
        # The rest may be needed for a mode that this round finds.
        size = min(size, self.limit / 2)
        size = max(size, self.smallest_round(len(density.modes)), d + 2)
        return left if left < LAST_ROUND_STRETCH * size else int(size)

    def smallest_round(self, modes: int) -> float:
        """Enough for each mode's location and scales, or for part of its matrix."""
        d = self.dimension
        return min(max(4 * d + 20, d * d / 5) * modes, self.limit / FEWEST_ROUNDS)

    def _growth(self, density: FlowMixture, error: float) -> float:
        if density.has_candidate_mode:
            return 0.0
        # On a small budget, the time of more refits is well spent.
        is_rough = self.limit <= SMALL_BUDGET and density.misfit > GOOD_FIT
        if is_rough or not error < SETTLED_ERROR:
            return GROWTH_WHILE_MOVING
        is_exact = density.misfit < TOLERANCE
        growth = GROWTH_WHEN_EXACT if is_exact else GROWTH_WHEN_SETTLED
        if self.given is None:
            needed = OVERSHOOT * (error / WANTED_ERROR) ** 2 - 1
            return min(growth, max(needed, LEAST_GROWTH))
        return growth

"""How many evaluations a run may spend, whichever sampler spends them."""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._density.flow_mixture import FINE_TOLERANCE, GOOD_FIT

# Without a budget, flows stop after so many evaluations for each parameter, kept within
# this range. That is about ten times what an easy target takes.
FLOW_LIMIT_PER_PARAMETER, FLOW_LIMITS = 2000, (60_000, 100_000)
# Chains stop after about the evaluations of a new run of NUTS, or sooner if the points
# would hold more than so many coordinates.
CHAIN_LIMIT, MOST_CHAIN_COORDINATES = 200_000, 300_000_000
# Flows stop at this forecast error of a typical summary, in standard deviations.
USUAL_ERROR = 0.007
# A finer precision raises the default limit as it raises the cost, up to this factor.
MOST_LIMIT_GROWTH = 10
TOLERANCE = 0.05  # This misfit adds 0.25% to the variance of importance weights.
SMALL_BUDGET = 2000  # A run on so few evaluations may end in a surrogate.
LEAST_CHAIN_BUDGET = 4000  # about twenty Hamiltonian moves, half of them to warm up
LEFTOVER_SHARE = 0.02  # of the budget; so few points would not change the answer


def least_budget(dimension: int) -> int:
    """Return enough for a few rounds that each fit every location and scale."""
    return 20 + 10 * dimension


@dataclass(frozen=True)
class Budget:
    """The limit on `Target.spent`.

    Attributes
    ----------
    given
        The user's limit, or None for a default one. Without a `precision`, a given
        limit is spent. Any other run stops once it is accurate.
    dimension
        The number of parameters.
    is_for_probes
        Whether the fitted density only places points, and so may be rough.
    lost
        The evaluations of a sampler that failed, which the default limit leaves out.
    is_for_chains
        Whether the default limit is that of Hamiltonian chains.
    precision
        The error that the user asked for, in standard deviations, or None.
    aim
        The sampler's own forecast error at which it is next done. It is set once an
        answer has been measured and found short of the `precision`.
    """

    given: int | None
    dimension: int
    is_for_probes: bool = False
    lost: int = 0
    is_for_chains: bool = False
    precision: float | None = None
    aim: float | None = None

    def asking(self, given: int | None, precision: float | None) -> "Budget":
        """Return the budget for a call that goes on with these arguments."""
        aim = self.aim if precision == self.precision else None
        return replace(self, given=given, precision=precision, aim=aim)

    @property
    def is_to_be_spent(self) -> bool:
        """Whether the run goes on to its limit, however accurate it is by then."""
        return self.given is not None and self.precision is None

    @property
    def limit(self) -> int:
        if self.given is not None:
            return self.given
        finer = USUAL_ERROR / (self.precision or USUAL_ERROR)
        growth = np.clip(finer, 1, np.sqrt(MOST_LIMIT_GROWTH)) ** 2
        if self.is_for_chains:
            most = MOST_CHAIN_COORDINATES // self.dimension
            return min(round(growth * CHAIN_LIMIT), most)
        default = np.clip(FLOW_LIMIT_PER_PARAMETER * self.dimension, *FLOW_LIMITS)
        return round(growth * default) + self.lost

    @property
    def allows_chains(self) -> bool:
        return self.limit >= LEAST_CHAIN_BUDGET

    @property
    def tolerance(self) -> float:
        """The misfit of a density, in nats, that would not show in the answer."""
        if self.is_for_probes:
            return GOOD_FIT
        return FINE_TOLERANCE if self.limit <= SMALL_BUDGET else TOLERANCE

    def is_spent(self, spent: int) -> bool:
        """Return whether too few evaluations are left to be worth another round."""
        return self.limit - spent < max(LEFTOVER_SHARE * self.limit, 2)

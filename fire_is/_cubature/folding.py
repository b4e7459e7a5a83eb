"""Finding where an integrand matters, by running the sampler on |h| q.

That is the density with the least variance for the integral of h q.
"""

from dataclasses import dataclass, replace

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.exploration import with_patches_added
from fire_is._adapt.flows.state import FlowState
from fire_is._cubature.allocation import Shares
from fire_is._cubature.components import components_of
from fire_is._cubature.measurement import Measurement
from fire_is._cubature.product import Evaluated, Product
from fire_is._cubature.strata import StratifiedSample
from fire_is._density.proposal import FAR_SHARE, Proposal
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import log_sum_exp, subsample
from fire_is._sampler.driver import finish
from fire_is._sampler.flow_sampler import FLOWS
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.returns import Returns

# The sampler stops at this error, in standard deviations. Its fit only places points.
FOLDED_PRECISION = 0.01
KNOWN_POINTS = 1024  # The sampler is told of about so many of the points so far.


@dataclass(frozen=True, eq=False)
class Focus:
    """Components on the places that matter, and whether any may be missing."""

    shares: Shares
    is_incomplete: bool = False


def shares_of_flows(state: FlowState) -> Shares:
    """Return the defensive mixture around the density that the sampler has fitted."""
    proposal = Proposal.around(state.density, FAR_SHARE)
    return components_of(with_patches_added(proposal, state))


def log_magnitude(product: Product, evaluated: Evaluated, log_units: Array) -> Array:
    """Return log |h| q, where |h| is the norm of the k integrands in their units."""
    logs = np.log(np.abs(product.integrand(evaluated))) - log_units
    return evaluated.log_target + log_sum_exp(2 * logs.T) / 2


class FoldedTarget(Target):
    """The magnitude of a product, as a target for the sampler."""

    def __init__(self, product: Product, log_units: Array) -> None:
        self.name, self.spent, self._with_gradient = product.function.name, 0, None
        self._product, self._log_units = product, log_units

    def __call__(self, points: Array) -> Returns:
        return self._folded(self._product(np.array(points, np.float64)))

    def far_afield(self, points: Array, home: Array, has_gradient: bool) -> Returns:
        return self._folded(self._product(points, home))

    def _folded(self, evaluated: Evaluated) -> Returns:
        self.spent += len(evaluated.x)
        return Returns(log_magnitude(self._product, evaluated, self._log_units))


def focus_on_integrand(
    product: Product,
    start: Start,
    sample: StratifiedSample,
    found: Measurement,
    allowance: int,
    seed: int,
) -> Focus:
    """Run the sampler on |h| q for at most `allowance` evaluations.

    It begins at `start`, and knows the values in the `sample`, which gave `found`.
    """
    target = FoldedTarget(product, found.log_unit)
    budget = Budget(allowance, start.dimension, precision=FOLDED_PRECISION)
    start = replace(start, known=_known_values(product, sample, found, seed))
    state = FLOWS.init(start, target, budget, seed)
    state = finish(Run(FLOWS, state), start, target).state
    if state.pool.values.is_zero.all():
        return Focus({})
    return Focus(shares_of_flows(state), state.lacks_modes)


def _known_values(
    product: Product, sample: StratifiedSample, found: Measurement, seed: int
) -> Values | None:
    """Return a subsample of the points that keeps the heavy ones, unless all are 0."""
    if not found.sizes.any():
        return None
    evaluated = sample.evaluated
    priority = (found.sizes + 1 / len(sample)) * ~np.isnan(evaluated.x[:, 0])
    rows, inclusion = subsample(priority, KNOWN_POINTS, np.random.default_rng(seed))
    placed = priority[rows] > 0
    rows, inclusion = rows[placed], inclusion[placed]
    log_target = log_magnitude(product, evaluated[rows], found.log_unit)
    log_sampler = sample.log_sampler[rows] + np.log(inclusion)
    return Values(evaluated.x[rows], log_target, log_sampler)

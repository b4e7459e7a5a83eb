"""Finding where an integrand matters, by running the sampler on |h| q.

That is the density with the least variance for the integral of h q.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.exploration import with_patches_added
from fire_is._adapt.flows.peak_modes import MOST_NEW_MODES
from fire_is._adapt.flows.state import FlowState
from fire_is._cubature.allocation import Shares
from fire_is._cubature.axis_grid import AxisGrid, fit_axis_grid
from fire_is._cubature.components import EvenDensity, components_of
from fire_is._cubature.integrand_peaks import narrow_peaks
from fire_is._cubature.measurement import Measurement
from fire_is._cubature.product import Evaluated, Product
from fire_is._cubature.strata import StratifiedSample
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import CYCLES_FOR_DRAWS, gaussian_fit
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.losses import LikelihoodLoss
from fire_is._density.flow_mixture import GOOD_FIT, FlowMixture, Mode
from fire_is._density.proposal import FAR_SHARE, Proposal
from fire_is._density.restart import weighted_points
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.sobol import sobol_cube
from fire_is._numerics.weights import kish_size, log_sum_exp, subsample
from fire_is._sampler.driver import finish
from fire_is._sampler.flow_sampler import FLOWS
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.returns import Returns

# The sampler stops at this error, in standard deviations. Its fit only places points.
FOLDED_PRECISION = 0.01
SEARCH_SHARE = 0.6  # The search for peaks may spend this share of the allowance.
# An axis grid is tried if it first misses by fewer nats than this, and is used if it
# then misses by fewer than this. A residual of so many times that is a peak or a pole.
PROMISING_GRID, CLOSE_GRID, OUTLYING = 0.3, 0.08, 6.0
GRID_POINTS_PER_AXIS, MOST_GRID_POINTS = 100, 4096  # More would hardly improve a grid.
KNOWN_POINTS = 1024  # The sampler is told of about so many of the points so far.


@dataclass(frozen=True, eq=False)
class Focus:
    """Rival mixtures on the places that matter, and whether a place may be missing."""

    mixtures: tuple[Shares, ...]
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
    """A target for the sampler, whose log density is a `fold` of the product."""

    def __init__(self, product: Product, fold: Callable[[Evaluated], Array]) -> None:
        self.name, self.spent, self._with_gradient = product.function.name, 0, None
        self._product, self._fold = product, fold

    def sampled(self, start: Start, allowance: int, seed: int) -> FlowState:
        """Run the flows on it, until it has had at most `allowance` evaluations."""
        budget = Budget(allowance, start.dimension, precision=FOLDED_PRECISION)
        run = Run(FLOWS, FLOWS.init(start, self, budget, seed))
        state: FlowState = finish(run, start, self).state
        return state

    def __call__(self, points: Array) -> Returns:
        return self._folded(self._product(np.array(points, np.float64)))

    def far_afield(self, points: Array, home: Array, has_gradient: bool) -> Returns:
        return self._folded(self._product(points, home))

    def _folded(self, evaluated: Evaluated) -> Returns:
        self.spent += len(evaluated.x)
        return Returns(self._fold(evaluated))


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
    fold = partial(log_magnitude, product, log_units=found.log_unit)
    target, rng = FoldedTarget(product, fold), np.random.default_rng(seed)
    known, is_cut_short = _known_values(product, sample, found, rng), False
    peaks: list[Mode] = []
    if product.target is None and (grid := _grid(target, sample, fold, allowance, rng)):
        return Focus(({grid: 1.0},))
    if known is not None:
        most = int(SEARCH_SHARE * (allowance - target.spent))
        peaks, is_cut_short = narrow_peaks(target, start, known, most, rng)
    if len(peaks) > MOST_NEW_MODES:  # So many flows would take too long to fit.
        gaussians = components_of(Proposal.around(FlowMixture(tuple(peaks)), 0.0))
        return Focus((gaussians,), is_cut_short)
    if len(peaks) > 1:
        density = FlowMixture.of([peak.fit for peak in peaks])
        start = replace(start, tunings={FLOWS.name: density}, new_columns=())
    else:
        start = replace(start, known=known)
    state = target.sampled(start, allowance, seed)
    if state.pool.values.is_zero.all():
        return Focus(())
    mixtures = [shares_of_flows(state)]
    is_rough = state.density.misfit > GOOD_FIT or state.density.has_learned_support
    if is_rough and len(peaks) < 2 and (envelope := _envelope(state, rng)):
        mixtures.append(envelope)
    return Focus(tuple(mixtures), is_cut_short or state.lacks_modes)


def _grid(
    target: FoldedTarget,
    sample: StratifiedSample,
    fold: Callable[[Evaluated], Array],
    allowance: int,
    rng: np.random.Generator,
) -> AxisGrid | None:
    """Return a product of one curve for each axis, if the integrand is close to one.

    A first fit is to the even points of a box, and costs no evaluation. If that is
    promising, a second has points of the first too.
    """
    even = next(iter(sample.strata))
    if not (isinstance(even, EvenDensity) and np.isfinite(even.bounds).all()):
        return None
    first = sample.strata[even].evaluated[:MOST_GRID_POINTS]
    x, values = first.x, fold(first)
    fit = fit_axis_grid(x, values, even.bounds)
    if fit is None or not _is_within(fit[1], PROMISING_GRID):
        return None
    d = x.shape[1]
    more = fit[0].place(
        sobol_cube(d, min(GRID_POINTS_PER_AXIS * d, allowance // 3), rng)
    )
    x, values = np.vstack([x, more]), np.r_[values, target(more).values]
    fit = fit_axis_grid(x, values, even.bounds)
    return fit[0] if fit is not None and _is_within(fit[1], CLOSE_GRID) else None


def _is_within(residuals: Array, misfit: float) -> bool:
    """Return whether residuals are typically under `misfit`, and none far above it."""
    return bool(
        residuals.std() < misfit and np.abs(residuals).max() < OUTLYING * misfit
    )


def _envelope(state: FlowState, rng: np.random.Generator) -> Shares | None:
    """Return one smooth flow over all the mass, or None if too few points show it.

    It is fitted to the weighted points, and not to their values. So it passes over the
    zeros of an oscillating integrand, and ends about where a wall does. Sobol points
    stay far more even through one such map than through many.
    """
    x, mass = weighted_points(state.pool.values, rng)
    if (size := kish_size(mass)) < 4 * fewest_for_gaussian(x.shape[1]):
        return None
    gaussian = gaussian_fit(x, mass, state.bounds, state.density.angles)
    fit = fit_flow(gaussian, LikelihoodLoss(x, size * mass), CYCLES_FOR_DRAWS)
    return components_of(Proposal.around(FlowMixture.of([fit]), 0.0))


def _known_values(
    product: Product,
    sample: StratifiedSample,
    found: Measurement,
    rng: np.random.Generator,
) -> Values | None:
    """Return a subsample of the points that keeps the heavy ones, unless all are 0."""
    if not found.sizes.any():
        return None
    evaluated = sample.evaluated
    priority = (found.sizes + 1 / len(sample)) * ~np.isnan(evaluated.x[:, 0])
    rows, inclusion = subsample(priority, KNOWN_POINTS, rng)
    placed = priority[rows] > 0
    rows, inclusion = rows[placed], inclusion[placed]
    log_target = log_magnitude(product, evaluated[rows], found.log_unit)
    log_sampler = sample.log_sampler[rows] + np.log(inclusion)
    return Values(evaluated.x[rows], log_target, log_sampler)

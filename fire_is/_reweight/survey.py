"""What `reweight` learns of the target, from its values at the draws and from probes.

A density g is fitted to the draws, and moved to a density r that fits the target q.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows.pool import REPLICATES
from fire_is._adapt.flows.state import FlowState
from fire_is._balance.points import Points, Standardiser, truncated_weights
from fire_is._balance.reference import (
    Reference,
    ReplicatedSample,
    reference_of,
    sobol_replicates,
    with_control,
)
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import fit_to_draws, off_the_bounds
from fire_is._density.flow_mixture import USABLE_FIT, FlowMixture, Mode
from fire_is._density.proposal import FAR_SHARE, MOST_DRAWN, Proposal, ProposalComponent
from fire_is._density.refit import PROTECTED_REFITS
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import subsample
from fire_is._reweight.ceiling import Ceiling, fit_ceiling
from fire_is._reweight.negligible import is_negligible, is_weightless
from fire_is._sampler.driver import finish
from fire_is._sampler.flow_sampler import FLOWS
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.log_values import with_true_zeros
from fire_is._trust.error_terms import FitResiduals

FEWEST_PROBES = 16  # fewer give no error
TELLING_PROBES = 1000  # with so many, a close fit to the values adds little
EXACT_FIT = 0.01  # nats of misfit; flows that only interpolate a ring leave more
MOST_REDRAWN = 8  # times the usual points of r, when its ceiling cuts most of them off
CAUCHY_SHARE = 0.01  # of g; it changes log g in the bulk by about as many nats
MOST_FITS = 3  # of g, each without the rows that the last showed to be negligible
DISTORTING_MASS = 0.01  # of such rows; a fit to draws leaves out fewer strays by itself
# r is fitted to the larger of these, and to enough for its matrix.
FITTED_VALUES, VALUES_PER_ENTRY = 4000, 2
EDGE_VALUES = 200  # the outermost draws, where the foot of another mode would show
SPILL = 15.0  # nats of g, past which r has no mass left
MOST_CONTROLLED_PROBES = 8192  # more are as exact as the free points of a control


@dataclass(frozen=True, eq=False)
class FittedDraws:
    """Its arrays belong to the (m,) `rows`: those that matter to the target."""

    rows: Rows  # moved off any bound
    kept: Array  # the mask of those among all the rows
    is_light: Array  # too light to have shaped the fit
    log_target: Array
    density: FlowMixture  # g
    log_fitted: Array  # of g, with defensive tails


@dataclass(frozen=True, eq=False)
class Survey:
    draws: FittedDraws
    state: FlowState  # of the loop, whose density is r
    rng: np.random.Generator

    @cached_property
    def rows(self) -> Rows:
        """Labelled by their mode, if there are several."""
        rows, density = self.draws.rows, self.state.density
        if len(density.modes) == 1:
            return rows
        return replace(rows, mode=density.log_by_mode(rows.x).argmax(axis=0))

    @cached_property
    def log_density(self) -> Array:
        """Of r, at the rows."""
        return self.log_surrogate(self.rows.x)

    @cached_property
    def ceiling(self) -> Ceiling | None:
        """The bound on r. An exact fit needs none, and is believed beyond the draws."""
        density = self.state.density
        if density.misfit < EXACT_FIT:
            return None
        return fit_ceiling(density, self.state.pool.values, self.rng)

    def log_surrogate(self, x: Array) -> Array:
        """Return the log of the fitted density, under its ceiling, at (n, d) points."""
        log_density = self.state.density.log_density(x)
        if self.ceiling is None:
            return log_density
        return np.minimum(log_density, self.ceiling(x))

    @cached_property
    def truncated_weights(self) -> Array:
        log_ratios = self.draws.log_target - self.draws.log_fitted
        return truncated_weights(log_ratios, self.rows.mass, self.rows.x.shape[1])

    @cached_property
    def residuals(self) -> FitResiduals:
        return FitResiduals.of(
            self.draws.log_target - self.log_density, self.truncated_weights
        )

    @cached_property
    def standardiser(self) -> Standardiser:
        fitted = with_heavy_tails(self.draws.density)
        return Standardiser(self.state.density, self.state.pool.values, fitted)

    def points(self, log_density: Array) -> Points:
        """The rows, with the density that a reference stands for."""
        return self.standardiser(self.rows.x, log_density, self.draws.log_fitted)

    @cached_property
    def surrogate_reference(self) -> Reference:
        """It stands for r, and costs no evaluation."""
        free = sobol_replicates(self.state.density, 0, self.rng)
        if self.ceiling is not None:
            free = self._capped(free)
            if (kept := free.values.effective_size / len(free.values)) < 1 / 2:
                more = min(1 / kept, MOST_REDRAWN) * len(free.values)
                free = self._capped(
                    sobol_replicates(self.state.density, more, self.rng)
                )
        return reference_of(free, self.standardiser)

    def _capped(self, free: ReplicatedSample) -> ReplicatedSample:
        x, log_sampler = free.values.x, free.values.log_sampler
        return replace(free, values=Values(x, self.log_surrogate(x), log_sampler))

    @cached_property
    def probe_reference(self) -> Reference:
        """It stands for q, with r as a control."""
        pool = self.state.pool
        probes = reference_of(
            ReplicatedSample(pool.drawn, pool.replicates, REPLICATES), self.standardiser
        )
        if len(pool.drawn) > MOST_CONTROLLED_PROBES:
            return probes
        log_control = self.log_surrogate(pool.drawn.x)
        return with_control(probes, self.surrogate_reference, log_control)


def fit_draws(
    rows: Rows,
    log_q: Array,
    bounds: Array,
    rng: np.random.Generator,
    keeps_light_rows: bool = False,
    angles: Angles = (),
) -> FittedDraws:
    """Fit g to those of the `rows` that matter to a target with the values `log_q`.

    Estimated weights cannot use rows of next to no mass. Known ratios can, and then
    `keeps_light_rows`.
    """
    d = len(bounds)
    rows = replace(rows, x=off_the_bounds(rows.x, bounds))
    log_q = with_true_zeros(log_q)
    is_light = is_weightless(rows.mass, log_q)
    kept = np.isfinite(log_q) & ~is_light
    for _ in range(MOST_FITS):
        are_enough = kept.sum() > fewest_for_gaussian(d)
        density = fit_to_draws(
            rows.select(kept) if are_enough else rows, bounds, rng, angles
        )
        log_fitted = with_heavy_tails(density).log_density(rows.x)
        dropped = is_negligible(log_q - log_fitted, kept, d)
        kept &= ~dropped
        if rows.mass @ dropped < DISTORTING_MASS:
            break
    # The rows just outside the support show where it ends.
    kept |= np.isinf(log_q) & ~is_light & (log_fitted > log_fitted[kept].min() - SPILL)
    kept |= is_light & keeps_light_rows
    return FittedDraws(
        rows.select(kept), kept, is_light[kept], log_q[kept], density, log_fitted[kept]
    )


def with_heavy_tails(density: FlowMixture) -> Proposal:
    """Return a defensive version of g, with Cauchy's tails, to stand in for p.

    Rough ratios q/g then stay moderate at stray draws that the fit left out.
    """
    flow = density.modes[density.shares.argmax()].fit.flow.straightened()
    cauchy = ProposalComponent(replace(flow, kurtosis=1.0), np.ones(1), np.ones(1))
    return Proposal.around(density, FAR_SHARE).joined(Proposal((cauchy,)), CAUCHY_SHARE)


def survey_target(
    draws: FittedDraws, target: Target | None, probes: int, rng: np.random.Generator
) -> Survey:
    """From the values at the `draws`, and at most so many `probes` of the `target`."""
    x, mass = draws.rows.x, draws.rows.mass
    values = Values(x, draws.log_target, draws.log_fitted - np.log(mass))
    values = _some_values(values[~draws.is_light], mass[~draws.is_light], rng)
    probes = probes if target and probes >= FEWEST_PROBES else 0
    budget = Budget(probes, x.shape[1], is_for_probes=probes >= TELLING_PROBES)
    tunings, g = {FLOWS.name: draws.density}, draws.density
    start = Start(draws.rows, g.bounds, g.angles, tunings=tunings, known=values)
    state = FLOWS.init(start, target, budget, int(rng.integers(2**63)))
    if target is not None and state.batch is not None:
        with target.watched(probes, target.name):
            state = finish(Run(FLOWS, state), start, target).state
        # The mass of a mode that is still climbing is a guess. The probes measure it.
        settled = tuple(filter(_is_settled, state.density.modes))
        state = replace(
            state, density=replace(state.density, modes=settled or state.density.modes)
        )
    if Proposal.of(state.density).yield_share(rng) < 1 / MOST_DRAWN:
        state = replace(state, density=draws.density)  # r has run off its own support
    return Survey(draws, state, rng)


def _is_settled(mode: Mode) -> bool:
    return not (
        mode.is_candidate
        or (mode.age < PROTECTED_REFITS and mode.fit.misfit > USABLE_FIT)
    )


def _some_values(values: Values, mass: Array, rng: np.random.Generator) -> Values:
    """Enough for a fit, most of them where the target or the draws have their mass."""
    d = values.dimension
    log_fitted = values.log_sampler + np.log(mass)
    priority = mass + truncated_weights(values.log_target - log_fitted, mass, d)
    size = max(FITTED_VALUES, VALUES_PER_ENTRY * d * d)
    if len(values) > size:
        priority[np.argpartition(log_fitted, EDGE_VALUES)[:EDGE_VALUES]] += 2 / size
    chosen, inclusion = subsample(priority, size, rng)
    some = values[chosen]
    return Values(some.x, some.log_target, some.log_sampler + np.log(inclusion))

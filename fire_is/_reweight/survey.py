"""What `reweight` learns of the target, from its values at the draws and from probes.

A density g is fitted to the draws, and then refitted to the values of the target q,
which gives the surrogate r. Probes are evaluations of q at new points, drawn from
around r.
"""

from collections.abc import Callable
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
from fire_is._density.clustering import clusters, fewest_for_gaussian
from fire_is._density.fit_to_draws import fit_to_draws, gaussian_fit, off_the_bounds
from fire_is._density.flow_mixture import USABLE_FIT, FlowMixture, Mode
from fire_is._density.proposal import FAR_SHARE, MOST_DRAWN, Proposal, ProposalComponent
from fire_is._density.refit import PROTECTED_REFITS
from fire_is._density.restart import CLUSTERED_POINTS
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size, subsample, weighted_quantiles
from fire_is._reweight.ceiling import under_ceiling
from fire_is._reweight.negligible import is_negligible, is_weightless
from fire_is._sampler.driver import finish
from fire_is._sampler.flow_sampler import FLOWS
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.log_values import with_true_zeros
from fire_is._trust.error_terms import FitResiduals

FEWEST_PROBES = 16  # Fewer give no standard error.
MANY_PROBES = 1000  # With so many, a close fit to the values adds little.
# More points of r are drawn to make up for those that its ceiling cuts off, but only
# down to this share, which bounds the time.
LEAST_USEFUL_SHARE = 1 / 8
CLEAR_GAIN = 0.1  # With fewer nats at a typical draw, the smoother flows are kept.
CAUCHY_SHARE = 0.01  # This share of g changes log g in the bulk by about 0.01 nats.
# Each fit of g leaves out the rows that the last showed to be negligible.
MOST_FITS = 3
DISTORTING_MASS = 0.01  # A fit leaves out a smaller mass of stray rows by itself.
# r is fitted to this many values, or to so many for each entry of its matrix.
FITTED_VALUES, VALUES_PER_ENTRY = 4000, 2
EDGE_VALUES = 200  # Another mode's tail would show at so many outermost draws.
SPILL = 15.0  # Where g is so many nats below its value at any draw, r has no mass left.
REFERENCE_POINTS = 2**15  # So many points of r are far more exact than any draws.
MOST_CONTROLLED_PROBES = 8192  # More are as exact as a control variate's own reference.


@dataclass(frozen=True, eq=False)
class FittedDraws:
    """The m distinct draws that matter to the target, and the density g fitted to them.

    Attributes
    ----------
    rows, kept
        Those draws, moved off any bound; and their mask among all the distinct draws.
    is_light
        The (m,) mask of rows that are too light to have shaped the fit.
    proposal
        A stand-in for the draws' own density, which is g with heavy tails as a rule.
    log_target, log_fitted
        The (m,) logs of the target and of that stand-in.
    """

    rows: Rows
    kept: Array
    is_light: Array
    log_target: Array
    density: FlowMixture
    proposal: Proposal
    log_fitted: Array


@dataclass(frozen=True, eq=False)
class Survey:
    """The fits to the draws and to the target, and the references that they give.

    `state` is that of the flow sampler. It holds the fit to the target, and any probes.
    """

    draws: FittedDraws
    state: FlowState
    rng: np.random.Generator

    @cached_property
    def rows(self) -> Rows:
        """The distinct draws, labelled by their mode if there are several."""
        rows, density = self.draws.rows, self.state.density
        if len(density.modes) == 1:
            return rows
        return replace(rows, mode=density.log_by_mode(rows.x).argmax(axis=0))

    @cached_property
    def log_density(self) -> Array:
        """The log of r at the rows."""
        return self.log_surrogate(self.rows.x)

    @cached_property
    def log_surrogate(self) -> Callable[[Array], Array]:
        """The log of r at (n, d) points: the fitted density, under its ceiling."""
        return under_ceiling(self.state.density, self.state.pool.values, self.rng)

    @cached_property
    def truncated_weights(self) -> Array:
        """Rough weights for the rows, from the ratio q/g."""
        log_ratios = self.draws.log_target - self.draws.log_fitted
        return truncated_weights(log_ratios, self.rows.mass, self.rows.x.shape[1])

    @cached_property
    def residuals(self) -> FitResiduals:
        """The residuals log q − log r at the rows."""
        return FitResiduals.of(
            self.draws.log_target - self.log_density, self.truncated_weights
        )

    @cached_property
    def standardiser(self) -> Standardiser:
        """The map to the inputs of the features."""
        fitted = self.draws.proposal
        return Standardiser(self.state.density, self.state.pool.values, fitted)

    def points(self, log_density: Array) -> Points:
        """Standardise the rows, given the log of a reference's density at them."""
        return self.standardiser(self.rows.x, log_density, self.draws.log_fitted)

    @cached_property
    def surrogate_reference(self) -> Reference:
        """The reference for r, which costs no evaluation of the target."""
        density = self.state.density
        sobol = sobol_replicates(
            density, REFERENCE_POINTS, self.rng, self.log_surrogate
        )
        # The ceiling may have taken the weight from most of the points. What is left of
        # r lies among the draws, so half of the new points are drawn like them.
        if (share := sobol.values.effective_size / max(len(sobol.values), 1)) < 1 / 2:
            more = len(sobol.values) / max(share, LEAST_USEFUL_SHARE)
            both = Proposal.of(density).joined(self.draws.proposal, 1)
            sobol = sobol_replicates(density, more, self.rng, self.log_surrogate, both)
        return reference_of(sobol, self.standardiser)

    @cached_property
    def probe_reference(self) -> Reference:
        """The reference for q, from the probes, with r as a control variate."""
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

    Estimated weights cannot use rows of next to no mass, so those are dropped. Known
    ratios can use them, and ask for them with `keeps_light_rows`.
    """
    d = len(bounds)
    rows = replace(rows, x=off_the_bounds(rows.x, bounds))
    log_q = with_true_zeros(log_q)
    is_light = is_weightless(rows.mass, log_q)
    kept = np.isfinite(log_q) & ~is_light
    for _ in range(MOST_FITS):
        are_enough = kept.sum() > fewest_for_gaussian(d)
        fitted = rows.select(kept) if are_enough else rows
        density = fit_to_draws(fitted, bounds, rng, angles)
        proposal = _rough_proposal(fitted, density)
        log_fitted = proposal.log_density(rows.x)
        dropped = is_negligible(log_q - log_fitted, kept, d)
        kept &= ~dropped
        if rows.mass @ dropped < DISTORTING_MASS:
            break
    # The rows just outside the support show where it ends.
    kept |= np.isinf(log_q) & ~is_light & (log_fitted > log_fitted[kept].min() - SPILL)
    kept |= is_light & keeps_light_rows
    return FittedDraws(
        rows.select(kept),
        kept,
        is_light[kept],
        log_q[kept],
        density,
        proposal,
        log_fitted[kept],
    )


def _rough_proposal(rows: Rows, density: FlowMixture) -> Proposal:
    """Return a stand-in for the density p of the `rows`, which is nowhere far too low.

    It is their fitted `density`; or a Gaussian for each of their clusters, if that is
    clearly closer, as on a ring. Either is given Cauchy's tails, so that ratios to it
    stay moderate at stray draws.
    """
    rng = np.random.default_rng(0)
    chosen, inclusion = subsample(rows.mass, CLUSTERED_POINTS, rng)
    x, mass = rows.x[chosen], rows.mass[chosen] / inclusion
    mass /= mass.sum()
    box, angles = density.bounds, density.angles
    independent = rows.independent_draws(rows.mass)
    size = min(kish_size(mass), independent)
    members = clusters(x, mass, box, size, angles=angles)[1]
    pieces = FlowMixture.of([gaussian_fit(x, own, box, angles) for own in members])
    gains = pieces.log_density(x) - density.log_density(x)
    optimism = len(members) * len(box) ** 2 / independent
    if weighted_quantiles(gains, mass, np.array(0.5)) > CLEAR_GAIN + optimism:
        density = pieces
    flow = density.modes[density.shares.argmax()].fit.flow.straightened()
    cauchy = ProposalComponent(replace(flow, kurtosis=1.0), np.ones(1), np.ones(1))
    return Proposal.around(density, FAR_SHARE).joined(Proposal((cauchy,)), CAUCHY_SHARE)


def survey_target(
    draws: FittedDraws, target: Target | None, probes: int, rng: np.random.Generator
) -> Survey:
    """Fit r to the values at the `draws`, and refine it with up to so many `probes`."""
    x, mass = draws.rows.x, draws.rows.mass
    values = Values(x, draws.log_target, draws.log_fitted - np.log(mass))
    values = _subsampled(values[~draws.is_light], mass[~draws.is_light], rng)
    probes = probes if target and probes >= FEWEST_PROBES else 0
    budget = Budget(probes, x.shape[1], is_for_probes=probes >= MANY_PROBES)
    tunings, g = {FLOWS.name: draws.density}, draws.density
    start = Start(draws.rows, g.bounds, g.angles, tunings=tunings, known=values)
    state = FLOWS.init(start, target, budget, int(rng.integers(2**63)))
    if target is not None and state.batch is not None:
        with target.watched(probes, target.name):
            state = finish(Run(FLOWS, state), start, target).state
        # The mass of a mode that is still moving is a guess. The probes measure it.
        settled = tuple(filter(_is_settled, state.density.modes))
        state = replace(
            state, density=replace(state.density, modes=settled or state.density.modes)
        )
    if Proposal.of(state.density).yield_share(rng) < 1 / MOST_DRAWN:
        state = replace(state, density=draws.density)  # r has run off its own support.
    return Survey(draws, state, rng)


def _is_settled(mode: Mode) -> bool:
    """Return whether a mode has been fitted well enough to give its mass."""
    return not (
        mode.is_candidate
        or (mode.age < PROTECTED_REFITS and mode.fit.misfit > USABLE_FIT)
    )


def _subsampled(values: Values, mass: Array, rng: np.random.Generator) -> Values:
    """Return enough of the `values` for a fit.

    Most are taken where the target or the draws have their mass, and some from the
    edge.
    """
    d = values.dimension
    log_fitted = values.log_sampler + np.log(mass)
    priority = mass + truncated_weights(values.log_target - log_fitted, mass, d)
    size = max(FITTED_VALUES, VALUES_PER_ENTRY * d * d)
    if len(values) > size:
        priority[np.argpartition(log_fitted, EDGE_VALUES)[:EDGE_VALUES]] += 2 / size
    chosen, inclusion = subsample(priority, size, rng)
    some = values[chosen]
    return Values(some.x, some.log_target, some.log_sampler + np.log(inclusion))

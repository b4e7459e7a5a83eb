"""Refitting a density to the target's values: its support, its flows and its modes."""

from dataclasses import replace

import numpy as np

from fire_is._density.clustering import fewest_for_gaussian, is_one_peak
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.losses import DivergenceLoss
from fire_is._density.flow_mixture import GOOD_FIT, USABLE_FIT, FlowMixture, Mode
from fire_is._density.learned_bounds import with_learned_support
from fire_is._density.mode_loss import focused, loss_of_mode
from fire_is._density.proposal import Proposal
from fire_is._density.tempering import fit_by_tempering
from fire_is._density.values import Values
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import cuts_through_mass
from fire_is._numerics.weights import (
    NEGLIGIBLE_SHARE,
    kish_size,
    log_sum_exp,
    normalised,
    truncated,
)

# Flows with less of their mass inside the support have run through a wall.
LEAST_YIELD = 0.1
NARROWING = 1.5  # A flow that keeps missing the support shrinks by this factor.
# A fit may claim so many nats more mass than its points show, which is far beyond their
# error if they are `SURE_OF_MASS` times as many as a Gaussian needs.
MOST_UNSEEN_MASS, SURE_OF_MASS = 1.5, 5
FEWEST_OWN_POINTS = 5  # With fewer effective points, a mode is still a candidate.
# A new mode cannot be dropped in its first few refits, so that it can get away from its
# neighbours. After the most, it counts as established, and may overlap them.
PROTECTED_REFITS, MOST_CANDIDATE_REFITS = 3, 12
# A mode was needed if the misfit grows by this factor without it. Noise seldom does
# more than double it.
MISSED_MODE = 3.0


def refit(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """Update the support, refit every mode, and drop the modes that are not needed.

    A misfit of `tolerance` nats is close enough.
    """
    density = with_learned_support(density, values, rng)
    moved = refit_modes(density, values, tolerance, rng)
    if moved.support and Proposal.of(moved).yield_share(rng) < LEAST_YIELD:
        density = with_learned_support(density, values, rng, is_pressing=True)
        moved = refit_modes(density, values, tolerance, rng)
    pruned = _pruned(_with_candidates_marked(moved, values, tolerance), values)
    if len(pruned.modes) == len(moved.modes):
        return pruned
    pruned = refit_modes(pruned, values, tolerance, rng)
    # A candidate mode may still be wide, and so seem to duplicate its neighbour.
    before = moved.misfits[moved.shares.argmax()]
    if moved.has_candidate_mode and pruned.misfit > max(GOOD_FIT, MISSED_MODE * before):
        pruned = moved
    return _with_candidates_marked(pruned, values, tolerance)


def refit_modes(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """Refit each mode's flow in turn, given the others, with tempering if it is far."""
    has_newcomer = any(
        mode.is_candidate and mode.age < PROTECTED_REFITS for mode in density.modes
    )
    for index, mode in enumerate(density.modes):
        # Until a new mode explains its own points, they would only spoil a good fit.
        if not has_newcomer or mode.is_candidate or mode.fit.misfit > GOOD_FIT:
            fit = _refitted_mode(density, index, values, tolerance, rng)
            density = density.with_fit(index, fit)
    aged = (replace(mode, age=mode.age + 1, is_hidden=False) for mode in density.modes)
    return replace(density, modes=tuple(aged))


def refit_flows(
    density: FlowMixture, values: Values, rng: np.random.Generator, cycles: int
) -> FlowMixture:
    """Refit each established mode's flow, adding terms `cycles` times.

    Candidate modes are skipped, and there is no tempering.
    """
    for index, mode in enumerate(density.modes):
        if not mode.is_candidate and (loss := loss_of_mode(density, index, values)):
            loss = focused(loss, mode.fit.active.sum(), rng)
            density = density.with_fit(index, fit_flow(mode.fit, loss, cycles))
    return density


def _refitted_mode(
    density: FlowMixture,
    index: int,
    values: Values,
    tolerance: float,
    rng: np.random.Generator,
) -> Fit:
    """Return a new fit of mode `index`, by whichever method its points allow."""
    fit = density.modes[index].fit
    loss = loss_of_mode(density, index, values, tolerance)
    if loss is None:
        return fit
    if density.modes[index].is_background:
        fit = _by_moments(fit, loss, density)
        log_mass = _log_mass_left(density, index, values)
        return replace(fit, misfit=USABLE_FIT, log_mass=log_mass)
    d = values.dimension
    if _is_cut_through_mass(fit, loss):
        fit = _by_moments(fit, loss, density)
        loss = (
            loss_of_mode(density.with_fit(index, fit), index, values, tolerance) or loss
        )
    if np.isfinite(loss.log_target).sum() < min(d + 3, len(loss.x) / 5):
        # Too few points are inside the support for a regression: go to the best one.
        flow = fit.flow.centred_at(loss.x[loss.log_target.argmax()])
        if np.allclose(flow.offset, fit.flow.offset):
            flow = replace(flow, matrix=NARROWING * flow.matrix)
        return replace(Fit.starting_at(flow), log_mass=loss.log_mass)
    moved = fit_by_tempering(fit, loss, rng)
    # A fit that claims far more mass than many points show has put it where none is.
    size = kish_size(normalised(replace(loss, power=1.0).log_weights))
    has_run_off = (
        size > SURE_OF_MASS * fewest_for_gaussian(d)
        and moved.log_mass > loss.log_mass + MOST_UNSEEN_MASS
    )
    if has_run_off and density.support is None:
        return replace(fit, misfit=loss.spread_of(fit))
    return moved


def _moment_weights(loss: DivergenceLoss) -> Array | None:
    """Return weights even enough for a covariance, or None if points are too few."""
    count = int(np.isfinite(loss.log_target).sum())
    fewest = fewest_for_gaussian(loss.x.shape[1])
    if count <= fewest:
        return None
    return truncated(loss.log_weights, max(min(3 * fewest, count // 3), fewest))


def _is_cut_through_mass(fit: Fit, loss: DivergenceLoss) -> bool:
    """Return whether any angle's branch cut has come to lie in the mode's mass."""
    outer = fit.flow.outer
    if not outer.angles or (weights := _moment_weights(loss)) is None:
        return False
    return any(
        cuts_through_mass(cut, loss.x[:, at], weights, outer.bounds[at])
        for at, cut in zip(outer.angles, outer.branch_cuts, strict=True)
    )


def _by_moments(fit: Fit, loss: DivergenceLoss, density: FlowMixture) -> Fit:
    """Replace the flow by a Gaussian with the points' moments and new branch cuts."""
    if (weights := _moment_weights(loss)) is None:
        return fit
    fresh = gaussian_fit(loss.x, weights, density.bounds, density.angles)
    flow = fresh.flow.within(fit.flow.outer.bounds)
    return replace(fresh, flow=flow, log_mass=fit.log_mass)


def _log_mass_left(density: FlowMixture, index: int, values: Values) -> float:
    """Estimate the target's log mass where mode `index` is the highest of the modes."""
    is_own = density.log_by_mode(values).argmax(axis=0) == index
    least = density.modes[index].fit.log_mass - MOST_UNSEEN_MASS
    return float(log_sum_exp(np.r_[values.log_weights[is_own], least]))


def _with_candidates_marked(
    density: FlowMixture, values: Values, tolerance: float
) -> FlowMixture:
    """Mark as candidates the young modes whose weight rests on a point or two."""
    nearest = density.log_flows(values).argmax(axis=0)
    modes = []
    for index, mode in enumerate(density.modes):
        has_few_points = values[nearest == index].effective_size < FEWEST_OWN_POINTS
        # An exact fit gives a mode's mass from points that have not reached it.
        is_unsure = mode.fit.misfit > tolerance or (
            mode.is_candidate and mode.age < PROTECTED_REFITS
        )
        is_young = len(density.modes) > 1 and mode.age < MOST_CANDIDATE_REFITS
        is_candidate = bool(is_young and has_few_points and is_unsure)
        modes.append(replace(mode, is_candidate=is_candidate))
    return replace(density, modes=tuple(modes))


def _pruned(density: FlowMixture, values: Values) -> FlowMixture:
    """Drop the modes that hold no mass, or that have run into a heavier one."""
    by_mode = density.log_by_mode(values)
    # A candidate that adds nothing to the others at any point can never be fitted.
    is_hidden = (by_mode - log_sum_exp(by_mode)).max(axis=1) < np.log(NEGLIGIBLE_SHARE)
    is_candidate = np.array([mode.is_candidate for mode in density.modes])
    is_empty = (density.shares < NEGLIGIBLE_SHARE) & (is_hidden | ~is_candidate)
    kept: list[Mode] = []
    for index in np.argsort(is_candidate - density.shares):
        mode = density.modes[index]
        # A background lies under all the peaks, and duplicates none of them.
        is_duplicate = mode.age <= MOST_CANDIDATE_REFITS and any(
            is_one_peak(mode.fit.flow, other.fit.flow)
            for other in kept
            if not (mode.is_background or other.is_background)
        )
        if (
            not kept
            or mode.age < PROTECTED_REFITS
            or not (is_duplicate or is_empty[index])
        ):
            kept.append(mode)
    if len(kept) == len(density.modes):
        return density
    return replace(density, modes=tuple(kept))

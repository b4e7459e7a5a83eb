"""One refit of a density to the target's values: support, flows, needless modes."""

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
from fire_is._numerics.circle import is_in_the_way
from fire_is._numerics.weights import kish_size, log_sum_exp, normalised, truncated

LEAST_YIELD = 0.1  # of the flows' points inside the support; with less, they ran off
NARROWING = 1.5  # in each refit, of a flow whose points nearly all miss the support
MOST_UNSEEN_MASS = 1.5  # nats; far beyond the error of an estimate from many points
SURE_OF_MASS = 5  # times the effective points of a covariance, to count as many
FEWEST_OWN_POINTS = 5  # effective ones; a mode with fewer is still climbing
NEGLIGIBLE_SHARE = 1e-5  # of the mass; far below the error of any answer
# Refits. A mode has the first few to get away from its neighbours. After the last it is
# judged as it stands, and may overlap them.
PROTECTED_REFITS, MOST_CANDIDATE_REFITS = 3, 12
# A faint peak beside a background: its share of the mass, and the nats it may miss by.
LIGHT_SHARE, LIGHT_TOLERANCE = 0.02, 0.5
MISSED_MODE = 3.0  # times the misfit, without a mode; chance seldom does more than 2


def refit(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """A misfit of `tolerance` nats is close enough."""
    density = with_learned_support(density, values, rng)
    moved = move_modes(density, values, tolerance, rng)
    if moved.support and Proposal.of(moved).yield_share(rng) < LEAST_YIELD:
        density = with_learned_support(density, values, rng, is_pressing=True)
        moved = move_modes(density, values, tolerance, rng)
    pruned = _without_needless(_with_open_marked(moved, values, tolerance), values)
    if len(pruned.modes) == len(moved.modes):
        return pruned
    pruned = move_modes(pruned, values, tolerance, rng)
    # A mode that is still climbing may be wide, and so seem a twin of its neighbour.
    before = moved.misfits[moved.shares.argmax()]
    if moved.has_candidate_mode and pruned.misfit > max(GOOD_FIT, MISSED_MODE * before):
        pruned = moved
    return _with_open_marked(pruned, values, tolerance)


def move_modes(
    density: FlowMixture, values: Values, tolerance: float, rng: np.random.Generator
) -> FlowMixture:
    """Each mode's flow in turn, given the others."""
    has_newcomer = any(
        mode.is_candidate and mode.age < PROTECTED_REFITS for mode in density.modes
    )
    for index, mode in enumerate(density.modes):
        # Until a new mode explains its own points, they would only spoil a good fit.
        if not has_newcomer or mode.is_candidate or mode.fit.misfit > GOOD_FIT:
            is_light = density.has_background and density.shares[index] < LIGHT_SHARE
            own = max(tolerance, LIGHT_TOLERANCE * is_light)
            fit = _moved(density, index, values, own, rng)
            density = density.with_fit(index, fit)
    aged = (replace(mode, age=mode.age + 1) for mode in density.modes)
    return replace(density, modes=tuple(aged))


def refit_flows(
    density: FlowMixture, values: Values, rng: np.random.Generator, cycles: int
) -> FlowMixture:
    """But for any open mode, and with so many `cycles` of adding terms."""
    for index, mode in enumerate(density.modes):
        if not mode.is_candidate and (loss := loss_of_mode(density, index, values)):
            loss = focused(loss, mode.fit.active.sum(), rng)
            density = density.with_fit(index, fit_flow(mode.fit, loss, cycles))
    return density


def _moved(
    density: FlowMixture,
    index: int,
    values: Values,
    tolerance: float,
    rng: np.random.Generator,
) -> Fit:
    fit = density.modes[index].fit
    loss = loss_of_mode(density, index, values, tolerance)
    if loss is None:
        return fit
    d = values.dimension
    is_background = density.modes[index].is_background
    if is_background or _is_at_a_seam(fit, loss):
        fit = _by_moments(fit, loss, density)
        if is_background:
            return replace(
                fit, misfit=USABLE_FIT, log_mass=_log_mass_left(density, index, values)
            )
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


def _levelled(loss: DivergenceLoss) -> Array | None:
    """Weights that are even enough for a covariance, if there are the points."""
    count, fewest = (
        int(np.isfinite(loss.log_target).sum()),
        fewest_for_gaussian(loss.x.shape[1]),
    )
    if count <= fewest:
        return None
    return truncated(loss.log_weights, max(min(3 * fewest, count // 3), fewest))


def _is_at_a_seam(fit: Fit, loss: DivergenceLoss) -> bool:
    outer = fit.flow.outer
    if not outer.angles or (weights := _levelled(loss)) is None:
        return False
    return any(
        is_in_the_way(seam, loss.x[:, at], weights, outer.bounds[at])
        for at, seam in zip(outer.angles, outer.branch_cuts, strict=True)
    )


def _by_moments(fit: Fit, loss: DivergenceLoss, density: FlowMixture) -> Fit:
    """Begun afresh as a Gaussian, with each circle cut open where it is emptiest."""
    if (weights := _levelled(loss)) is None:
        return fit
    fresh = gaussian_fit(loss.x, weights, density.bounds, density.angles)
    flow = fresh.flow.within(fit.flow.outer.bounds)
    return replace(fresh, flow=flow, log_mass=fit.log_mass)


def _log_mass_left(density: FlowMixture, index: int, values: Values) -> float:
    """The target's, at the points where this mode is the highest."""
    is_own = density.log_by_mode(values).argmax(axis=0) == index
    least = density.modes[index].fit.log_mass - MOST_UNSEEN_MASS
    return float(log_sum_exp(np.r_[values.log_weights[is_own], least]))


def _with_open_marked(
    density: FlowMixture, values: Values, tolerance: float
) -> FlowMixture:
    """A mode beside others is open while a point or two carry all its weight."""
    nearest = density.log_flows(values).argmax(axis=0)
    modes = []
    for index, mode in enumerate(density.modes):
        is_climbing = values[nearest == index].effective_size < FEWEST_OWN_POINTS
        # An exact fit gives a mode's mass from points that have not reached it.
        is_unsure = mode.fit.misfit > tolerance or (
            mode.is_candidate and mode.age < PROTECTED_REFITS
        )
        is_candidate = (
            len(density.modes) > 1
            and is_climbing
            and is_unsure
            and not mode.is_background
        )
        modes.append(
            replace(
                mode,
                is_candidate=bool(is_candidate and mode.age < MOST_CANDIDATE_REFITS),
            )
        )
    return replace(density, modes=tuple(modes))


def _without_needless(density: FlowMixture, values: Values) -> FlowMixture:
    """Less the modes that hold no mass, or have run into a heavier one."""
    by_mode = density.log_by_mode(values)
    # One that adds nothing to the others at any point has no slope left to climb.
    is_hidden = (by_mode - log_sum_exp(by_mode)).max(axis=1) < np.log(NEGLIGIBLE_SHARE)
    is_candidate = np.array([mode.is_candidate for mode in density.modes])
    is_empty = (density.shares < NEGLIGIBLE_SHARE) & (is_hidden | ~is_candidate)
    kept: list[Mode] = []
    for index in np.argsort(is_candidate - density.shares):
        mode = density.modes[index]
        is_twin = mode.age <= MOST_CANDIDATE_REFITS and any(
            is_one_peak(mode.fit.flow, other.fit.flow)
            for other in kept
            if not (mode.is_background or other.is_background)
        )
        if not kept or mode.age < PROTECTED_REFITS or not (is_twin or is_empty[index]):
            kept.append(mode)
    if len(kept) == len(density.modes):
        return density
    return replace(density, modes=tuple(kept))

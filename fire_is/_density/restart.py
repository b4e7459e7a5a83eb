"""Starting a fit again from Gaussians, in case it is stuck in a wrong shape."""

from dataclasses import replace
from functools import partial

import numpy as np

from fire_is._density.clustering import clusters, fewest_for_gaussian
from fire_is._density.fit_to_draws import gaussian_fit, is_not_stray
from fire_is._density.flow.axes import least_gaussian_axes
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import MOST_DENSE_DIMENSIONS, Fit
from fire_is._density.flow.linear_part import fit_linear_part, fits_matrix_apart
from fire_is._density.flow_mixture import CLOSEST_FIT, WORTH_MORE_WORK, FlowMixture
from fire_is._density.mode_loss import focused, loss_of_mode
from fire_is._density.proposal import Proposal
from fire_is._density.refit import MOST_CANDIDATE_REFITS, refit_modes
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import (
    NEGLIGIBLE_SHARE,
    kish_size,
    log_sum_exp,
    subsample,
    truncated,
)

# A new fit must cut the misfit to this share, or its gain may be noise.
CLEARLY_BETTER = 0.8
CLUSTERED_POINTS = 3000  # More points would find the same clusters, slowly.
MOST_PIECES = 4  # Each piece is refitted in every round, and more seldom fit better.
# In many dimensions, new axes need about d to this power of points, as a skewed target
# of 65 parameters did.
AXES_POWER = 2.5
MOMENT_POINTS = 2048  # So many draws of a flow give a covariance to start from.


def best_of_restarts(
    density: FlowMixture,
    values: Values,
    tolerance: float,
    rng: np.random.Generator,
    pieces: tuple[int, ...] = (MOST_PIECES,),
) -> FlowMixture:
    """Fit again from new Gaussians, and return that fit if it is clearly better.

    The first try has one for each mode. While the fit is still poor, later tries have
    one for each cluster of the weighted points, be that a mode or a piece of one.
    `pieces` limits the number of clusters in each of those tries.
    """
    if density.has_background:
        return density  # Clusters of the points would lose the faint peaks.
    best, least = density, WORTH_MORE_WORK * max(tolerance, CLOSEST_FIT)
    splits = (partial(split_into_clusters, most=most) for most in pieces)
    starts = [partial(_one_for_each_mode), *splits]
    for attempt, make_start in enumerate(starts, start=1):
        # Each further mode adds to the time that a better proposal must repay.
        others = (len(best.modes) - 1) * (tolerance > CLOSEST_FIT)
        if best.misfit < least * min(attempt + others, MOST_PIECES):
            break
        if (start := make_start(best, values, rng)) is None:
            continue
        if best.defensive_gaussian:
            start = start.within(best.modes[0].fit.flow.outer.bounds)
        trial = refit_modes(start, values, tolerance, rng)
        # A new shape needs a second pass to settle, which only a near miss deserves.
        if tolerance < trial.misfit < best.misfit / CLEARLY_BETTER**2:
            again = refit_modes(trial, values, tolerance, rng)
            # Among many pieces, one with few points of its own can run off instead.
            has_run_off = len(trial.modes) > MOST_PIECES and trial.misfit < again.misfit
            trial = trial if has_run_off else again
        best = trial if trial.misfit < CLEARLY_BETTER * best.misfit else best
    return best


def _one_for_each_mode(
    density: FlowMixture, values: Values, rng: np.random.Generator
) -> FlowMixture | None:
    """Replace each flow by a Gaussian, or return None if the points are too few."""
    d = values.dimension
    # With fewer points than parameters, two fits cannot be told apart; and in many
    # dimensions, more are needed to find new axes from a random start.
    fewest = max((d + 2) * (d + 3), d**AXES_POWER * (d > MOST_DENSE_DIMENSIONS)) / 2
    if len(values) < len(density.modes) * fewest:
        return None
    for index, mode in enumerate(density.modes):
        own = Proposal.of(FlowMixture.of([mode.fit.with_normal_base()]))
        x = own.draw(max(MOMENT_POINTS, 20 * d), rng).x
        if len(x) <= 2 * fewest_for_gaussian(d):
            return None
        mass = 1.0 * is_not_stray(np.delete(x, density.angles, axis=1), np.ones(len(x)))
        fit = gaussian_fit(x, mass, density.bounds, density.angles)
        density = density.with_fit(index, replace(fit, log_mass=mode.fit.log_mass))
    if (~values.is_zero).sum() > len(density.modes) * (d + 4) ** 2:
        for index in range(len(density.modes)):
            density = density.with_fit(index, _rotated(density, index, values, rng))
    return density


def _rotated(
    density: FlowMixture, index: int, values: Values, rng: np.random.Generator
) -> Fit:
    """Fit a Gaussian mode, rotate it to its least Gaussian axes, and let those bend."""
    fit = density.modes[index].fit
    if (whole := loss_of_mode(density, index, values)) is None:
        return fit
    d = values.dimension
    loss = focused(whole, max(2 * d * d, CLUSTERED_POINTS // 3), rng)
    if is_apart := fits_matrix_apart(d, len(loss.x)):
        fit = fit_linear_part(fit, loss)[0]
    else:
        fit = fit_flow(fit, loss, cycles=0)
    assessment = loss.assess(fit.flow.log_density(loss.x), fit.log_mass)
    z = np.nan_to_num(fit.flow.to_base(loss.x.T)[0].T).clip(-10, 10)
    weights = assessment.own_weights / (assessment.own_weights.sum() + TINY)
    axes = least_gaussian_axes(z, weights, assessment.residuals)
    turned = Fit.starting_at(replace(fit.flow, matrix=axes @ fit.flow.matrix))
    groups = ["inner"] if is_apart else ["inner", "rotation"]
    active = turned.active | turned.flow.layout.mask(*groups)
    return replace(turned, active=active, log_mass=fit.log_mass)


def split_into_clusters(
    density: FlowMixture,
    values: Values,
    rng: np.random.Generator,
    most: int = MOST_PIECES,
) -> FlowMixture | None:
    """Return a Gaussian for each cluster of points, if those outnumber the modes."""
    x, mass = weighted_points(values, rng)
    if kish_size(mass) < 4 * fewest_for_gaussian(values.dimension):
        return None
    modes, pieces = clusters(
        x, mass, density.bounds, kish_size(mass), most, density.angles
    )
    members = modes if len(modes) > len(density.modes) else pieces
    if len(members) <= len(density.modes):
        return None
    fits = [gaussian_fit(x, own, density.bounds, density.angles) for own in members]
    total = float(log_sum_exp(values.log_weights))
    fits = [replace(fit, log_mass=fit.log_mass + total) for fit in fits]
    return replace(density, modes=FlowMixture.of(fits, age=MOST_CANDIDATE_REFITS).modes)


def weighted_points(values: Values, rng: np.random.Generator) -> tuple[Array, Array]:
    """Return a subsample of the points, and truncated weights that sum to 1."""
    count = int((~values.is_zero).sum())
    # At least √n weights are truncated, or enough for a few clusters if that leaves two
    # thirds of the points alone.
    for_clusters = min(6 * fewest_for_gaussian(values.dimension), count // 3)
    weights = truncated(values.log_weights, max(for_clusters, int(np.sqrt(count)), 1))
    chosen, inclusion = subsample(weights + TINY, CLUSTERED_POINTS, rng)
    mass = weights[chosen] / inclusion
    heavy = mass > NEGLIGIBLE_SHARE * mass.max()
    return values.x[chosen[heavy]], mass[heavy] / mass[heavy].sum()

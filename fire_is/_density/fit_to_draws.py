"""A density fitted to weighted draws, by maximum likelihood."""

from dataclasses import replace

import numpy as np

from fire_is._density.clustering import clusters, fewest_for_gaussian
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.fitted_flow import Fit
from fire_is._density.flow.flow import Flow
from fire_is._density.flow.losses import LikelihoodLoss
from fire_is._density.flow_mixture import FlowMixture
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.rows import Rows
from fire_is._numerics.weights import kish_size, subsample, weighted_quantiles

# The larger of these numbers of draws is fitted. The fit only places points and
# features, and is never the denominator of a weight, so it may be rough.
FITTED_DRAWS, FITTED_DRAWS_PER_PARAMETER = 1500, 100
CYCLES_FOR_DRAWS = 2  # Terms are added to a flow so many times.
DENSITY_GAIN = 2  # Correlated draws say about twice as much of a density as of a mean.
STRAY_SHARE = 0.02  # This share of the draws at either end may be burn-in.
# A draw is stray beyond so many times the range of the rest, which is 16 standard
# deviations of a normal.
FARTHEST_DRAW = 4.0


@np.errstate(all="ignore")  # Far points overflow, and then have no density.
def fit_to_draws(
    rows: Rows, bounds: Array, rng: np.random.Generator, angles: Angles = ()
) -> FlowMixture:
    """Cluster the draws into modes, and fit a flow to each within (d, 2) bounds."""
    count = max(FITTED_DRAWS, FITTED_DRAWS_PER_PARAMETER * len(bounds))
    chosen, inclusion = subsample(rows.mass, count, rng)
    mass = rows.mass[chosen] / inclusion
    near = is_not_stray(np.delete(rows.x[chosen], angles, axis=1), mass)
    x = off_the_bounds(rows.x[chosen[near]], bounds)
    mass = mass[near] / mass[near].sum()
    size = min(kish_size(mass), DENSITY_GAIN * rows.independent_draws(rows.mass))
    fits = []
    for members in clusters(x, mass, bounds, size, angles=angles)[0]:
        own = members > 0
        loss = LikelihoodLoss(x[own], size * members[own])
        fit = fit_flow(gaussian_fit(x, members, bounds, angles), loss, CYCLES_FOR_DRAWS)
        fits.append(fit.as_prior())
    return FlowMixture.of(fits)


def gaussian_fit(x: Array, mass: Array, bounds: Array, angles: Angles = ()) -> Fit:
    """Return a Gaussian flow with the moments and total of `mass` on (n, d) points."""
    own = mass > 0
    flow = Flow.gaussian(x[own], mass[own] / mass.sum(), bounds, angles)
    return replace(Fit.starting_at(flow), log_mass=float(np.log(mass.sum())))


def off_the_bounds(x: Array, bounds: Array) -> Array:
    """Move draws that lie on a bound halfway to the nearest draw inside it.

    A draw that was rounded or clipped onto a bound would have no density in a flow.
    """
    if np.isinf(bounds).all():
        return x
    is_on_bound = (x <= bounds[:, 0]) | (x >= bounds[:, 1])
    if not is_on_bound.any():
        return x
    x = x.copy()
    for column, (low, high), is_on in zip(x.T, bounds, is_on_bound.T, strict=True):
        if is_on.any() and not is_on.all():
            inner = column[~is_on]
            column[column <= low] = (low + inner.min()) / 2
            column[column >= high] = (high + inner.max()) / 2
    return x


def is_not_stray(x: Array, mass: Array) -> Array:
    """Return which of the weighted (n, d) points are not gross outliers.

    Burn-in and stuck walkers are few, but could alone set the covariance.
    """
    if not x.size:
        return np.ones(len(x), bool)
    lower, upper = weighted_quantiles(x, mass, np.array([STRAY_SHARE, 1 - STRAY_SHARE]))
    distances = np.abs(x - (lower + upper) / 2)
    near = (distances <= FARTHEST_DRAW * (upper - lower)).all(axis=1)
    return near | (near.sum() <= fewest_for_gaussian(x.shape[1]))

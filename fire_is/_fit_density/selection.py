"""Choosing how many flows a density has, and whether values help, on held-out draws."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from fire_is._density.clustering import clusters, fewest_for_gaussian
from fire_is._density.fit_to_draws import gaussian_fit
from fire_is._density.fit_to_values import fit_to_values
from fire_is._density.flow.fit import fit_flow
from fire_is._density.flow.losses import LikelihoodLoss
from fire_is._density.flow_mixture import FINE_TOLERANCE, FlowMixture
from fire_is._density.values import Values
from fire_is._density.variants import with_unit_mass
from fire_is._fit_density.stretches import Stretches
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.weights import subsample

HELD_OUT_EVERY = 4  # One stretch in so many is held out.
# Each part has at most so many, and the winner is fitted to all.
COMPARED_POINTS = 4000
PIECES = (2, 4, 8)  # These numbers of flows are tried for as long as more are better.
# Each stage has a power on the likelihood, and a number of passes. With a lower power a
# term must be surer to be added. At first none is, lest it mimic a cluster's edge.
SCHEDULE = ((0.0, 4), (0.35, 2), (1.0, 2))
LAST_PASSES = 2
# A pass adds terms so many times to a single flow, and to one of several.
CYCLES = (3, 1)
LEAST_GAIN_IN_ERRORS = 0.5
LEAST_MEMBERSHIP = 0.003  # A point counts toward a flow with this share of its density.
# Log densities are clipped so far below their median, so that one stray point cannot
# pick the winner.
DEEPEST_POINT = 30.0
VALUE_POINTS = 6000
WORSE_BY_CHANCE = 2.0  # A fit to values may predict worse by so many standard errors.


class _Trial(NamedTuple):
    """A fit, with its last stage's power and its log densities at held-out draws."""

    density: FlowMixture
    power: float
    log_densities: Array


def fit_by_likelihood(
    draws: Stretches, bounds: Array, angles: Angles, rng: np.random.Generator
) -> tuple[FlowMixture, Stretches, Array]:
    """Fit the mixture of flows that best predicts held-out draws.

    Return it, the held-out draws, and its log densities at those before it saw them.
    """
    is_held = draws.stretch % HELD_OUT_EVERY == 1
    if min(is_held.sum(), (~is_held).sum()) <= fewest_for_gaussian(len(bounds)):
        is_held = np.arange(len(is_held)) % HELD_OUT_EVERY == 1
    fitted, held = (_thinned(draws[part], rng) for part in (~is_held, is_held))

    def better(old: _Trial | None, new: _Trial) -> _Trial:
        """Keep the simpler trial, unless the other gains a share of its error."""
        if old is None:
            return new
        gain, error = held.mean_with_error(new.log_densities - old.log_densities)
        return new if gain > LEAST_GAIN_IN_ERRORS * error else old

    def trial(members: Array) -> _Trial:
        """Fit a flow to each cluster, and return the best stage of the schedule."""
        density = FlowMixture.of(
            [gaussian_fit(fitted.x, own, bounds, angles) for own in members]
        )
        best = None
        for power, passes in SCHEDULE:
            density = _by_em(density, fitted, power, passes)
            best = better(best, _Trial(density, power, _log_densities(density, held)))
        assert best is not None
        return best

    modes = clusters(fitted.x, fitted.mass, bounds, fitted.size, angles=angles)[0]
    best, tried = trial(modes), len(modes)
    for most in PIECES:
        pieces = clusters(fitted.x, fitted.mass, bounds, fitted.size, most, angles)[1]
        if len(pieces) > tried:
            before, best, tried = best, better(best, trial(pieces)), len(pieces)
            if best is before:
                break
    density = _by_em(best.density, draws, best.power, LAST_PASSES)
    return with_unit_mass(density, rng), held, best.log_densities


def fit_by_values(
    start: FlowMixture,
    draws: Stretches,
    log_values: Array,
    held: Stretches,
    log_densities: Array,
    rng: np.random.Generator,
) -> FlowMixture | None:
    """Fit to the draws' stored values, or return None if that predicts worse.

    `log_densities` are the rival fit's at the `held` draws. If it wins, the values are
    not of the draws' density, or are too rough to follow. A regression on values cannot
    flatter itself by the places of its points.
    """
    chosen, inclusion = subsample(draws.mass, VALUE_POINTS, rng)
    own = log_values[chosen]
    own = own - np.median(own - start.log_density(draws.x[chosen]))  # The mass is 1.
    values = Values(draws.x[chosen], own, own - np.log(draws.mass[chosen] / inclusion))
    density = fit_to_values(start, values, FINE_TOLERANCE, rng)
    # A hidden mode, which no draw lies in, is no part of the draws' density.
    is_seen = np.bincount(
        density.log_by_mode(draws.x).argmax(axis=0), minlength=len(density.modes)
    )
    fits = [mode.fit for mode, seen in zip(density.modes, is_seen, strict=True) if seen]
    density = with_unit_mass(FlowMixture.of(fits), rng)
    gain, error = held.mean_with_error(_log_densities(density, held) - log_densities)
    return density if gain > -WORSE_BY_CHANCE * error else None


def _thinned(draws: Stretches, rng: np.random.Generator) -> Stretches:
    """Return a random subset of about `COMPARED_POINTS` draws at most."""
    return draws[rng.random(len(draws.x)) < COMPARED_POINTS / len(draws.x)]


def _log_densities(density: FlowMixture, draws: Stretches) -> Array:
    """Return the log density at the draws, with the very lowest clipped."""
    log_densities = density.log_density(draws.x)
    return log_densities.clip(
        np.median(log_densities) - DEEPEST_POINT - draws.x.shape[1]
    )


def _by_em(
    density: FlowMixture, draws: Stretches, power: float, passes: int
) -> FlowMixture:
    """Refit by expectation–maximisation. A single flow needs only one pass."""
    several = len(density.modes) > 1
    for _ in range(passes if several else 1):
        members = softmax(density.log_by_mode(draws.x), axis=0) * draws.mass
        fits = []
        for mode, mass in zip(density.modes, members, strict=True):
            own = mass > LEAST_MEMBERSHIP * draws.mass
            if own.sum() > fewest_for_gaussian(draws.x.shape[1]) or len(members) == 1:
                loss = LikelihoodLoss(
                    draws.x[own], (power or 1) * draws.size * mass[own]
                )
                fit = fit_flow(mode.fit, loss, CYCLES[several] if power else 0)
                fits.append(replace(fit, log_mass=float(np.log(mass.sum()))))
        density = FlowMixture.of(fits) if fits else density
    return density

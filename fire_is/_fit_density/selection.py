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
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.values import Values
from fire_is._density.variants import with_unit_mass
from fire_is._fit_density.stretches import Stretches
from fire_is._numerics.arrays import Array
from fire_is._numerics.circle import Angles
from fire_is._numerics.weights import subsample

HELD_OUT_EVERY = 4  # stretches
COMPARED_POINTS = 4000  # for each of the two parts; the winner is then fitted to all
PIECES = (2, 4, 8)  # that are tried in turn, for as long as more are better
# Each stage's boldness, and its passes. The draws count for that share of themselves,
# so a term must be surer to be added. At first none is, lest it mimic a cluster's edge.
SCHEDULE = ((0.0, 4), (0.35, 2), (1.0, 2))
LAST_PASSES = 2
CYCLES = (3, 1)  # of adding terms in a pass: for a single flow, and for one of several
LEAST_GAIN_IN_ERRORS = 0.5
LEAST_MEMBERSHIP = 0.003  # for a point to count toward a flow
DEEPEST_POINT = 30.0  # nats below the median; one stray point must not pick the winner
VALUES_TOLERANCE = 0.01  # nats of misfit, as for a surrogate
VALUE_POINTS = 6000
WORSE_BY_CHANCE = 2.0  # standard errors


class _Trial(NamedTuple):
    density: FlowMixture
    boldness: float
    heights: Array  # its log density at the held-out draws


def fit_by_likelihood(
    draws: Stretches, bounds: Array, angles: Angles, rng: np.random.Generator
) -> tuple[FlowMixture, Stretches, Array]:
    """The best mixture of flows; the held-out draws; and its log density at those,
    before it saw them.
    """
    is_held = draws.stretch % HELD_OUT_EVERY == 1
    if min(is_held.sum(), (~is_held).sum()) <= fewest_for_gaussian(len(bounds)):
        is_held = np.arange(len(is_held)) % HELD_OUT_EVERY == 1
    fitted, held = (_thinned(draws[part], rng) for part in (~is_held, is_held))

    def better(old: _Trial | None, new: _Trial) -> _Trial:
        """The simpler one, unless the other gains more than a little of its error."""
        if old is None:
            return new
        gain, error = held.mean_with_error(new.heights - old.heights)
        return new if gain > LEAST_GAIN_IN_ERRORS * error else old

    def trial(members: Array) -> _Trial:
        density = FlowMixture.of(
            [gaussian_fit(fitted.x, own, bounds, angles) for own in members]
        )
        best = None
        for boldness, passes in SCHEDULE:
            density = _by_em(density, fitted, boldness, passes)
            best = better(best, _Trial(density, boldness, _log_heights(density, held)))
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
    density = _by_em(best.density, draws, best.boldness, LAST_PASSES)
    return with_unit_mass(density, rng), held, best.heights


def fit_by_values(
    start: FlowMixture,
    draws: Stretches,
    log_values: Array,
    held: Stretches,
    heights: Array,
    rng: np.random.Generator,
) -> FlowMixture | None:
    """To the (n,) values; None if that predicts `held` draws worse than the `heights`.

    Then they are not of the draws' density, or are too rough to follow. A regression on
    values cannot flatter itself by the places of its points.
    """
    chosen, chances = subsample(draws.mass, VALUE_POINTS, rng)
    own = log_values[chosen]
    own = own - np.median(own - start.log_density(draws.x[chosen]))  # to unit mass
    values = Values(draws.x[chosen], own, own - np.log(draws.mass[chosen] / chances))
    density = fit_to_values(start, values, VALUES_TOLERANCE, rng)
    # A mode that only its foot shows is no part of the draws' density.
    is_seen = np.bincount(
        density.log_by_mode(draws.x).argmax(axis=0), minlength=len(density.modes)
    )
    fits = [mode.fit for mode, seen in zip(density.modes, is_seen, strict=True) if seen]
    density = with_unit_mass(FlowMixture.of(fits), rng)
    gain, error = held.mean_with_error(_log_heights(density, held) - heights)
    return density if gain > -WORSE_BY_CHANCE * error else None


def _thinned(draws: Stretches, rng: np.random.Generator) -> Stretches:
    return draws[rng.random(len(draws.x)) < COMPARED_POINTS / len(draws.x)]


def _log_heights(density: FlowMixture, draws: Stretches) -> Array:
    heights = density.log_density(draws.x)
    return heights.clip(np.median(heights) - DEEPEST_POINT - draws.x.shape[1])


def _by_em(
    density: FlowMixture, draws: Stretches, boldness: float, passes: int
) -> FlowMixture:
    """Expectation–maximisation. A single flow needs only one pass."""
    several = len(density.modes) > 1
    for _ in range(passes if several else 1):
        members = softmax(density.log_by_mode(draws.x), axis=0) * draws.mass
        fits = []
        for mode, mass in zip(density.modes, members, strict=True):
            own = mass > LEAST_MEMBERSHIP * draws.mass
            if own.sum() > fewest_for_gaussian(draws.x.shape[1]) or len(members) == 1:
                loss = LikelihoodLoss(
                    draws.x[own], (boldness or 1) * draws.size * mass[own]
                )
                fit = fit_flow(mode.fit, loss, CYCLES[several] if boldness else 0)
                fits.append(replace(fit, log_mass=float(np.log(mass.sum()))))
        density = FlowMixture.of(fits) if fits else density
    return density

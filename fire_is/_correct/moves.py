"""Moving each mode's flow toward the target, by regression on all the values seen so far."""

from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fire_is._correct.approximation import ARRIVED, Approximation, P, V
from fire_is._correct.sample import Sample, Sobol, is_inside
from fire_is._numerics.arrays import Array
from fire_is._numerics.flow.fit import MOST_WIDENING, Fit, fit_flow, SPARSE_GROUPS
from fire_is._numerics.flow.flow import Flow
from fire_is._numerics.flow.losses import Divergence
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.weights import kish_size, normalised, subsample, truncated, weighted_quantiles

FITTING_POINTS = 1000
POINTS_PER_PARAMETER = 3
FARTHEST_OWN_POINT = 5.0  # nats by which other modes may be nearer to a point that a mode is fitted to
MOST_STRIDES = 8


def move_modes(known: Approximation, sample: Sample, afresh: bool, rng: np.random.Generator) -> Approximation:
    """Each in turn, given the others. With `afresh`, one that fits poorly is also fitted from a plain Gaussian."""
    modes = list(known.modes)
    for index, mode in enumerate(modes):
        loss = loss_of_mode(replace(known, modes=tuple(modes)), index, sample)
        fit = mode.fit if loss is None else _move(mode.fit, loss, afresh, rng)
        modes[index] = replace(mode, fit=fit, age=mode.age + 1)
    return replace(known, modes=tuple(modes))


def loss_of_mode(known: Approximation, index: int, sample: Sample) -> Divergence | None:
    """On the points nearest to the mode, so that it moves by itself however far below the others it starts.

    None if the target is zero at all of those.
    """
    log_flows = np.array([mode.fit.flow.log_density(sample.x) for mode in known.modes])
    log_counts = log_flows[index] - log_sum_exp(log_flows)
    near = log_counts > -FARTHEST_OWN_POINT
    is_zero = sample.is_zero
    if not (near & ~is_zero).any():
        return None
    if known.support is not None:
        # A flow may run on through a wall that the support knows of.
        log_counts[is_zero] += 2 * known.support.log_chance(sample.x[is_zero]) - 3
    log_masses = np.array([[mode.fit.log_mass] for mode in known.modes])
    log_rest = log_sum_exp(np.delete(log_flows + log_masses, index, axis=0)) if len(log_flows) > 1 else None
    return Divergence(sample.x, sample.log_target, sample.log_sampler, log_counts, 1.0, log_rest, known.tolerance, np.arange(len(sample)))[near]


def _move(start: Fit, whole: Divergence, afresh: bool, rng: np.random.Generator) -> Fit:
    """Along the geometric path from the flow to the target, in strides, for as far as the fit stays good."""
    root = np.sqrt(start.flow.dimension)
    log_old = start.flow.log_density(whole.x)
    gaps = whole.log_target - log_old
    held = normalised(np.where(np.isfinite(gaps), whole.log_counts + log_old - whole.log_sampler, -np.inf))
    low, high = weighted_quantiles(gaps, held, np.array([0.3, 0.9]))
    if np.isfinite(start.misfit) and whole.log_rest is not None:
        left = whole.log_target - np.logaddexp(log_old + start.log_mass, whole.log_rest)
        low, high = min([(low, high), weighted_quantiles(left, held, np.array([0.3, 0.9])) - start.log_mass*0], key=lambda e: e[1] - e[0])
    stride = min(1.0, P("ST",2.5) * root / (high - low + 1e-300))
    high = weighted_quantiles(gaps, held, np.array(0.9))
    fit = start
    if P("RT",.3) < start.misfit < np.inf:
        fit = replace(start, prior_mean=start.prior_mean + P("RC",.5) * (start.moves - start.prior_mean))
    reached, retreats = 0.0, 0
    for _ in range(MOST_STRIDES):
        loss = whole if stride == 1 else replace(whole, log_target=log_old + stride * (gaps - high), log_rest=None)
        loss = focused(loss, fit, rng)
        before = fit
        fit = fit_flow(fit, loss)
        tolerance = P("TOL",.4) * root + 0.2
        if afresh and fit.misfit > P("AF",0.2):
            afresh = False
            fit = min(fit, fit_flow(plain_copy(fit, rng), loss), key=lambda fit: fit.misfit)
        if fit.misfit > P("BK",2) * tolerance:
            if reached:
                fit, stride = before, reached
                break
            if retreats < 2:
                fit, stride, retreats = before, stride / 3, retreats + 1
                continue
            fit = min(fit, fit_flow(_on_points(replace(whole, power=0.7), fit), loss), key=lambda fit: fit.misfit)
        elif not reached and start.misfit > 2 * tolerance and fit.misfit > tolerance and np.isfinite(start.misfit):
            fit = min(fit, fit_flow(_on_points(replace(whole, power=0.7), fit), loss), key=lambda fit: fit.misfit)
        reached = stride
        if V: print('    stride %.3g power %.2f noise %.3g misfit %.3g'%(stride,loss.power,fit.noise,fit.misfit), {g:int(fit.active[p].sum()) for g,p in fit.flow.layout.slices.items() if fit.active[p].sum() and g in SPARSE_GROUPS}, 'wid %.1f'%fit.flow.widening(start.flow))
        growth = min(tolerance / (fit.misfit + 1e-9), P("GR",10))
        if stride == 1 or growth < 1.5 or fit.flow.widening(start.flow) > MOST_WIDENING:
            break
        stride = min(1.0, stride * growth)
    if reached < 1:
        fit = replace(fit, misfit=fit.misfit / reached + ARRIVED)
    if fit.misfit < ARRIVED:
        return fit
    # The mass of a poor fit is a wild guess; that of its points is at least not too high.
    return replace(fit, log_mass=float(log_sum_exp(whole.log_counts + whole.log_target - whole.log_sampler)))


def _on_points(loss: Divergence, fit: Fit) -> Fit:
    """A Gaussian on the points that carry weight: the way back for a flow that has gone astray."""
    d = loss.x.shape[1]
    weights = truncated(loss.log_weights, 2 * d + 2)
    if kish_size(weights) < d + 2:
        return fit
    return replace(Fit.starting_at(Flow.gaussian(loss.x, weights, fit.flow.outer.bounds)), log_mass=fit.log_mass)


def plain_copy(fit: Fit, rng: np.random.Generator) -> Fit:
    """A Gaussian in the flow's place, free of any shape that it took on by mistake or has outgrown."""
    bounds = fit.flow.outer.bounds
    x = replace(fit.flow, kurtosis=0.0).sample(Sobol(len(bounds), rng).take(1024))
    x = x[is_inside(x, bounds)]
    if len(x) < 4 * len(bounds) + 10:
        return fit
    return replace(Fit.starting_at(Flow.gaussian(x, np.full(len(x), 1 / len(x)), bounds)), log_mass=fit.log_mass)


def focused(loss: Divergence, fit: Fit, rng: np.random.Generator) -> Divergence:
    """At the highest power that leaves enough effective points, and on no more points than the fit needs."""
    parameters = int(fit.active.sum())
    loss = replace(loss, power=_power(loss, parameters))
    size = max(FITTING_POINTS, POINTS_PER_PARAMETER * parameters)
    if len(loss.x) <= size:
        return loss
    state = loss.assess(fit.flow.log_density(loss.x), fit.log_mass)
    priority = normalised(loss.log_weights) + state.weights / state.weights.sum() + 0.05 / len(loss.x)
    chosen, chances = subsample(priority, size, rng)
    return replace(loss[chosen], log_counts=loss.log_counts[chosen] - np.log(chances))


def _power(loss: Divergence, parameters: int) -> float:
    count = np.exp(loss.log_counts[np.isfinite(loss.log_target)]).sum()
    needed = min(count * P("E2",.5), P("EP",3) * parameters)

    def surplus(log_power: float) -> float:
        return kish_size(normalised(replace(loss, power=np.exp(log_power)).log_weights)) - needed

    lowest, highest = np.log([P("LP",1e-3), P("HP",.7)])
    if surplus(highest) >= 0:
        return float(np.exp(highest))
    return float(np.exp(brentq(surplus, lowest, highest, xtol=0.05) if surplus(lowest) > 0 else lowest))

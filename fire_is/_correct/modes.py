"""Changing the number of modes: scouts for unexplained points, splits of a poor fit, and the end of needless ones."""

from dataclasses import replace

import numpy as np

from fire_is._correct.approximation import ARRIVED, Approximation, Mode, P, V
from fire_is._correct.moves import move_modes
from fire_is._correct.sample import Sample, is_inside
from fire_is._correct.start import clusters
from fire_is._numerics.arrays import Array
from fire_is._numerics.flow.fit import Fit
from fire_is._numerics.flow.flow import Flow
from fire_is._numerics.flow.losses import Divergence
from fire_is._numerics.mixture import log_sum_exp
from fire_is._numerics.weights import kish_size, normalised, subsample, truncated, weighted_quantiles

MOST_MODES = 24
UNEXPLAINED = 4.0  # nats by which the target must exceed the fit to be worth a scout
WIDEST_CORE_SPREAD = 0.5  # nats; beside a worse fit, no point stands out
FAINTEST_SCOUT = 0.05  # of an average point's weight
FEWEST_OWN_POINTS = 5
SCOUT_ROUNDS = 2
NEGLIGIBLE_SHARE = 1e-5
SHALLOWEST_VALLEY = 0.1  # nats
SPLITTING_POINTS = 4000


def with_scout(known: Approximation, sample: Sample) -> Approximation:
    """Add a mode at the highest point where the target exceeds the fit by more than a misfit of its tails explains."""
    if len(known.modes) >= MOST_MODES or any(mode.is_scout for mode in known.modes):
        return known
    d, by_mode = sample.x.shape[1], known.log_by_mode(sample.x)
    log_fit = log_sum_exp(by_mode)
    gaps = sample.log_target - log_fit
    held = normalised(np.where(sample.is_zero, -np.inf, log_fit - sample.log_sampler))
    low, typical, high = weighted_quantiles(gaps, held, np.array([0.15, 0.5, 0.85]))
    spread = (high - low) / 2
    if spread > WIDEST_CORE_SPREAD or kish_size(held) < d + 3:
        return known
    excess = gaps - typical
    depth = np.maximum(weighted_quantiles(log_fit, held, np.array(0.5)) + d / 2 - log_fit, 0)
    # A misfit of the shape grows about as the cube of the radius. But no tail is as high as another peak.
    beyond_tails = excess > np.maximum(UNEXPLAINED + 4 * spread * (np.minimum(depth, 1e9) / (d / 2)) ** 1.5, 0.3 * depth)
    high_and_far = (excess > np.maximum(0.8 * depth, 5 * UNEXPLAINED)) & (depth - excess < 10 + 4 * d)
    # Where most points as far out exceed the fit too, the target is only wider, or has heavier tails.
    order = np.argsort(depth)
    outer = order[depth[order] > d]
    unexplained = np.flatnonzero(beyond_tails | high_and_far)
    for point in unexplained[np.argsort(-sample.log_target[unexplained])][:20]:
        alike = outer[np.argsort(np.abs(np.log(depth[outer] / (depth[point] + 1e-9))))[:7]]
        if len(alike) >= 3 and np.median(excess[alike]) > excess[point] / 3 and not high_and_far[point]:
            continue
        modes = [replace(mode, fit=replace(mode.fit, log_mass=mode.fit.log_mass + typical)) for mode in known.modes]
        flow = modes[by_mode[:, point].argmax()].fit.flow.centred_at(sample.x[point])
        log_mass = sample.log_target[point] - flow.log_density(sample.x[[point]])[0]
        scout = Mode(replace(Fit.starting_at(flow), log_mass=log_mass), is_scout=True)
        if V: print('    scout', sample.x[point].round(1), excess[point], depth[point], spread)
        return replace(known, modes=(scout, *modes))
    return known


def has_mode_astray(known: Approximation, sample: Sample) -> bool:
    """Whether one of several modes is still climbing, so that a point or two carry all its weight.

    A scout counts only once it has met some weight, as most turn out to be on a tail of the others.
    """
    nearest = np.argmax([mode.fit.flow.log_density(sample.x) for mode in known.modes], axis=0)
    weights = normalised(sample.log_weights)
    for index, mode in enumerate(known.modes if len(known.modes) > 1 else ()):
        own = sample.log_weights[nearest == index]
        if mode.is_piece or mode.fit.misfit < ARRIVED or not np.isfinite(own).any():
            continue
        matters = not mode.is_scout or weights[nearest == index].sum() > FAINTEST_SCOUT / len(sample)
        if matters and kish_size(normalised(own)) < FEWEST_OWN_POINTS:
            return True
    return False


def without_needless(known: Approximation) -> Approximation:
    """Drop modes that hold no mass, and those that have run into a heavier one."""
    kept: list[Mode] = []
    shares = known.shares
    for index in np.argsort(-shares + np.array([mode.is_scout for mode in known.modes])):
        mode = known.modes[index]
        arrived = mode.fit.misfit < 1
        if kept and mode.age >= SCOUT_ROUNDS:
            if shares[index] < NEGLIGIBLE_SHARE and (arrived or mode.age > (5 if mode.is_scout else 12)):
                continue
            twins = [other for other in kept if not mode.is_piece and _are_joined(mode.fit, other.fit, mode.is_scout)]
            if twins:
                fit = twins[0].fit
                log_mass = np.logaddexp(fit.log_mass, mode.fit.log_mass) if arrived else fit.log_mass
                kept[kept.index(twins[0])] = replace(twins[0], fit=replace(fit, log_mass=float(log_mass), misfit=max(fit.misfit, 0.5)))
                continue
            if mode.is_scout and (arrived or mode.age > 5):
                mode = replace(mode, is_scout=False, is_piece=not arrived)
        kept.append(mode)
    if V and len(kept) < len(known.modes): print('    dropped')
    return replace(known, modes=tuple(kept))


def _are_joined(fit: Fit, other: Fit, is_scout: bool) -> bool:
    """Whether no valley lies between the two, if they were equally heavy."""
    ends = np.vstack([fit.flow.centre, other.flow.centre])
    line = np.linspace(*ends, 21)
    heights = np.logaddexp(fit.flow.log_density(line), other.flow.log_density(line))
    rising, falling = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
    return bool((np.minimum(rising, falling) - heights).max() < SHALLOWEST_VALLEY)


def split_if_better(known: Approximation, sample: Sample, rng: np.random.Generator) -> Approximation:
    """Try a flow for each cluster of the weighted points: for separate modes, or else for pieces of one."""
    d = sample.x.shape[1]
    finite = int(np.isfinite(sample.log_target).sum())
    weights = truncated(sample.log_weights, max(min(12 * d + 20, finite // 3), int(np.sqrt(finite))))
    chosen, chances = subsample(weights + 1e-300, SPLITTING_POINTS, rng)
    x, mass = sample.x[chosen], weights[chosen] / chances
    x, mass = x[mass > 1e-6 * mass.max()], mass[mass > 1e-6 * mass.max()]
    mass /= mass.sum()
    size = kish_size(mass)
    if size < 8 * d + 10:
        return known
    groups = clusters(x, mass, sample.bounds, size)
    are_pieces = len(groups) <= len(known.modes)
    if are_pieces:
        groups = clusters(x, mass, sample.bounds, size, valley=-1)
    if len(groups) <= len(known.modes):
        return known
    log_mass = log_sum_exp(sample.log_weights)
    modes = []
    for members in groups:
        flow = Flow.gaussian(x[members > 0], members[members > 0] / members.sum(), sample.bounds)
        fit = replace(Fit.starting_at(flow), log_mass=float(log_mass + np.log(members.sum())), misfit=0.3)
        modes.append(Mode(fit, is_piece=are_pieces))
    split = replace(known, modes=tuple(modes))
    for _ in range(2):
        split = move_modes(split, sample, False, rng)
    if V: print('    split', len(groups), are_pieces, _divergence(split, sample), _divergence(known, sample))
    return split if _divergence(split, sample) < 0.7 * _divergence(known, sample) else known


def _divergence(known: Approximation, sample: Sample) -> float:
    """From the target, raised by as much as fitting its parameters to these very points has lowered it."""
    loss = Divergence(sample.x, sample.log_target, sample.log_sampler, np.zeros(len(sample)), 0.5)
    parameters = sum(int(mode.fit.active.sum()) for mode in known.modes)
    size = kish_size(normalised(loss.log_weights))
    return loss.assess(known.log_density(sample.x), 0.0).loss * (1 + 2 * parameters / size)

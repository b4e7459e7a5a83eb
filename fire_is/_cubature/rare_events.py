"""Finding where a rare event happens, in the normal scores of the target's flows.

Widened copies of the flows hit every way in which it can happen, whatever the scale of
its margin. A hit that no known way explains leads to a new design point. The Gaussians
there are then refined by the cross-entropy method, with only those changes that stand
out from the noise, so that they serve in many dimensions.
"""

from dataclasses import replace

import numpy as np

from fire_is._cubature.allocation import Shares, counts_for, mixed
from fire_is._cubature.components import (
    Component,
    NormalScores,
    ScoreGaussian,
    log_densities,
)
from fire_is._cubature.design_points import DesignPoint, find_design_point
from fire_is._cubature.folding import Focus
from fire_is._cubature.product import Product
from fire_is._cubature.strata import SLICES, StratifiedSample
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import (
    kish_size,
    log_sum_exp,
    normalised,
    truncated,
    weighted_moments,
)

# The flows are widened by these factors. The last hits an event of 1e-20 once in fifty.
WIDENINGS = 1.25 ** np.arange(1, 8)
# These shares of the allowance go to the widened copies, and at most to the search.
WIDENED_SHARE, SEARCH_SHARE = 0.2, 0.55
MOST_WAYS = 128  # Each costs a density at every point.
PATIENCE = 6  # The search ends once so many seeds in a row have led to nothing new.
LEADS = 3  # So many of the points with the highest margins are seeds, if none is a hit.
EXPLAINED_DEPTH = 0.9  # A seed so far toward a known tangent plane belongs to that way.
SAME_POINT = 0.5  # Design points within so many standard deviations are the same.
NEGLIGIBLE_NATS = 12.0  # A way so far below the likeliest gets no points.
# A normal beyond b has its mean about 1 / (b + 1.25) farther out, and as much spread.
TAIL_OFFSET = 1.25
# The Gaussians have these shares of a way's points, the second with no width below 1.
FITTED_SHARE, GUARD_SHARE = 0.6, 0.4
NARROW_WIDENING = 1.3  # An event's own tail is exponential, and so outlasts its fit.
ROUNDS = 6  # The rest of the allowance is cut into so many rounds of refinement.
# They end sooner, once the effective points are this share of those that they drew.
GOOD_EFFICIENCY = 0.2
FEWEST_TO_REFIT = 10  # A Gaussian with fewer effective points stays as it is.
EDGE_MARGIN = 1.1  # Noise takes an eigenvalue a little beyond its asymptotic range.
VARIANCE_CHANGES = (0.1, 4.0)  # One round changes a variance by no more.
EVEN_SHARE = 0.15  # This share of the points is spread evenly, in case a mass is wrong.
SHARE_UPDATES = 10  # So many steps of EM settle the mixture's shares.


def focus_on_event(
    product: Product,
    reference: Shares,
    sample: StratifiedSample,
    allowance: int,
    seed: int,
) -> Focus:
    """Place Gaussians on the event, for at most `allowance` evaluations.

    `reference` holds the components that follow the target, and `sample` the points so
    far. The points that are fitted here take no part in the answer.
    """
    first, flows = product.spent, _own_flows(reference)
    widened: Shares = {
        ScoreGaussian(scores, width): share / len(WIDENINGS)
        for scores, share in flows.items()
        for width in WIDENINGS
    }
    counts = counts_for(widened, sample, int(WIDENED_SHARE * allowance))
    sample = sample.grown(counts, product, seed)
    last = first + int((WIDENED_SHARE + SEARCH_SHARE) * allowance)
    points, is_cut_short = _ways_to_happen(product, list(flows), sample, last)
    if not points:
        return Focus(widened)
    highest = max(point.log_density for point in points)
    points = [one for one in points if one.log_density > highest - NEGLIGIBLE_NATS]
    ways = [_gaussian_at(point) for point in points]
    masses = normalised(np.array([point.log_density for point in points]))
    shares, drawn = _defensive_shares(ways, masses), 0
    size = max((first + allowance - product.spent) // ROUNDS, 2 * SLICES * len(ways))
    of_widened = dict(widened)
    for number in range(1, ROUNDS + 1):
        if product.spent + size > first + allowance:
            break
        sample = sample.grown(counts_for(shares, sample, size), product, seed + number)
        x, log_weights = _hits(sample)
        if not len(x):
            continue
        ways, masses, own = _refitted(ways, list(widened), x, log_weights)
        of_widened = dict(zip(widened, own, strict=True))
        shares, drawn = _defensive_shares(ways, masses), drawn + size
        if kish_size(normalised(log_weights)) > GOOD_EFFICIENCY * drawn:
            break
    of_widened = {c: own + EVEN_SHARE * widened[c] for c, own in of_widened.items()}
    total = sum(of_widened.values())
    of_widened = {component: own / total for component, own in of_widened.items()}
    share_of_widened = (total if drawn else EVEN_SHARE) / (1 + EVEN_SHARE)
    is_incomplete = is_cut_short and share_of_widened < 0.5
    return Focus(mixed(shares, of_widened, share_of_widened), is_incomplete)


def _own_flows(reference: Shares) -> dict[NormalScores, float]:
    """Return the flows of the target's modes, with shares that sum to 1."""
    flows = {
        one.scores: share
        for one, share in reference.items()
        if isinstance(one, ScoreGaussian) and one.widths == 1
    }
    total = sum(flows.values())
    return {scores: share / total for scores, share in flows.items()}


def _hits(sample: StratifiedSample) -> tuple[Array, Array]:
    """Return the points in the event, and their log importance weights."""
    is_hit = sample.evaluated.values[:, 0] > 0
    return sample.evaluated.x[is_hit], sample.log_weights[is_hit]


def _ways_to_happen(
    product: Product, flows: list[NormalScores], sample: StratifiedSample, last: int
) -> tuple[list[DesignPoint], bool]:
    """Return the design points, and whether the search ended while finding more.

    It may go on until the product has spent `last` evaluations.
    """
    evaluated = sample.evaluated
    margins = np.nan_to_num(evaluated.values[:, 0], nan=-np.inf, neginf=-np.inf)
    margins[evaluated.log_target == -np.inf] = -np.inf
    rows = np.flatnonzero(margins > 0)
    rows = rows if len(rows) else np.argsort(-margins)[:LEADS]
    rows = rows[np.argsort(-evaluated.log_target[rows])]
    home = evaluated.x[evaluated.log_target.argmax()]
    mapped = {scores: scores.forward(evaluated.x[rows]) for scores in flows}
    log_flows = [jacobian - (z * z).sum(axis=1) / 2 for z, jacobian in mapped.values()]
    nearest, depths = np.argmax(log_flows, axis=0), np.full(len(rows), -np.inf)
    points: list[DesignPoint] = []
    failures = 0
    # The seed that is least like the known ways is the likeliest to show a new one.
    while depths.min() < EXPLAINED_DEPTH and failures < PATIENCE:
        if len(points) == MOST_WAYS or last - product.spent < 3 * (len(home) + 4):
            return points, failures < 2
        scores = flows[nearest[row := int(depths.argmin())]]
        z, is_own = mapped[scores][0], nearest == nearest[row]
        point = find_design_point(product, scores, z[row], home, last)
        depths[row] = np.inf
        if point is None or any(_are_the_same(point, known) for known in points):
            failures += 1
            continue
        points.append(point)
        depths[is_own] = np.maximum(depths, point.depth(z))[is_own]
        failures = 0
    return points, False


def _are_the_same(one: DesignPoint, other: DesignPoint) -> bool:
    is_near = np.linalg.norm(one.z - other.z) < SAME_POINT
    return bool(one.scores is other.scores and is_near)


def _gaussian_at(point: DesignPoint) -> ScoreGaussian:
    """Return the moments of the normal scores beyond the point's tangent plane."""
    distance, d = float(np.linalg.norm(point.z)), len(point.z)
    axes = np.linalg.qr(np.column_stack([point.z, np.eye(d)]))[0]
    widths = np.r_[1 / (distance + TAIL_OFFSET), np.ones(d - 1)]
    mean = point.z * (1 + widths[0] / (distance + TINY))
    return ScoreGaussian(point.scores, widths, mean, axes)


def _defensive_shares(ways: list[ScoreGaussian], masses: Array) -> Shares:
    """Return two Gaussians for each way: about its own, and one that bounds weights."""
    masses = masses / (masses.sum() + TINY) + EVEN_SHARE / len(ways)
    shares: dict[Component, float] = {}
    for way, mass in zip(ways, masses / masses.sum(), strict=True):
        widths = np.asarray(way.widths)
        fitted = np.maximum(widths, np.minimum(NARROW_WIDENING * widths, 1))
        guard = np.maximum(widths, 1) ** NARROW_WIDENING
        shares[replace(way, widths=fitted)] = FITTED_SHARE * mass
        shares[replace(way, widths=guard)] = GUARD_SHARE * mass
    return shares


def _refitted(
    ways: list[ScoreGaussian], fixed: list[Component], x: Array, log_weights: Array
) -> tuple[list[ScoreGaussian], Array, Array]:
    """Take a step of EM on the weighted (n, d) hits.

    Return the new Gaussians, their shares, and the shares of the `fixed` components.
    """
    weights = truncated(log_weights, int(np.sqrt(len(x))))
    guards = [replace(way, widths=np.maximum(way.widths, 1)) for way in ways]
    logs = log_densities([*guards, *fixed], x)
    shares = np.full(len(logs), 1 / len(logs))
    for _ in range(SHARE_UPDATES):
        joint = logs + np.log(shares + TINY)[:, None]
        members = np.exp(joint - log_sum_exp(joint)) * weights
        shares = members.sum(axis=1)
    mapped = {scores: scores.forward(x)[0] for scores in {way.scores for way in ways}}
    moved = [
        _moved(way, mapped[way.scores], own)
        for way, own in zip(ways, members, strict=False)
    ]
    return moved, shares[: len(ways)], shares[len(ways) :]


def _moved(way: ScoreGaussian, scores: Array, weights: Array) -> ScoreGaussian:
    """Move a Gaussian toward the moments of weighted scores, as far as they are sure.

    The mean shrinks as in James and Stein's estimator. Eigenvalues of the covariance
    change only if they are outside the range that Marchenko and Pastur give for noise.
    """
    if not weights.sum() > TINY:
        return way
    weights, d = weights / weights.sum(), scores.shape[1]
    if (size := kish_size(weights)) < FEWEST_TO_REFIT:
        return way
    shift, covariance = weighted_moments(way.whitened(scores), weights)
    shift *= max(1 - np.trace(covariance) / size / (shift @ shift + TINY), 0)
    variances, vectors = np.linalg.eigh(covariance)
    reach = EDGE_MARGIN * np.sqrt(d / size)
    is_noise = np.abs(np.sqrt(np.abs(variances)) - 1) < reach
    variances = np.where(is_noise, 1, variances.clip(*VARIANCE_CHANGES))
    assert way.axes is not None
    factor = way.axes * way.widths
    axes, widths, _ = np.linalg.svd(factor @ vectors * np.sqrt(variances))
    order = np.argsort(-np.abs(np.log(widths)))
    mean = way.mean + factor @ shift
    return ScoreGaussian(way.scores, widths[order], mean, axes[:, order])

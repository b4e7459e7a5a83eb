"""Finding where a rare event happens, in the normal scores of the target's flows.

Each way in which it can happen gets a Gaussian, which serves if the event's edge is
about flat there. Otherwise the Gaussians are refined by the cross-entropy method, and
the sampler fits flows to the event.
"""

from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr

from fire_is._adapt.budget import least_budget
from fire_is._cubature.allocation import Shares, counts_for, mixed
from fire_is._cubature.components import Component, NormalScores, ScoreGaussian
from fire_is._cubature.cross_entropy import refitted
from fire_is._cubature.design_points import DesignPoint
from fire_is._cubature.folding import Focus, FoldedTarget, shares_of_flows
from fire_is._cubature.product import Evaluated, Product
from fire_is._cubature.strata import SLICES, StratifiedSample
from fire_is._cubature.ways import NEGLIGIBLE_NATS, WaySearch
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.proposal import NEAR_WIDENINGS
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.rows import collapse
from fire_is._numerics.weights import (
    kish_size,
    log_sum_exp,
    normalised,
    truncated,
    weighted_quantiles,
)
from fire_is._sampler.start import Start

# The flows are widened by these factors. The last hits an event of 1e-20 once in forty.
WIDENINGS = 1.25 ** np.arange(1, 8)
# These shares of the allowance go to the widened copies, and are kept from the search.
WIDENED_SHARE, KEPT_SHARE = 0.15, 0.1
ROUGH_HITS, AMPLE_HITS = 10, 30  # So many effective hits give a mass roughly, and well.
EVEN_SHARE = 0.15  # This share of the points is spread evenly, in case a mass is wrong.
# A way's two Gaussians have these shares of its points. The second bounds the weights.
FITTED_SHARE, GUARD_SHARE = 0.6, 0.4
NARROW_WIDENING = 1.3  # An event's own tail is exponential, and so outlasts its fit.

# The cross-entropy method takes at most so many rounds, and fewer before the sampler.
ROUNDS, ROUNDS_BEFORE_SAMPLER = 6, 2
ROUND_POINTS, ROUND_PER_AXIS = 500, 30  # A round needs no more points than these.
LEAST_ROUND = 3 * SLICES  # It needs so many for each Gaussian.
GOOD_EFFICIENCY = 0.2  # Gaussians serve if this share of their points is effective.

MOST_WAYS_FOR_SAMPLER = 4  # More flows would take too long, and gain little.
FLOWS_SHARE = 0.5  # The sampler's flows are planned to get this share of the points.
# The smooth step's width is this share of a typical hit's margin. It is narrower if the
# bulk of the target would otherwise lie within so many widths of the event.
STEP_WIDTH, BULK_WIDTHS = 0.7, 10.0
WEIGHTLESS_NATS = 20.0  # The sampler is not told of points so far below the heaviest.


def focus_on_event(
    product: Product,
    start: Start,
    reference: Shares,
    sample: StratifiedSample,
    allowance: int,
    seed: int,
) -> Focus:
    """Place components on the event, for at most `allowance` evaluations.

    `reference` holds the components that follow the target, and `sample` the points so
    far. Of `start`, only the bounds and angles are used. The points that are fitted
    here take no part in the answer.
    """
    last, flows = product.spent + allowance, _own_flows(reference)
    widened: Shares = {
        ScoreGaussian(scores, width): share / len(WIDENINGS)
        for scores, share in flows.items()
        for width in WIDENINGS
    }
    counts = counts_for(widened, sample, int(WIDENED_SHARE * allowance))
    sample = sample.grown(counts, product, seed)
    is_known = _effective_hits(sample) > ROUGH_HITS
    search = WaySearch(
        product,
        list(flows),
        home=sample.evaluated.x[sample.evaluated.log_target.argmax()],
        last=last - int(KEPT_SHARE * allowance),
        log_mass=float(log_sum_exp(_hits(sample)[1])) if is_known else -np.inf,
    )
    search.run(sample.evaluated, np.random.default_rng(seed))
    if not search.points:
        return Focus((widened,))
    highest = max(point.log_mass for point in search.points)
    points = [one for one in search.points if one.log_mass > highest - NEGLIGIBLE_NATS]
    has_lead = any(point.has_converged for point in points)
    can_sample = has_lead and len(points) <= MOST_WAYS_FOR_SAMPLER
    shares, sample, is_poor = _refined_gaussians(
        product, points, widened, sample, can_sample, last, seed
    )
    if can_sample and is_poor:
        of_flows = _by_sampler(product, start, sample, last - product.spent, seed)
        shares = mixed(shares, of_flows, FLOWS_SHARE) if of_flows else shares
    is_incomplete = search.is_cut_short and not is_known
    return Focus((mixed(shares, widened, EVEN_SHARE),), is_incomplete)


def _refined_gaussians(
    product: Product,
    points: list[DesignPoint],
    widened: Shares,
    sample: StratifiedSample,
    can_sample: bool,
    last: int,
    seed: int,
) -> tuple[Shares, StratifiedSample, bool]:
    """Try Gaussians at the design points, and refit them for as long as that helps.

    Return the best, the enlarged sample, and whether they still serve poorly. It may go
    on until the product has spent `last`, but hands over early if it `can_sample`.
    """
    ways = [point.gaussian for point in points]
    masses = normalised(np.array([point.log_mass for point in points]))
    best = shares = _defensive_shares(ways, masses)
    enough = ROUND_POINTS + ROUND_PER_AXIS * len(product.bounds)
    size = max(min((last - product.spent) // ROUNDS, enough), LEAST_ROUND * len(shares))
    most = 0.0  # This is the most effective hits that any round has had.
    for number in range(1, ROUNDS + 1):
        if product.spent + size > last:
            break
        sample = sample.grown(counts_for(shares, sample, size), product, seed + number)
        effective = _effective_hits(sample.only([*shares, *widened]))
        has_stalled = most > max(effective, AMPLE_HITS)
        if effective > most:
            best, most = shares, effective
        hands_over = (
            can_sample and number >= ROUNDS_BEFORE_SAMPLER and most > ROUGH_HITS
        )
        if most > GOOD_EFFICIENCY * size or has_stalled or hands_over:
            break
        if len((hits := _hits(sample))[0]):
            ways, measured = refitted(ways, list(widened), *hits)
            masses = (masses + measured) / 2
            shares = _defensive_shares(ways, masses)
    return best, sample, most < GOOD_EFFICIENCY * size


def _by_sampler(
    product: Product, start: Start, sample: StratifiedSample, allowance: int, seed: int
) -> Shares | None:
    """Run the sampler on the target times a smooth step of the margin, from the hits.

    Its flows can follow an edge that is curved in the scores. Return None if the hits
    or the `allowance` are too few.
    """
    (x, log_weights), d = _hits(sample), start.dimension
    if len(x) < 4 * fewest_for_gaussian(d) or allowance < 2 * least_budget(d):
        return None
    evaluated, weights = sample.evaluated, truncated(log_weights, len(x) // 4)
    margins, half = evaluated.values[:, 0], np.array(0.5)
    is_defined = np.isfinite(margins) & (evaluated.log_target > -np.inf)
    of_target = normalised(sample.log_weights[is_defined])
    of_hits = weighted_quantiles(margins[margins > 0], weights, half)
    of_bulk = weighted_quantiles(margins[is_defined], of_target, half)
    if not 0 < (width := min(STEP_WIDTH * of_hits, -of_bulk / BULK_WIDTHS)) < np.inf:
        return None

    def fold(found: Evaluated) -> Array:
        return found.log_target + np.fmax(log_ndtr(found.values[:, 0] / width), -np.inf)

    rows = collapse(x, weights, np.zeros(len(x), int), np.arange(len(x)))
    known = Values(evaluated.x, fold(evaluated), sample.log_sampler)[is_defined]
    known = known[known.log_weights > known.log_weights.max() - WEIGHTLESS_NATS]
    start = Start(rows, start.bounds, start.angles, known=known)
    return shares_of_flows(FoldedTarget(product, fold).sampled(start, allowance, seed))


def _effective_hits(sample: StratifiedSample) -> float:
    log_weights = _hits(sample)[1]
    return kish_size(normalised(log_weights)) if len(log_weights) else 0.0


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


def _defensive_shares(ways: list[ScoreGaussian], masses: Array) -> Shares:
    """Return two Gaussians for each way: about its own, and one that bounds weights."""
    masses = masses / (masses.sum() + TINY) + EVEN_SHARE / len(ways)
    shares: dict[Component, float] = {}
    for way, mass in zip(ways, masses / masses.sum(), strict=True):
        widths = np.asarray(way.widths)
        fitted = np.maximum(widths, np.minimum(NARROW_WIDENING * widths, 1))
        guard = np.maximum(widths, 1) * (1 + NEAR_WIDENINGS[1] / np.sqrt(len(widths)))
        shares[replace(way, widths=fitted)] = FITTED_SHARE * mass
        shares[replace(way, widths=guard)] = GUARD_SHARE * mass
    return shares

"""What the terms of one estimate say about it, beyond the variance that they show.

The checks of a result look at its weights. A sound result can still give a bad mean,
if the integrand matters only where there are few points. So each mean is also judged by
its own terms, which are the weights times the integrand's distance from its median.
"""

from dataclasses import dataclass

import numpy as np

from fire_is._numerics.arrays import TINY, Array, row_blocks
from fire_is._numerics.pareto import smooth_tail
from fire_is._numerics.weights import kish_size
from fire_is._trust.error_model import INTEGRAND_ROWS
from fire_is._trust.solution import FLOW_ROUTES
from fire_is._trust.verdict import Check, failed_checks

MEDIAN_POINTS = 63  # The median of so many is a common value, which is all it must be.
# Terms are looked at closely if they are worth fewer points than this, or than this
# share of what the weights are worth. Those of a normal's variance are worth a third.
AMPLE_POINTS, AMPLE_SHARE = 40, 0.1
SINGLE_ROUNDING = 1e-6  # An integrand that varies by less of its size is a constant.

# A count that chance made too small has too small an error as well. So many visits'
# worth, in quadrature, keep a Poisson count within about four errors of its mean.
MISSED_VISITS = 3.0
MOST_MISSED_VISITS = 5.0  # Chance could have kept so many from a very rare event.
FEW_VISITS = 4.0  # With twice as many independent ones, an event is not very rare.
RARE_DRAWS = 0.75  # Wilson's interval adds about so many draws' worth of error.

FINITE_VARIANCE_K = 0.5  # Terms with a lower Pareto k have a variance.
HIGHEST_TERMS_K = 0.9  # Above it they may have no mean, so no error can be stated.
FEWEST_TERMS = 3.0  # Fewer effective terms say nothing of those that were not met.
HEAVY_TERM = 0.04  # A tail does no harm if its largest term is less of their sum.
LEADING_TERMS = 10  # The gaps among so many show how fast the terms still grow.

_FOLD_IT_IN = (
    "Sample where it matters, on the log target plus log|h|: fire_is.integrate(h, "
    "draws, log_target=..., average=True) does that."
)
ESTIMATE_CHECKS = (
    Check(
        "few terms",
        "effective_terms",
        FEWEST_TERMS,
        "The estimate{found.place} rests on about {value:.0f} of the points, so "
        "larger values of its integrand h may have been missed.",
        _FOLD_IT_IN,
        is_floor=True,
        explains_all=True,
    ),
    Check(
        "heavy terms",
        "pareto_k",
        lambda found: HIGHEST_TERMS_K if found.heaviest > HEAVY_TERM else np.inf,
        "The terms of the estimate{found.place} have a heavy tail (Pareto k = "
        "{value:.2f}, above {limit}), so its integrand h may have no mean.",
        f"Use quantiles, if so. {_FOLD_IT_IN}",
    ),
)


@dataclass(frozen=True)
class TermFindings:
    """What was measured of one estimate's terms. `place` names it among others."""

    place: str
    effective_terms: float
    pareto_k: float
    heaviest: float  # The largest term's share of their sum.


@dataclass(frozen=True, eq=False)
class JudgedTerms:
    """The (k,) errors that k estimates' own terms add, and any reasons to doubt them.

    `granularity` is for visits that chance kept from where an integrand matters, and
    `unreached` for terms above the largest that was met.
    """

    granularity: Array
    unreached: Array
    reasons: tuple[str, ...]


def judge_terms(
    h: Array,
    weights: Array,
    sampling_errors: Array,
    independent_draws: float,
    error_from_beyond: float,
    route: str,
) -> JudgedTerms:
    """Judge the weighted mean of each column of (n, k) `h` by its own terms.

    Parameters
    ----------
    sampling_errors
        The (k,) parts "sampling" of the means' errors. They are smaller than the
        largest term only as far as balancing accounts for that term.
    independent_draws
        What the `weights` are worth, with autocorrelation counted.
    error_from_beyond
        The error of a probability that may hold all the mass beyond the points.
    route
        The flows' Sobol points are spread evenly, so their visits are no Poisson count.
    """
    granularity, unreached = np.zeros((2, h.shape[1]))
    reasons: tuple[str, ...] = ()
    size, medians = kish_size(weights), _rough_medians(h, weights)
    per_visit = max(size / independent_draws, 1)
    counts = _effective_terms(h, medians, weights)
    ample = max(AMPLE_POINTS * per_visit, AMPLE_SHARE * size)
    for column in np.flatnonzero((counts > 0) & (counts < ample)):
        heights = np.abs(h[:, column] - medians[column]) * (weights > 0)
        if heights.max() <= SINGLE_ROUNDING * abs(medians[column]):
            continue
        terms, count = weights * heights, counts[column]
        top = terms.argmax()
        sampling, top_height = sampling_errors[column], heights[top]
        # The variance of a sum of visits, over that sum, is the size of a visit.
        of_scatter = sampling * min(MISSED_VISITS * sampling / terms.sum(), 1)
        visit = _missed_weight(per_visit * weights[top], count, independent_draws)
        rarity = np.exp(-((count / per_visit / FEW_VISITS) ** 2))
        of_rarity = rarity * top_height * np.hypot(visit, error_from_beyond)
        granularity[column] = max(of_scatter * (route not in FLOW_ROUTES), of_rarity)
        if (heights[heights > 0] == top_height).all():
            continue  # An event has no larger value to be missed.
        shape = _pareto_k(terms)
        largest = min(terms[top], sampling)
        bounded = np.clip(shape, FINITE_VARIANCE_K, HIGHEST_TERMS_K)
        # This is 0 while there is a variance, and nears a Pareto tail's 1 / (1 − k).
        unreached[column] = largest * (2 * bounded - 1) / (1 - bounded)
        place = f" at flat index {column}" * (h.shape[1] > 1)
        found = TermFindings(place, count, shape, largest / terms.sum())
        reasons = reasons or tuple(failed_checks(ESTIMATE_CHECKS, found).values())
    return JudgedTerms(granularity, unreached, reasons)


def _rough_medians(h: Array, weights: Array) -> Array:
    """Return each column's median, over a few rows that are picked by their weight."""
    levels = (np.arange(MEDIAN_POINTS) + 0.5) / MEDIAN_POINTS
    cumulative = np.cumsum(weights)
    return np.median(h[np.searchsorted(cumulative, levels * cumulative[-1])], axis=0)


def _effective_terms(h: Array, medians: Array, weights: Array) -> Array:
    """Return Kish's effective number of each column's terms; 0 if all are zero."""
    sums, relative_squares = [], []
    for rows in row_blocks(len(h), INTEGRAND_ROWS):
        terms = np.abs(h[rows] - medians)
        terms *= weights[rows, None]
        sums.append(terms.sum(axis=0))
        # Scaling first keeps the squares of very large or small terms in range.
        terms /= sums[-1] + TINY
        relative_squares.append(np.einsum("nk,nk->k", terms, terms))
    shares = np.array(sums) / (np.sum(sums, axis=0) + TINY)
    squares = np.sum(shares**2 * relative_squares, axis=0)
    return np.where(squares > 0, 1 / (squares + TINY), 0)


def _missed_weight(visit: float, count: float, independent_draws: float) -> float:
    """Return the weight that chance may have kept from where an integrand matters.

    Where the points are denser than the target, a missed `visit` weighs as little as
    those that were made. But a small `count` of points may be light by accident. So
    the weight is drawn toward that of an ordinary draw, all the way for the fewest.
    """
    ordinary = RARE_DRAWS / independent_draws
    ratio = min(MOST_MISSED_VISITS * visit / ordinary, 1)
    return float(ordinary * ratio ** max(1 - FEWEST_TERMS / count, 0))


def _pareto_k(terms: Array) -> float:
    """Return the shape of the tail of the terms that are not zero.

    The flanks of a bounded peak look like a heavy tail. So the shape is held to twice
    that of the few leading terms, which level off if they have reached the top.
    """
    positive = terms[terms > 0]
    at_the_top = _hill_shape(_leading(positive))
    if len(positive) < AMPLE_POINTS:
        return at_the_top
    return min(smooth_tail(np.log(positive))[1], 2 * at_the_top)


def _leading(terms: Array) -> Array:
    """Return the few largest terms, in no order."""
    count = min(LEADING_TERMS, len(terms))
    return np.partition(terms, -count)[-count:]


def _hill_shape(leading: Array) -> float:
    """Return Hill's estimate of Pareto k, from a tail's largest terms."""
    logs = np.log(np.maximum(leading / leading.max(), np.finfo(float).eps))
    return float(np.sum(logs - logs.min()) / max(len(logs) - 1, 1))


def log_evidence_shortfall(weights: Array) -> float:
    """Return the nats that an evidence may lack if it rests on its leading weights.

    Its error by the delta method is then about 1, however far off it is. Of n
    log-normal weights whose largest have the Pareto shape k > 1, the sum falls short of
    its mean by (k − 1)² log n nats.
    """
    leading = _leading(weights)
    excess = max(_hill_shape(leading) - 1, 0) if leading.sum() > 0.5 else 0
    return float(excess**2 * np.log(len(weights)))

"""The lengths of the series at which the model is refitted, and the links between them.

Between two refits, the points of both are weighted as one mixture. That gives the
evidence of every length between, relative to theirs: it is bridge sampling at the ends,
and the multistate Bennett acceptance ratio within.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq
from scipy.special import entr, expit, softmax

from fire_is._lfo.series import TimeSeries
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.pareto import HIGHEST_PARETO_K, smooth_tail
from fire_is._numerics.weights import log_sum_exp
from fire_is._results.diagnostics import Diagnostics
from fire_is._results.estimate import Estimate
from fire_is._results.events import independent_draws
from fire_is._sampler.start import Start
from fire_is._sweep.case_run import solve
from fire_is._target.checkpoint import RunSettings
from fire_is._target.progress import Progress

# The next refit comes where a refit's weights keep this share of their perplexity. The
# two then overlap by about a third, as the later one has the points that this lacks.
LEAST_PERPLEXITY = 0.025
FEWEST_SHARED = 25  # A link needs so many independent draws at each of its lengths.
WANTED_STEP_ERROR = 0.08  # A link is split if one of its steps is vaguer, in nats.
UNEVEN_SHARE = 0.2  # Weights with a larger share of effective draws have no tail.
WIDEST_RATIO = 1e6  # So many nats around the points' highest ratio bracket the root.


@dataclass(frozen=True, eq=False)
class Refit:
    """Weighted points of the posterior of the first `length` steps.

    Attributes
    ----------
    changes
        The (m, n) perturbations of the weights that give their errors.
    start, terms
        The (n, steps) log likelihoods of the steps around `length`, from `start` on.
    following
        The start that it leaves for the next refit, if any.
    """

    length: int
    weights: Array
    changes: Array
    log_evidence: Estimate
    diagnostics: Diagnostics
    start: int
    terms: Array
    following: Start | None

    def log_ratios(self, start: int, end: int) -> Array:
        """Return the (n, end - start + 1) log likelihoods of what follows `start`."""
        terms = self.terms[:, start - self.start : end - self.start]
        return np.cumsum(np.c_[np.zeros(len(terms)), terms], axis=1)


@dataclass(frozen=True, eq=False)
class Link:
    """The log predictive density of each step between two refits.

    Attributes
    ----------
    values
        One for each step.
    effects
        For each refit, the (m, steps) effects of its `changes` on them.
    pareto_k
        That of the mixture's weights at each length, with both ends.
    is_bridged
        Whether the points overlap enough for any of that to hold.
    """

    early: Refit
    late: Refit
    values: Array
    effects: tuple[Array, Array]
    pareto_k: Array
    is_bridged: bool

    @property
    def is_sound(self) -> bool:
        return self.early.diagnostics.reliable and self.late.diagnostics.reliable

    @property
    def needs_refit(self) -> bool:
        errors = np.linalg.norm(np.vstack(self.effects), axis=0)
        is_good = self.is_bridged and errors.max() < WANTED_STEP_ERROR
        is_good &= bool(self.pareto_k.max() <= HIGHEST_PARETO_K)
        return self.is_sound and len(self.values) > 1 and not is_good


def linked_refits(
    series: TimeSeries, first: int, bar: Progress, rng: np.random.Generator
) -> list[Link]:
    """Refit from `first` steps to the whole series, and return the links in order."""

    def refit(length: int, earlier: Refit | None, start: int, end: int) -> Refit:
        settings = RunSettings(int(rng.integers(2**63)), None)
        following = None if earlier is None else earlier.following
        solved = solve(series.case(length), following, settings)
        result, kept = solved.result, solved.result.weights > 0
        errors = result._estimators.errors.as_changes(result.weights)
        changes = np.vstack([np.zeros(len(kept)), *(term.changes for term in errors)])
        return Refit(
            length,
            result.weights[kept],
            changes[:, kept].astype(np.float32),
            result.log_evidence,
            result.diagnostics,
            start,
            series.terms(result.draws.values[kept], start, end),
            solved.following,
        )

    def links_between(early: Refit, late: Refit) -> list[Link]:
        if not (link := _link(early, late)).needs_refit:
            return [link]
        length = (early.length + late.length) // 2
        middle = refit(length, early, early.length, late.length)
        return links_between(early, middle) + links_between(middle, late)

    links: list[Link] = []
    early, failures = refit(first, None, first, len(series)), 0
    while early.length < len(series):
        # Unsound points say nothing of their reach, and each such refit is slow.
        failures = 0 if early.diagnostics.reliable else failures + 1
        stride = 2**failures if failures else max(_reach(early), 1)
        length = min(early.length + stride, len(series))
        early = replace(early, terms=early.terms[:, : length - early.start].copy())
        # The last refit has every step's terms, for the fit within the sample.
        start = first if length == len(series) else early.length
        late = refit(length, early, start, len(series))
        links += links_between(early, late)
        bar.advance(length - early.length)
        early = late
    return links


def _reach(refit: Refit) -> int:
    """Return the number of later steps for which a refit's points still serve."""
    log_weights = np.log(refit.weights)
    least = entr(refit.weights).sum() + np.log(LEAST_PERPLEXITY)
    later = refit.terms[:, refit.length - refit.start :].T
    for count, terms in enumerate(later):
        log_weights = log_weights + terms
        if not entr(softmax(log_weights)).sum() > least:
            return count
    return len(later)


def _link(early: Refit, late: Refit) -> Link:
    """Weight the points of both refits for each length, and linearise the errors."""
    ends = early.length, late.length
    log_ratios = np.vstack([early.log_ratios(*ends), late.log_ratios(*ends)])
    log_ratios = np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf)
    weights, last = np.r_[early.weights, late.weights] / 2, log_ratios[:, -1]
    level = _bridged_level(last, weights)
    log_ratios -= np.logaddexp(0, last - level)[:, None]
    levels = log_sum_exp(log_ratios + np.log(weights)[:, None])
    # Each column is a length's posterior over the mixture.
    ratios = np.nan_to_num(np.exp(log_ratios - levels))
    overlaps = (weights * ratios[:, -1]) @ ratios
    # The second part acts through the level, on which the mixture's density depends.
    influences = (
        ratios + np.outer(ratios[:, -1], overlaps / (overlaps[0] + 1e-12))
    ) / 2
    before, after = np.split(np.diff(influences), [len(early.weights)])
    shares = 1 / (weights @ ratios**2 + TINY)
    fewest = min(independent_draws(own.diagnostics) for own in (early, late))
    is_bridged = min(overlaps[0], 2 * shares.min()) * fewest > FEWEST_SHARED
    is_bridged &= np.isfinite(levels).all()
    pareto_k = [
        smooth_tail(own)[1] if is_bridged and share < UNEVEN_SHARE else -np.inf
        for own, share in zip(log_ratios.T, shares, strict=True)
    ]
    effects = early.changes @ before, late.changes @ after
    return Link(
        early, late, np.diff(levels), effects, np.array(pareto_k), bool(is_bridged)
    )


def _bridged_level(log_ratios: Array, weights: Array) -> float:
    """Return the log ratio of two evidences that gives each half of a mixture."""

    def excess(level: float) -> float:
        return float(weights @ expit(log_ratios - level)) - 0.5

    highest = np.nan_to_num(log_ratios.max(), neginf=0)
    low, high = highest - WIDEST_RATIO, highest + WIDEST_RATIO
    return float(brentq(excess, low, high, disp=False)) if excess(low) > 0 else low

"""Type I for the logarithm of the ratio.

Weighting both sides of K_p f = K_q 1 by w = 1 / (n + m f) keeps the solution and stops
the rows where f is large from dominating. With log f in the RKHS and penalised by its
norm, that equation is kernel logistic regression. For ratios by classification, see
Qin, https://doi.org/10.1093/biomet/85.3.619.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from scipy.special import expit, softmax

from fire_is._numerics.arrays import Array, in_blocks
from fire_is._numerics.repeats import distinct_rows
from fire_is._numerics.weights import random_rows
from fire_is._numerics.whitening import Whitening
from fire_is._ratio.dependence import effective_size
from fire_is._ratio.logistic.features import (
    Dictionary,
    FeatureGroup,
    build_dictionary,
    direction_terms,
    quadratic_dictionary,
)
from fire_is._ratio.logistic.pursuit import PURSUIT_ROWS, residual_directions
from fire_is._ratio.logistic.regression import (
    Labelled,
    LogisticModel,
    Posterior,
    fit_posterior,
    refined,
    thinned,
)
from fire_is._ratio.logistic.screening import contrast_directions, telling_columns
from fire_is._ratio.ratio_fit import RatioFit
from fire_is._ratio.samples import BLOCK_ROWS

_IDLE_FREEDOM = 0.02  # A term that spends less took no part in a fit.
_NEGLIGIBLE_SHARE = 0.02  # A model with less is not worth its time in predicting.
# No model is true, and averaging more evenly than their evidence says measured better.
_TEMPERATURE = 2.0
# The log evidence spent on each coordinate of a direction fitted to the labels.
_COST_OF_A_COLUMN = 2.5
_FITTED_DIRECTIONS = ("contrasts", "residual directions")
# This caps a log ratio's variance, as the correction for it is of first order.
_LARGEST_VARIANCE = 4.0
_CEILING_ROWS = 5000  # The highest ratio is sought on so many rows of each sample.
# The features are laid out on between so many rows of each sample.
_BALANCED_ROWS = (500, 10_000)


@dataclass(frozen=True)
class SamplePair:
    """Standardised rows from p and from q, and their effective sample sizes."""

    p: Array
    q: Array
    sizes: tuple[float, float]


@dataclass(frozen=True)
class LogisticRatio:
    """An average of models, each with its share."""

    scaling: Whitening
    posteriors: list[Posterior]
    shares: Array
    offset: float
    log_ceiling: float

    def __call__(self, x: Array) -> Array:
        return in_blocks(self._average, x, BLOCK_ROWS)

    def _average(self, x: Array) -> Array:
        z = self.scaling(x)
        return self.shares @ [self._cautious(one, z) for one in self.posteriors]

    def _cautious(self, posterior: Posterior, z: Array) -> Array:
        log_ratio, variance = posterior.log_ratio_and_variance(z)
        # A row from p is itself evidence against a large ratio there. This is the
        # posterior mean given that row, where that is the smaller.
        surprise = np.maximum(expit(log_ratio + self.offset) - 0.5, 0)
        caution = surprise * np.minimum(variance, _LARGEST_VARIANCE)
        return np.exp(np.minimum(log_ratio - caution, self.log_ceiling))


def fit_logistic(x_p: Array, x_q: Array, rng: np.random.Generator) -> RatioFit:
    """Average four models by their evidence.

    Each is rich or quadratic; and free, or bounded as selection bias is.
    """
    d = x_p.shape[1]
    scaling = Whitening.by_column(_balanced(x_p, x_q, rng))
    sizes = effective_size(x_p, rng), effective_size(x_q, rng)
    pair = SamplePair(scaling(x_p), scaling(x_q), sizes)
    data = _labelled(pair)
    part = thinned(data, rng)
    free = _fit_free(pair, part, (), rng)
    others = [
        LogisticModel(_working_terms(free), bounded=True),
        LogisticModel(quadratic_dictionary(d)),
        LogisticModel(quadratic_dictionary(d), bounded=True),
    ]
    candidates = [free, *(fit_posterior(model, part) for model in others)]
    shares = softmax([_charged_evidence(one, d) / _TEMPERATURE for one in candidates])
    kept = shares > _NEGLIGIBLE_SHARE
    shares = shares[kept] / shares[kept].sum()
    posteriors = list(compress(candidates, kept))
    if part is not data:
        posteriors = [refined(one, data) for one in posteriors]
    # Beyond the data a polynomial can grow without limit, and n rows cannot vouch for a
    # ratio above n.
    highest = max(
        one.log_ratio(random_rows(z, _CEILING_ROWS, rng)).max()
        for z in (pair.p, pair.q)
        for one in posteriors
    )
    ceiling = min(highest, np.log(len(x_p)))
    ratio = LogisticRatio(scaling, posteriors, shares, data.offset, ceiling)
    return RatioFit(ratio, term_table(posteriors, shares))


def fit_log_ratio(
    pair: SamplePair,
    hints: tuple[FeatureGroup, ...],
    base: Callable[[Array], Array],
    rng: np.random.Generator,
) -> Posterior:
    """Fit the log ratio less `base`, with the `hints` as further terms."""
    data = _labelled(pair)
    data = replace(data, base=base(data.x))
    part = thinned(data, rng)
    posterior = _fit_free(pair, part, hints, rng)
    return posterior if part is data else refined(posterior, data)


def term_table(posteriors: list[Posterior], shares: Array) -> dict[str, Array]:
    rows = [
        (
            index,
            one.model.bounded,
            shares[index],
            term.name,
            1 / one.term_variances[k],
            one.term_freedom[k],
        )
        for index, one in enumerate(posteriors)
        for k, term in enumerate(one.model.dictionary.terms)
    ]
    names = ("model", "bounded", "share", "kernel", "lam", "degrees_of_freedom")
    return dict(zip(names, map(np.array, zip(*rows, strict=True)), strict=True))


def _fit_free(
    pair: SamplePair,
    data: Labelled,
    hints: tuple[FeatureGroup, ...],
    rng: np.random.Generator,
) -> Posterior:
    z = _balanced(pair.p, pair.q, rng)
    terms = [*build_dictionary(z, rng).terms, *hints]
    if z.shape[1] > 1:
        contrasts = contrast_directions(pair.p, pair.q, pair.sizes)
        terms += direction_terms("contrasts", z, contrasts, rng)
    if z.shape[1] > 2:
        columns = telling_columns(pair.p, pair.q, pair.sizes, rng)
        terms += direction_terms("telling columns", z, columns, rng)
    posterior = fit_posterior(LogisticModel(Dictionary(terms)), data)
    if z.shape[1] > 2:
        rows = random_rows(np.arange(len(data.x)), PURSUIT_ROWS, rng)
        logits = posterior.log_ratio(data.x[rows]) + data.offset + data.base[rows]
        residuals = data.labels[rows] - expit(logits)
        missed = residual_directions(data.x[rows], residuals, data.weights[rows], rng)
        if missed.size:
            terms += direction_terms("residual directions", z, missed, rng)
            posterior = fit_posterior(LogisticModel(Dictionary(terms)), data)
    return posterior


def _working_terms(posterior: Posterior) -> Dictionary:
    """Return the terms that took part in a fit, and the cheap linear and
    square ones.
    """
    pairs = zip(posterior.model.dictionary.terms, posterior.term_freedom, strict=True)
    cheap = ("linear", "squares")
    return Dictionary(
        [
            term
            for term, dof in pairs
            if dof > _IDLE_FREEDOM or term.name.startswith(cheap)
        ]
    )


def _charged_evidence(posterior: Posterior, d: int) -> float:
    """Return the log evidence, less a charge for each fitted direction.

    Such a direction enters a model as if given, which flatters the evidence.
    """
    names = [term.name for term in posterior.model.dictionary.terms]
    kinds = ([kind in name for name in names] for kind in _FITTED_DIRECTIONS)
    used = [np.tanh(posterior.term_freedom[terms].sum()) for terms in kinds]
    return posterior.log_evidence - _COST_OF_A_COLUMN * (d - 1) * sum(used)


def _balanced(x_p: Array, x_q: Array, rng: np.random.Generator) -> Array:
    size = int(np.clip(min(len(x_p), len(x_q)), *_BALANCED_ROWS))
    return np.vstack([random_rows(x, size, rng) for x in (x_p, x_q)])


def _labelled(pair: SamplePair) -> Labelled:
    """Return distinct rows, weighted so that each sample counts for its
    effective size.
    """
    sides = []
    for label, (z, size) in enumerate(zip((pair.p, pair.q), pair.sizes, strict=True)):
        first, labels = distinct_rows(z)
        weights = np.bincount(labels) * size / len(z)
        sides.append((z[first], np.full(len(first), float(label)), weights))
    rows, labels, weights = map(np.concatenate, zip(*sides, strict=True))
    return Labelled(rows, labels, weights, np.zeros(len(rows)))

"""The estimate that a stratified sample gives, with its error."""

from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from fire_is._cubature.components import Component
from fire_is._cubature.control_variates import Controlled, with_control_variates
from fire_is._cubature.ends import Ends
from fire_is._cubature.product import Product
from fire_is._cubature.strata import StratifiedSample
from fire_is._numerics.arrays import TINY, Array

# Control variates must cut the slices' spread to this share. A smaller gain may be
# luck, or be one that the whole sequence makes by being more even than its slices.
CLEAR_GAIN = 0.7
# Where the integrand jumps, every slice may have as many points on each side. The
# error is then still about this share of one point's term.
POINT_SHARE = 0.5
ROUNDING = 2e-15  # A sum's terms are rounded by this share, for each nat of their size.


@dataclass(frozen=True, eq=False)
class Measurement:
    """Estimates of k integrals or averages. Each is in units of exp(`log_unit`).

    A unit is the estimate for |h|, which keeps every square within floating point. For
    an integrand that is zero at every point, it is the estimate for h = 1.

    Attributes
    ----------
    value, log_unit : ndarray, shape (k,)
    sampling, granularity : ndarray, shape (k,)
        The error from the slices' spread and the control variates' fit, and that
        from single points.
    terms : ndarray, shape (n, k)
        Each point's part of the plain estimate.
    residuals : ndarray, shape (n, k)
        Each point's part of the error, after the control variates.
    """

    value: Array
    log_unit: Array
    sampling: Array
    granularity: Array
    terms: Array
    residuals: Array

    @property
    def stderr(self) -> Array:
        return np.hypot(self.sampling, self.granularity)

    @cached_property
    def is_zero(self) -> Array:
        """Whether each integrand is zero at every point."""
        return np.asarray(~self.terms.any(axis=0))

    @cached_property
    def effective_points(self) -> Array:
        """Kish's effective number of each integrand's absolute terms."""
        squares = np.einsum("nk,nk->k", self.terms, self.terms)
        return np.where(self.is_zero, np.inf, 1 / (squares + TINY))

    @cached_property
    def sizes(self) -> Array:
        """Each point's share of the absolute terms of all the integrands."""
        sizes = np.abs(self.terms).sum(axis=1)
        return sizes / (sizes.sum() + TINY)


def measure(
    sample: StratifiedSample, product: Product, average: bool, ends: Ends
) -> Measurement:
    """Estimate each integral of h q, or with `average` its ratio to that of q.

    Each is estimated plainly, with the densities as control variates, and with
    polynomials too. It keeps the simplest way that is not clearly beaten.
    """
    h, log_weights = product.integrand(sample.evaluated), sample.log_weights
    # The last column is the target's own mass.
    h = np.c_[h, np.ones(len(h))] * ends.factors(sample.evaluated.x)
    terms, log_totals = _scaled_terms(h, log_weights)
    log_unit = np.where(terms.any(axis=0), log_totals, log_totals[-1])[:-1]
    log_unit = np.nan_to_num(log_unit - average * log_totals[-1], nan=0, neginf=0)
    rounding = ROUNDING * (1 + np.nan_to_num(np.abs(log_totals[:-1]), posinf=0))

    def by(of_product: Controlled, of_target: Controlled) -> Measurement:
        value, residuals = of_product.totals[:-1], of_product.residuals[:, :-1]
        bias = of_product.bias[:-1]
        if average and (mass := of_target.totals[-1]):
            value = value / mass
            residuals = (residuals - of_target.residuals[:, -1:] * value) / abs(mass)
            bias = (bias - of_target.bias[-1] * value) / mass
        residuals = residuals - residuals.mean(axis=0)
        granularity = POINT_SHARE * np.abs(residuals).max(axis=0) + rounding
        return Measurement(
            value,
            log_unit,
            np.hypot(sample.spread_of(residuals), bias),
            granularity,
            terms[:, :-1],
            residuals,
        )

    ways = [Controlled(terms.sum(axis=0), terms, np.zeros(terms.shape[1]))]
    for expanded in _expansions(sample) if terms[:, :-1].any() else ():
        ways.append(with_control_variates(sample, terms, expanded))
    found = [by(way, way) for way in ways]
    if average:  # The target's mass may be known far better than an event's.
        of_target = min(
            ways, key=lambda way: sample.spread_of(way.residuals[:, -1:])[0]
        )
        found.insert(0, by(ways[0], of_target))
    return reduce(_better, found)


def _scaled_terms(h: Array, log_weights: Array) -> tuple[Array, Array]:
    """Return (n, k) terms whose absolute values sum to 1, and the logs of the sums."""
    logs = np.log(np.abs(h)) + log_weights[:, None]
    highest = np.nan_to_num(logs.max(axis=0), neginf=0)
    sizes = np.exp(logs - highest)
    totals = sizes.sum(axis=0)
    return np.sign(h) * sizes / np.maximum(totals, 1), highest + np.log(totals)


def _expansions(sample: StratifiedSample) -> list[Component | None]:
    """Return the components whose polynomials to try, where None is for no polynomials.

    They are the one with the most points, and the first, which is the target's own.
    """
    components = list(sample.strata)
    chosen = dict.fromkeys([components[0], components[sample.counts.argmax()]])
    return [None, *chosen] if len(components) > 1 else [*chosen]


def _better(simpler: Measurement, other: Measurement) -> Measurement:
    """Take from the `other` each estimate that is clearly the more precise."""
    wins = other.stderr < CLEAR_GAIN * simpler.stderr
    wins &= other.sampling < CLEAR_GAIN * simpler.sampling + ROUNDING
    names = ("value", "sampling", "granularity", "residuals")
    chosen = {n: np.where(wins, getattr(other, n), getattr(simpler, n)) for n in names}
    return replace(simpler, **chosen)

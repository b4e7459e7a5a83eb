"""How the place and width of each coordinate follow a few others, the hubs.

In a hierarchy the hubs are the groups' mean and spread. Taking their effect out learns
how far to centre each group (compare Gorinova, Moore and Hoffman,
https://arxiv.org/abs/1906.03028), and so straightens a funnel.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from fire_is._numerics.arrays import TINY, Array

# A slope can change along a logistic curve of a hub, with this steepness and middle,
# in standard deviations. It fades toward a funnel's neck about as a variance does.
STEEPNESS, MIDDLE = 2.0, 1.0
WIDEST_LOG_WIDTH = 20.0  # within a fit, so that single precision holds its square
SWEEPS = 5  # of Gauss–Newton steps; the last three mostly drop needless terms
# The squared standard score that a term must reach to stay. Each one that is only noise
# makes the hubs stiffer.
LEAST_SCORE = 4.0
FUNNEL_SLOPE = 0.2  # of a log width in a hub: a factor of 3 across the hub's range
MOST_NOISE = 1.0  # the mean squared miss of a coordinate that others pull hard on
LONGEST_STEP = 1.0  # in a log width, so that a linear model of its effect holds


@dataclass(frozen=True, eq=False)
class Coupling:
    """v = place(h) + width(h) × u, where h is v at the hubs, and they keep their u."""

    hubs: Array  # (k,) their columns
    sides: Array  # (k,) 1 if the others widen as a hub grows, and else −1
    places: Array  # (terms, d) coefficients
    log_widths: Array  # (terms, d)

    @classmethod
    def none(cls, dimension: int) -> "Coupling":
        return cls(np.zeros(0, int), np.zeros(0), *np.zeros((2, 1, dimension)))

    def terms(self, h: Array) -> Array:
        """(n, (k + 1)²) at (n, k) hubs: products of (1, h) and (1, the curves of h).

        Deep in a neck, only the linear terms are left.
        """
        straight, bent = self._factors(h)
        return (straight[:, :, None] * bent[:, None]).reshape(len(h), -1)

    def term_slopes(self, h: Array) -> Array:
        """(n, k, terms) their derivatives in each hub."""
        n, k = h.shape
        straight, bent = self._factors(h)
        rises = STEEPNESS * self.sides * bent[:, 1:] * (1 - bent[:, 1:])
        slopes = np.zeros((n, k, k + 1, k + 1), h.dtype)
        for hub in range(k):
            slopes[:, hub, hub + 1] = bent
            slopes[:, hub, :, hub + 1] += straight * rises[:, [hub]]
        return slopes.reshape(n, k, (k + 1) ** 2)

    def _factors(self, h: Array) -> tuple[Array, Array]:
        ones = np.ones((len(h), 1), h.dtype)
        curves = expit(STEEPNESS * (self.sides * h - MIDDLE)).astype(h.dtype)
        return np.hstack([ones, h]), np.hstack([ones, curves])

    def shape_at(self, points: Array) -> tuple[Array, Array]:
        """The (n, d) places and log widths, at points of either u or v."""
        terms = self.terms(points[:, self.hubs])
        places, log_widths = (
            terms @ own.astype(terms.dtype) for own in (self.places, self.log_widths)
        )
        return places, log_widths

    def coupled(self, u: Array) -> Array:
        places, log_widths = self.shape_at(u)
        return places + np.exp(log_widths) * u

    def uncoupled(self, v: Array) -> Array:
        places, log_widths = self.shape_at(v)
        return (v - places) * np.exp(-log_widths)

    def log_jacobian(self, h: Array) -> Array:
        """(n,) of v in u, at (n, k) values of the hubs."""
        return self.terms(h) @ self.log_widths.sum(axis=1)

    def pull_back(self, v: Array, gradient: Array) -> tuple[Array, Array]:
        """u, and the gradient of its log density; from those of v."""
        if not len(self.hubs):
            return v, gradient
        places, log_widths = self.shape_at(v)
        widths = np.exp(log_widths)
        u, pulled = (v - places) / widths, gradient * widths
        by_term = gradient @ self.places.T + (pulled * u + 1) @ self.log_widths.T
        slopes = self.term_slopes(v[:, self.hubs])
        pulled[:, self.hubs] += np.einsum("nkt,nt->nk", slopes, by_term)
        return u, pulled


def fit_coupling(
    v: Array, gradient: Array, hubs: Array, independent: float
) -> Coupling:
    """To (n, d) standardised points, worth so many `independent` ones.

    For a unit normal, u plus its gradient is zero. Each coordinate minimises the square
    of that sum, which is Fisher's divergence.
    """
    v, gradient = v.astype(np.float32), gradient.astype(np.float32)
    # A width is roughly the inverse of the gradient's size.
    sizes = np.abs(gradient - np.median(gradient, axis=0))
    sizes += sizes.mean(axis=0) * 1e-4 + 1e-6
    slopes = -np.linalg.pinv(np.c_[np.ones(len(v)), v[:, hubs]]) @ np.log(sizes)
    shell = Coupling(
        hubs, np.where(slopes[1:].sum(axis=1) < 0, -1.0, 1.0), slopes, slopes
    )
    terms = shell.terms(v[:, hubs])
    places, log_widths = np.zeros((2, terms.shape[1], v.shape[1]), np.float32)
    log_widths[:: len(hubs) + 1] = slopes

    is_barred = _lasting_in_neck(slopes[1:])

    def widths() -> Array:
        return np.exp((terms @ log_widths).clip(-WIDEST_LOG_WIDTH, WIDEST_LOG_WIDTH))

    for sweep in range(SWEEPS):
        dependence, width = max(len(v) / independent, 1) * (sweep > 0), widths()
        u, pulled = (v - terms @ places) / width, gradient * width
        places += _step(terms, places, 1 / width, u + pulled, dependence, is_barred)
        u = (v - terms @ places) / width
        # The best common factor has a closed form.
        factors = np.sqrt((u.std(axis=0) + 1e-6) / (pulled.std(axis=0) + 1e-6))
        u, pulled = u / factors, pulled * factors
        log_widths[0] += np.log(factors)
        step = _step(terms, log_widths, u - pulled, u + pulled, dependence)
        log_widths += step / np.maximum((terms @ step).std(axis=0) / LONGEST_STEP, 1)
    fitted = np.array([places, log_widths], np.float64)
    fitted[:, :, hubs] = 0
    fitted[:, :, ~(np.abs(terms @ fitted[1]).max(axis=0) < WIDEST_LOG_WIDTH)] = 0
    return Coupling(hubs, shell.sides, *np.nan_to_num(fitted))


def _lasting_in_neck(slopes: Array) -> Array:
    """(d, terms) those that a place must do without, given (k, d) slopes of log widths.

    As a neck narrows, the place must settle on a linear function of the other hubs.
    """
    narrows = np.abs(np.vstack([0 * slopes[:1].sum(axis=0), slopes]).T) > FUNNEL_SLOPE
    is_curve = np.arange(narrows.shape[1]) > 0
    fades = narrows[:, None, :]
    is_barred = (
        ~fades & (is_curve | narrows[:, :, None]) & narrows.any(axis=1)[:, None, None]
    )
    return is_barred.reshape(len(narrows), -1)


def _step(
    terms: Array,
    now: Array,
    factors: Array,
    misses: Array,
    dependence: float,
    is_barred: Array | bool = False,
) -> Array:
    """The change to the (t, d) coefficients `now` that best explains (n, d) `misses`.

    Coordinate j is regressed on the (n, t) `terms` times `factors[:, j]`. A term's
    ridge is the stronger the smaller it is now, which drives needless ones to zero
    (Frommlet and Nuel, https://doi.org/10.1371/journal.pone.0148620). `dependence` is
    the number of points that are worth one, or 0 for a plain ridge. Barred terms are 0.
    """
    n, t = terms.shape
    pairs = (terms[:, :, None] * terms[:, None]).reshape(n, -1)
    grams = ((factors**2).T @ pairs).reshape(-1, t, t).astype(np.float64)
    ridges = np.einsum("djj->dj", grams) / n + TINY
    # A larger miss is that of the fit so far, which this step will remove.
    noise = np.minimum(np.mean(misses**2, axis=0), MOST_NOISE)[:, None]
    ridges = ridges * (1e-2 + noise) + dependence * LEAST_SCORE * noise / (
        now.T**2 + 1e-8
    )
    ridges[:, 0] = 0
    ridges = np.where(is_barred, 1e100, ridges)
    # Single precision resolves no less, and the next sweep makes up for it.
    grams[:, range(t), range(t)] += ridges + 1e-6 * np.einsum("djj->dj", grams) + 1e-30
    sides = (factors * misses).T @ terms - ridges * now.T
    grams[~np.isfinite(grams).all(axis=(1, 2))] = np.eye(t)
    return np.linalg.solve(grams, sides[:, :, None])[:, :, 0].T

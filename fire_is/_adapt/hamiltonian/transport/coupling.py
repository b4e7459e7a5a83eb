"""An affine coupling layer: each coordinate's location and scale follow a few others.

In a hierarchy those others are the hyperparameters, such as the groups' mean and
spread. Taking their effect out learns how far to non-centre each group (compare
Gorinova, Moore and Hoffman, https://arxiv.org/abs/1906.03028), and so straightens a
funnel.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import expit

from fire_is._adapt.hamiltonian.transport.layers import Mapped, unchanged
from fire_is._numerics.arrays import TINY, Array

# A slope can change along a logistic curve of a hyperparameter, with this steepness and
# middle in standard deviations. It fades toward a funnel's neck as a variance does.
STEEPNESS, MIDDLE = 2.0, 1.0
LARGEST_LOG_SCALE = 20.0  # within a fit, so that single precision holds its square
SWEEPS = 5  # of Gauss–Newton steps; the last three mostly drop needless terms
# The squared standard score that a term must reach to stay. Each one that is only noise
# makes the hyperparameters stiffer.
LEAST_SCORE = 4.0
FUNNEL_SLOPE = 0.2  # of a log scale: a factor of 3 across a hyperparameter's range
MOST_NOISE = 1.0  # the mean squared miss of a coordinate that others pull hard on
LONGEST_STEP = 1.0  # in a log scale, so that a linear model of its effect holds


@dataclass(frozen=True, eq=False)
class Coupling:
    """The map v = location(h) + scale(h) × u, where h is the k hyperparameters.

    The hyperparameters themselves pass through unchanged.
    """

    hyperparameters: Array  # (k,) their columns
    signs: Array  # (k,) 1 if the others widen as it grows, and else −1
    locations: Array  # (terms, d) coefficients
    log_scales: Array  # (terms, d)

    @classmethod
    def none(cls, dimension: int) -> "Coupling":
        """Return the identity map."""
        return cls(np.zeros(0, int), np.zeros(0), *np.zeros((2, 1, dimension)))

    def terms(self, h: Array) -> Array:
        """Return the (n, (k + 1)²) regressors at (n, k) hyperparameters.

        They are the products of (1, h) and (1, logistic curves of h). Deep in a
        funnel's neck, only the linear terms are left.
        """
        straight, bent = self._factors(h)
        return (straight[:, :, None] * bent[:, None]).reshape(len(h), -1)

    def term_slopes(self, h: Array) -> Array:
        """Return the (n, k, terms) derivatives of the regressors with respect to h."""
        n, k = h.shape
        straight, bent = self._factors(h)
        rises = self._rises(bent)
        slopes = np.zeros((n, k, k + 1, k + 1), h.dtype)
        for index in range(k):
            slopes[:, index, index + 1] = bent
            slopes[:, index, :, index + 1] += straight * rises[:, [index]]
        return slopes.reshape(n, k, (k + 1) ** 2)

    def _factors(self, h: Array) -> tuple[Array, Array]:
        """Return (1, h) and (1, logistic curves of h), each in shape (n, k + 1)."""
        straight, bent = np.ones((2, len(h), h.shape[1] + 1), h.dtype)
        straight[:, 1:], bent[:, 1:] = h, expit(STEEPNESS * (self.signs * h - MIDDLE))
        return straight, bent

    def _rises(self, bent: Array) -> Array:
        """Return the (n, k) slopes of the logistic curves among the `_factors`."""
        return STEEPNESS * self.signs * bent[:, 1:] * (1 - bent[:, 1:])

    def term_products(self, h: Array) -> tuple[Array, Array]:
        """Return the (n, p) distinct products of two regressors, at (n, k) points h.

        The second result, in shape (terms, terms), gives the column of each pair.
        """
        one, other = np.triu_indices(h.shape[1] + 1)
        straight, bent = (own[:, one] * own[:, other] for own in self._factors(h))
        places = np.zeros((h.shape[1] + 1,) * 2, int)
        places[one, other] = places[other, one] = np.arange(len(one))
        columns = places[:, None, :, None] * len(one) + places[None, :, None, :]
        products = np.einsum("ni,nj->nij", straight, bent, order="C")
        return products.reshape(len(h), -1), columns.reshape(places.size, -1)

    def shape_at(self, points: Array) -> tuple[Array, Array]:
        """Return the (n, d) locations and log scales, at points of either u or v."""
        terms = self.terms(points[:, self.hyperparameters])
        locations, log_scales = (
            terms @ own.astype(terms.dtype) for own in (self.locations, self.log_scales)
        )
        return locations, log_scales

    def forward(self, points: Array) -> Mapped:
        return self._mapped(points, is_forward=True)

    def inverse(self, points: Array) -> Mapped:
        return self._mapped(points, is_forward=False)

    def _mapped(self, points: Array, is_forward: bool) -> Mapped:
        if not len(self.hyperparameters):
            return unchanged(points)
        straight, bent = self._factors(points[:, self.hyperparameters])
        terms = (straight[:, :, None] * bent[:, None]).reshape(len(points), -1)
        locations, log_scales = terms @ self.locations, terms @ self.log_scales
        widths = np.exp(log_scales)
        u = points if is_forward else (points - locations) / widths

        def pull_back(gradient: Array) -> Array:
            pulled = gradient * widths
            by_term = gradient @ self.locations.T + (pulled * u + 1) @ self.log_scales.T
            by_term = by_term.reshape(*bent.shape, -1)
            by_straight = np.einsum("nij,nj->ni", by_term[:, 1:], bent)
            by_bent = np.einsum("nij,ni->nj", by_term[:, :, 1:], straight)
            pulled[:, self.hyperparameters] += by_straight + by_bent * self._rises(bent)
            return pulled

        result = locations + widths * u if is_forward else u
        return Mapped(result, log_scales.sum(axis=1), pull_back)


def log_sizes_of(gradient: Array) -> Array:
    """Return the logs of the (n, d) gradients' sizes. A scale is roughly an inverse."""
    gradient = gradient.astype(np.float32)
    sizes = np.abs(gradient - np.median(gradient, axis=0))
    return np.log(sizes + (sizes.mean(axis=0) * 1e-4 + 1e-6))


def fit_coupling(
    v: Array,
    gradient: Array,
    hyperparameters: Array,
    independent: float,
    log_sizes: Array | None = None,
) -> Coupling:
    """Fit to (n, d) standardised points, which are worth so many `independent` ones.

    For a unit normal, u plus its gradient is zero. Each coordinate minimises the square
    of that sum, which is the Fisher divergence. `hyperparameters` holds their columns.
    Several fits to the same points can share the `log_sizes_of` their gradient.
    """
    v, gradient = np.asarray(v, np.float32), np.asarray(gradient, np.float32)
    log_sizes = log_sizes_of(gradient) if log_sizes is None else log_sizes
    slopes = -np.linalg.pinv(np.c_[np.ones(len(v)), v[:, hyperparameters]]) @ log_sizes
    shell = Coupling(
        hyperparameters, np.where(slopes[1:].sum(axis=1) < 0, -1.0, 1.0), slopes, slopes
    )
    terms = shell.terms(v[:, hyperparameters])
    step_for = partial(_step, terms, *shell.term_products(v[:, hyperparameters]))
    locations, log_scales = np.zeros((2, terms.shape[1], v.shape[1]), np.float32)
    log_scales[:: len(hyperparameters) + 1] = slopes

    is_barred = _lasting_in_neck(slopes[1:])

    def widths() -> Array:
        return np.exp((terms @ log_scales).clip(-LARGEST_LOG_SCALE, LARGEST_LOG_SCALE))

    for sweep in range(SWEEPS):
        dependence, width = max(len(v) / independent, 1) * (sweep > 0), widths()
        u, pulled = (v - terms @ locations) / width, gradient * width
        locations += step_for(locations, 1 / width, u + pulled, dependence, is_barred)
        u = (v - terms @ locations) / width
        # The best common factor has a closed form.
        factors = np.sqrt((u.std(axis=0) + 1e-6) / (pulled.std(axis=0) + 1e-6))
        u, pulled = u / factors, pulled * factors
        log_scales[0] += np.log(factors)
        step = step_for(log_scales, u - pulled, u + pulled, dependence)
        log_scales += step / np.maximum((terms @ step).std(axis=0) / LONGEST_STEP, 1)
    fitted = np.array([locations, log_scales], np.float64)
    fitted[:, :, hyperparameters] = 0
    fitted[:, :, ~(np.abs(terms @ fitted[1]).max(axis=0) < LARGEST_LOG_SCALE)] = 0
    return Coupling(hyperparameters, shell.signs, *np.nan_to_num(fitted))


def _lasting_in_neck(slopes: Array) -> Array:
    """Return a (d, terms) mask of the terms that each location must do without.

    `slopes` holds the (k, d) slopes of the log scales. As a neck narrows, the location
    must settle on a linear function of the other hyperparameters.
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
    products: Array,
    columns: Array,
    now: Array,
    factors: Array,
    misses: Array,
    dependence: float,
    is_barred: Array | bool = False,
) -> Array:
    """Return the change to (t, d) coefficients that best explains (n, d) `misses`.

    `now` holds the coefficients. Coordinate j is regressed on the (n, t) `terms` times
    `factors[:, j]`. The smaller a term is now, the stronger is its ridge, which drives
    needless ones to zero (Frommlet and Nuel,
    https://doi.org/10.1371/journal.pone.0148620). `dependence` is the number of points
    that are worth one, or 0 for a plain ridge. Barred terms are kept at 0. `products`
    and `columns` are the terms' `term_products`.
    """
    n, t = terms.shape
    grams = np.take(((factors**2).T @ products).astype(np.float64), columns, axis=1)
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

"""Where a density is not zero, learned from points on both sides.

It is the inside of a few soft, curved faces: a product of logistic regressions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import NOTICEABLE_SHARE, normalised, subsample

MOST_FACES = 12  # Each further face costs a fit of all of them.
# In more dimensions, the products of coordinates outnumber the points near a face.
MOST_DIMENSIONS_FOR_PRODUCTS = 6
# These are the prior standard deviations of a face's coefficients, for each point,
# since more points can place a sharper face.
SLOPE_SD = 0.15
CURVATURE_SD = 0.015
# So many points are added to the count, so that a few can place a face.
HEAD_START = 50
FACE_COST = 3.0  # Another face must gain so many nats of likelihood.
TRIED_DIRECTIONS = 64  # A new face starts as the best of so many planes.
FIRST_EDGE = 0.97  # It keeps this share of the inside points at first.
FIRST_STEEPNESS = 4  # Its log odds for each standard deviation leave it free to move.
DECILE_RANGE = 2.5  # A normal's outer deciles are so many standard deviations apart.
SOFTENING = 3  # A loosened face is less steep by this factor.
LOOSENING = 2  # It also has so much added to its log odds.
# The loss matters only to within a face's cost.
SOLVER = {"maxiter": 150, "ftol": 1e-4}
FARTHEST = 1e3  # A face says nothing new of points beyond so many standard deviations.
FEWEST_OUTSIDE = 3  # Fewer points cannot place a boundary.
CLASSIFIED_POINTS = 2000  # This bounds the time of a fit.
# No boundary matters so many nats below a typical point's weight.
FAINTEST_POINT = 12.0
# In a subsample, points near the boundary count so much, against 1 for each side.
SURPRISE_PRIORITY = 4


@dataclass(frozen=True, eq=False)
class Support:
    """A classifier of the points at which the target is not zero.

    Each row of `faces` holds the coefficients of a quadratic that is positive inside.
    It takes the coordinates after standardising by `centre` and `scale`.
    """

    centre: Array
    scale: Array
    faces: Array

    @classmethod
    def around(cls, x: Array) -> "Support":
        """Return a support that is standardised to (n, d) points, with no faces yet."""
        lower, centre, upper = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
        return cls(centre, (upper - lower) / DECILE_RANGE + TINY, np.zeros((0, 0)))

    def terms(self, x: Array) -> Array:
        """Return the features: 1, the coordinates, and their squares or products."""
        y = np.nan_to_num((x - self.centre) / self.scale).clip(-FARTHEST, FARTHEST)
        d = y.shape[1]
        has_products = d <= MOST_DIMENSIONS_FOR_PRODUCTS
        first, second = np.triu_indices(d) if has_products else np.diag_indices(d)
        return np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second]])

    def log_prob_inside(self, x: Array) -> Array:
        """Return the log probability that each of (n, d) points is inside."""
        return log_expit(self.terms(x) @ self.faces.T).sum(axis=1)

    def loosened(self) -> "Support":
        """Return a softer, larger copy, which holds nearly all that may be inside."""
        faces = self.faces / SOFTENING
        faces[:, 0] += LOOSENING
        return replace(self, faces=faces)


def learn_support(
    x: Array,
    is_zero: Array,
    log_weights: Array,
    old: Support | None,
    rng: np.random.Generator,
) -> Support | None:
    """Fit a support to (n, d) points, or keep the `old` one if they say too little.

    `is_zero` marks the points outside, and `log_weights` make the points stand for the
    flows that the support will cut.
    """
    if is_zero.all() or normalised(log_weights) @ is_zero < NOTICEABLE_SHARE:
        return old
    # The upper quartile is typical, as the early points have next to no weight.
    typical = np.quantile(log_weights[~is_zero], 0.75, method="lower")
    near = log_weights >= typical - FAINTEST_POINT
    x, is_zero = x[near], is_zero[near]
    if (~is_zero).sum() < 2 * x.shape[1] + 5 or is_zero.sum() < FEWEST_OUTSIDE:
        return old
    priority = np.where(is_zero, 1 / is_zero.sum(), 1 / (~is_zero).sum())
    if old is not None:
        # Points near the old boundary, or on its wrong side, say the most of it.
        surprise = np.abs(np.exp(old.loosened().log_prob_inside(x)) - ~is_zero) + TINY
        priority += SURPRISE_PRIORITY * surprise / surprise.sum()
    chosen = subsample(priority, CLASSIFIED_POINTS, rng)[0]
    return fit_support(x[chosen], ~is_zero[chosen], rng)


def fit_support(x: Array, inside: Array, rng: np.random.Generator) -> Support:
    """Fit faces that separate the `inside` points, adding more while they pay."""
    d = x.shape[1]
    support = Support.around(x[inside])
    terms = support.terms(x)
    is_linear = np.arange(terms.shape[1]) <= d
    prior_sd = np.where(is_linear, SLOPE_SD, CURVATURE_SD) * (len(x) + HEAD_START)
    flat = np.zeros((0, terms.shape[1]))
    # One curved face starts best from nothing; flat ones, from the points to cut off.
    best_loss, best = _train(np.zeros((1, terms.shape[1])), terms, inside, prior_sd)
    last_loss = np.inf
    while len(flat) < MOST_FACES:
        face = _next_face(flat, terms, inside, d, rng)
        if face is None:
            break
        loss, flat = _train(np.vstack([flat, face]), terms, inside, prior_sd)
        if loss < best_loss:
            best_loss, best = loss, flat
        if loss > last_loss:
            break
        last_loss = loss
    return replace(support, faces=best)


def _next_face(
    faces: Array, terms: Array, inside: Array, d: int, rng: np.random.Generator
) -> Array | None:
    """Return the plane that cuts off the most outside points that no face does yet."""
    y = terms[:, 1 : d + 1]
    missed = y[~inside & (terms @ faces.T > 0).all(axis=1)]
    if len(missed) < 2:
        return None
    whitener = np.linalg.pinv(np.atleast_2d(np.cov(y[inside].T)))
    toward = rng.choice(missed, TRIED_DIRECTIONS) @ whitener
    toward /= np.linalg.norm(toward, axis=1, keepdims=True)
    directions = np.vstack([np.eye(d), -np.eye(d), toward])
    edges = np.quantile(y[inside] @ directions.T, FIRST_EDGE, axis=0)
    best = (missed @ directions.T > edges).sum(axis=0).argmax()
    curvatures = np.zeros(terms.shape[1] - d - 1)
    return FIRST_STEEPNESS * np.r_[edges[best], -directions[best], curvatures]


def _train(
    start: Array, terms: Array, inside: Array, prior_sd: Array
) -> tuple[float, Array]:
    """Fit the faces from `start`, and return their penalised loss and coefficients."""

    def loss(flat: Array) -> tuple[float, Array]:
        """Return minus the log posterior of the faces, and its gradient."""
        faces = flat.reshape(start.shape)
        log_odds = terms @ faces.T
        log_in = np.minimum(log_expit(log_odds).sum(axis=1), -1e-12)
        prob_outside = -np.expm1(log_in)
        value = -np.where(inside, log_in, np.log(prob_outside)).sum()
        value += 0.5 * np.sum((faces / prior_sd) ** 2)
        slopes = np.where(inside, -1, np.exp(log_in) / prob_outside)[:, None] * expit(
            -log_odds
        )
        return value, (slopes.T @ terms + faces / prior_sd**2).ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=SOLVER)
    return found.fun + FACE_COST * len(start), found.x.reshape(start.shape)

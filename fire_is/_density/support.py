"""Where a density is not zero, learned from points on both sides.

It is the inside of a few soft, curved faces: a product of logistic regressions.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import normalised, subsample

MOST_FACES = 12  # each costs a fit of all of them
MOST_DIMENSIONS_FOR_PRODUCTS = 6  # in more, they outnumber the points near a face
# Prior standard deviations of a face's coefficients, for each point: more points can
# place a sharper face.
SLOPE_SD = 0.15
CURVATURE_SD = 0.015
HEAD_START = 50  # points added to those, so that a few can place a face at all
FACE_COST = 3.0  # nats of likelihood that another face must gain
TRIED_DIRECTIONS = 64  # toward outside points; training then turns the best
FIRST_EDGE = 0.97  # the share of the inside points that a new face keeps
FIRST_STEEPNESS = 4  # its log odds for each standard deviation: soft enough to move
DECILE_RANGE = 2.5  # a normal's, in standard deviations
SOFTENING = 3  # the factor by which a loosened face is less steep
LOOSENING = 2  # and the log odds that it adds
SOLVER = {"maxiter": 150, "ftol": 1e-4}  # the loss matters only to within a face's cost
FARTHEST = 1e3  # standard deviations; a face says nothing new of points beyond
FEWEST_OUTSIDE = 3  # points; fewer cannot place a boundary
LEAST_MASS_OUTSIDE = 0.002  # of the flows; less would not show in the answer
CLASSIFIED_POINTS = 2000  # bounds the time of a fit
FAINTEST_POINT = 12.0  # nats of weight below a typical one; no boundary matters there
SURPRISE_PRIORITY = 4  # of points near the boundary, against 1 for each of its sides


@dataclass(frozen=True, eq=False)
class Support:
    centre: Array  # (d,)
    scale: Array  # (d,)
    faces: Array  # (k, terms) coefficients of quadratics that are positive inside

    @classmethod
    def around(cls, x: Array) -> "Support":
        """Standardised to (n, d) points, with no faces yet."""
        lower, centre, upper = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
        return cls(centre, (upper - lower) / DECILE_RANGE + TINY, np.zeros((0, 0)))

    def terms(self, x: Array) -> Array:
        """(n, terms): 1, the standardised coordinates, their squares or products."""
        y = np.nan_to_num((x - self.centre) / self.scale).clip(-FARTHEST, FARTHEST)
        d = y.shape[1]
        has_products = d <= MOST_DIMENSIONS_FOR_PRODUCTS
        first, second = np.triu_indices(d) if has_products else np.diag_indices(d)
        return np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second]])

    def log_prob_inside(self, x: Array) -> Array:
        """That each of (n, d) points is inside."""
        return log_expit(self.terms(x) @ self.faces.T).sum(axis=1)

    def loosened(self) -> "Support":
        """Softer and farther out, so as to hold nearly all that may be inside."""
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
    """From (n, d) points, some of which are zero; the `old` one if they say too little.

    `log_weights` make the points stand for the flows that the support will cut.
    """
    if is_zero.all() or normalised(log_weights) @ is_zero < LEAST_MASS_OUTSIDE:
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
    """Add faces while they pay. `inside` marks which of the (n, d) points are."""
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
    """The plane that cuts off the most outside points which no face does yet."""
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
    """The least penalised loss, and the faces that have it."""

    def loss(flat: Array) -> tuple[float, Array]:
        faces = flat.reshape(start.shape)
        heights = terms @ faces.T
        log_in = np.minimum(log_expit(heights).sum(axis=1), -1e-12)
        chance_out = -np.expm1(log_in)
        value = -np.where(inside, log_in, np.log(chance_out)).sum()
        value += 0.5 * np.sum((faces / prior_sd) ** 2)
        pulls = np.where(inside, -1, np.exp(log_in) / chance_out)[:, None] * expit(
            -heights
        )
        return value, (pulls.T @ terms + faces / prior_sd**2).ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options=SOLVER)
    return found.fun + FACE_COST * len(start), found.x.reshape(start.shape)

"""Where a density is not zero, learned from points on both sides: the inside of a few soft, curved faces."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, log_expit

from fire_is._numerics.arrays import Array

MOST_FACES = 12
MOST_DIMENSIONS_FOR_PRODUCTS = 6
# Prior standard deviations of a face's coefficients, for each point: more points can place a sharper face.
SLOPE_SD, CURVATURE_SD = 0.15, 0.015
FACE_COST = 3.0  # nats of likelihood that another face must gain
EDGE_LOGIT = 3.0  # the log odds of being inside, at the last point that is
TRIED_DIRECTIONS = 64
FARTHEST = 1e3  # standard deviations; a face says nothing new of points beyond


@dataclass(frozen=True, eq=False)
class Support:
    centre: Array  # (d,)
    scale: Array  # (d,)
    faces: Array  # (k, terms) coefficients of quadratics that are positive inside
    box: Array | None = None  # (d, 2) if every face is a limit of one coordinate: the farthest out that they can be

    @classmethod
    def around(cls, x: Array) -> "Support":
        """Standardised to (n, d) points, with no faces yet."""
        lower, centre, upper = np.quantile(x, [0.1, 0.5, 0.9], axis=0)
        return cls(centre, (upper - lower) / 2.5 + 1e-300, np.zeros((0, 0)))

    def terms(self, x: Array) -> Array:
        """(n, terms): 1, the standardised coordinates, and their squares or products."""
        y = np.nan_to_num((x - self.centre) / self.scale).clip(-FARTHEST, FARTHEST)
        d = y.shape[1]
        first, second = np.triu_indices(d) if d <= MOST_DIMENSIONS_FOR_PRODUCTS else np.diag_indices(d)
        return np.column_stack([np.ones(len(y)), y, y[:, first] * y[:, second]])

    def log_chance(self, x: Array) -> Array:
        """That each of (n, d) points is inside."""
        return log_expit(self.terms(x) @ self.faces.T).sum(axis=1)

    def loosened(self) -> "Support":
        """Softer and farther out, so as to hold nearly all that may be inside."""
        faces = self.faces / 3
        faces[:, 0] += 2
        return replace(self, faces=faces)


def fit_support(x: Array, inside: Array, rng: np.random.Generator) -> Support:
    """By penalised likelihood, adding faces while they pay. `inside` marks which of the (n, d) points are."""
    d = x.shape[1]
    support = Support.around(x[inside])
    terms = support.terms(x)
    prior_sd = np.r_[np.full(d + 1, SLOPE_SD), np.full(terms.shape[1] - d - 1, CURVATURE_SD)] * (len(x) + 50)
    flat = np.zeros((0, terms.shape[1]))
    # One curved face starts best from nothing; flat ones, from the points that they are to cut off.
    best_loss, best = _train(np.zeros((1, terms.shape[1])), terms, inside, prior_sd)
    last_loss = np.inf
    while len(flat) < MOST_FACES and (face := _next_face(flat, terms, inside, d, rng)) is not None:
        loss, flat = _train(np.vstack([flat, face]), terms, inside, prior_sd)
        if loss < best_loss:
            best_loss, best = loss, flat
        if loss > last_loss:
            break
        last_loss = loss
    return replace(support, faces=best)


def fit_box(frame: Support, x: Array, inside: Array) -> Support | None:
    """Limits on single coordinates, if they explain every outside point. They are the usual kind, and sharp."""
    d = x.shape[1]
    signed = np.hstack([-x, x])
    last_inside = signed[inside].max(axis=0)
    beyond = signed[~inside] > last_inside
    if not beyond.any(axis=1).all():
        return None
    # Only a point that is beyond one side alone shows that there is a limit on that side.
    beyond &= (beyond.sum(axis=1) == 1)[:, None]
    sides = np.flatnonzero(beyond.any(axis=0))
    box = np.tile([-np.inf, np.inf], (d, 1))
    faces = np.zeros((len(sides), frame.terms(x[:1]).shape[1]))
    for face, side in zip(faces, sides, strict=True):
        is_upper, column = divmod(int(side), d)
        sign = 1 if is_upper else -1
        first_outside = signed[~inside][beyond[:, side], side].min()
        box[column, is_upper] = sign * first_outside
        steepness = 2 * EDGE_LOGIT / (first_outside - last_inside[side])
        face[0] = steepness * ((first_outside + last_inside[side]) / 2 - sign * frame.centre[column])
        face[1 + column] = -steepness * sign * frame.scale[column]
    return replace(frame, faces=faces, box=box)


def _next_face(faces: Array, terms: Array, inside: Array, d: int, rng: np.random.Generator) -> Array | None:
    """The plane, along an axis or toward an outside point, that cuts off the most points which no face does yet."""
    y = terms[:, 1 : d + 1]
    missed = y[~inside & (terms @ faces.T > 0).all(axis=1)]
    if len(missed) < 2:
        return None
    whitener = np.linalg.pinv(np.atleast_2d(np.cov(y[inside].T)))
    toward = rng.choice(missed, TRIED_DIRECTIONS) @ whitener
    directions = np.vstack([np.eye(d), -np.eye(d), toward / np.linalg.norm(toward, axis=1, keepdims=True)])
    edges = np.quantile(y[inside] @ directions.T, 0.97, axis=0)
    best = (missed @ directions.T > edges).sum(axis=0).argmax()
    return 4 * np.r_[edges[best], -directions[best], np.zeros(terms.shape[1] - d - 1)]


def _train(start: Array, terms: Array, inside: Array, prior_sd: Array) -> tuple[float, Array]:
    """The least penalised loss, and the faces that have it."""

    def loss(flat: Array) -> tuple[float, Array]:
        faces = flat.reshape(start.shape)
        heights = terms @ faces.T
        log_in = np.minimum(log_expit(heights).sum(axis=1), -1e-12)
        chance_out = -np.expm1(log_in)
        value = -np.where(inside, log_in, np.log(chance_out)).sum() + 0.5 * np.sum((faces / prior_sd) ** 2)
        pulls = np.where(inside, -1, np.exp(log_in) / chance_out)[:, None] * expit(-heights)
        return value, (pulls.T @ terms + faces / prior_sd**2).ravel()

    found = minimize(loss, start.ravel(), jac=True, method="L-BFGS-B", options={"maxiter": 150, "ftol": 1e-4})
    return found.fun + FACE_COST * len(start), found.x.reshape(start.shape)

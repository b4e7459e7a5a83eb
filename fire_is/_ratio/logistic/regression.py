"""Penalised logistic regression whose penalties maximise the marginal likelihood.

The posterior is Laplace's approximation, https://doi.org/10.1162/neco.1992.4.5.720.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import expit, log_expit

from fire_is._numerics.arrays import Array, in_blocks, row_blocks
from fire_is._numerics.linear import RidgeSystem
from fire_is._numerics.ridge import Penalties
from fire_is._ratio.logistic.features import Dictionary
from fire_is._ratio.samples import BLOCK_ROWS

_MAX_STEPS = 40  # This stops the bounded model, which is not convex.
# These are enough to choose the penalties. The rest only refine the fit.
_MAX_ROWS = 40_000
# Prior variances: of the coefficients that have no term, and of each term at the start.
_FREE_PRIOR = ([1e4], 0.1)  # The level is all but free.
_BOUNDED_PRIOR = ([1.0, 9.0], 1.0)  # The data can hardly tell level from intercept.
# So many updates of the penalties cost about as much as the step.
_UPDATES_PER_STEP = 4
_FEWEST_UPDATED_STEPS = 3  # The penalties lag behind the coefficients.
_NEAR_MODE = 2  # At this Newton decrement, the fit is about a nat from its best.
_AT_MODE = 0.3  # This decrement is far inside the posterior's own spread.
_REFINING_STEPS = 4  # Each is a pass over all the rows.
_REFINED = 1e-3  # After this decrement for each row, the next step would be negligible.
_STEP_LENGTHS = 0.5 ** np.arange(12)
_LARGEST_LOGIT = 30  # This keeps single-precision products clear of subnormal numbers.
_JITTER = 3e-6  # Single precision can leave the curvature indefinite by this share.


@dataclass(frozen=True)
class Labelled:
    """Rows, with label 1 for the numerator's, and their weights in the likelihood."""

    x: Array
    labels: Array
    weights: Array
    # This is a known part of the log ratio at each row, which the model adds to.
    base: Array

    @property
    def offset(self) -> float:
        """Return the log odds where the ratio is 1."""
        odds = self.weights @ self.labels / (self.weights @ (1 - self.labels))
        return float(np.log(odds))

    def misfit(self, log_ratio: Array) -> float:
        logits = log_ratio + self.offset + self.base
        return float(self.weights @ (np.logaddexp(0, logits) - self.labels * logits))


@dataclass(frozen=True)
class LogisticModel:
    """log f = c + g, or c + log sigmoid(g) if `bounded`.

    The level c is the first coefficient, and g has the rest.
    """

    dictionary: Dictionary
    bounded: bool = False

    def features(self, x: Array, dtype: type = np.float64) -> Array:
        matrix = self.dictionary(x, dtype)
        # Inside the sigmoid, g has an intercept of its own.
        return np.column_stack([matrix[:, :1], matrix]) if self.bounded else matrix

    def log_ratio(self, linear: Array, level: float) -> Array:
        """Return the log ratio, where `linear` is c + g."""
        return level + log_expit(linear - level) if self.bounded else linear

    def jacobian(self, features: Array, linear: Array, level: float) -> Array:
        if not self.bounded:
            return features
        slopes = expit(np.clip(level - linear, -_LARGEST_LOGIT, _LARGEST_LOGIT))
        jacobian = features * slopes.astype(features.dtype)[:, None]
        jacobian[:, 0] = 1
        return jacobian


@dataclass(frozen=True)
class Posterior:
    """A Gaussian for the coefficients, and each term's prior variance and dof."""

    model: LogisticModel
    mean: Array
    covariance: Array
    precision: Array  # This is the prior's (m,) precision.
    term_variances: Array
    term_freedom: Array
    log_evidence: float

    def log_ratio(self, x: Array) -> Array:
        linear = in_blocks(lambda z: self.model.features(z) @ self.mean, x, BLOCK_ROWS)
        return self.model.log_ratio(linear, self.mean[0])

    def log_ratio_and_variance(self, x: Array) -> tuple[Array, Array]:
        features = self.model.features(x)
        linear = features @ self.mean
        jacobian = self.model.jacobian(features, linear, self.mean[0])
        variance = np.einsum("ij,ij->i", jacobian @ self.covariance, jacobian)
        return self.model.log_ratio(linear, self.mean[0]), variance


class _Descent:
    """The coefficients on their way to the mode, and c + g at the rows."""

    def __init__(
        self, model: LogisticModel, data: Labelled, mean: Array, keep: bool
    ) -> None:
        """Start at `mean`.

        With `keep` the features are stored, and not remade each pass.
        """
        self.model = model
        self.data = data
        self.mean = mean
        self._stored = model.features(data.x, np.float32) if keep else None
        self.linear = self._at_rows(mean)

    def derivatives(self) -> tuple[Array, Array]:
        """Return the log likelihood's (m,) slope, and its (m, m) Gauss-Newton
        curvature.
        """
        data = self.data
        level = self.mean[0]
        chance = expit(
            self.model.log_ratio(self.linear, level) + data.offset + data.base
        )
        variances = data.weights * np.maximum(chance * (1 - chance), 1e-12)
        root = np.sqrt(variances).astype(np.float32)
        residuals = (data.weights * (data.labels - chance)).astype(np.float32)
        slope = np.zeros(len(self.mean))
        curvature = np.zeros((len(self.mean), len(self.mean)))
        for rows, features in self._blocks(np.float32):
            jacobian = self.model.jacobian(features, self.linear[rows], level)
            scaled = jacobian * root[rows, None]
            slope += residuals[rows] @ jacobian
            curvature += scaled.T @ scaled
        return slope, curvature + np.diag(_JITTER * np.diag(curvature))

    def step(self, slope: Array, covariance: Array, precision: Array) -> float:
        """Take as much of a Newton step as helps, and return its decrement."""
        gradient = slope - precision * self.mean
        move = covariance @ gradient
        change = self._at_rows(move)

        def objective(length: float) -> float:
            moved = self.mean + length * move
            log_ratio = self.model.log_ratio(self.linear + length * change, moved[0])
            return self.data.misfit(log_ratio) + float(precision @ moved**2) / 2

        start = objective(0.0)
        length = next((one for one in _STEP_LENGTHS if objective(one) <= start), 0.0)
        self.mean = self.mean + length * move
        self.linear = self.linear + length * change
        return float(gradient @ move)

    def _at_rows(self, coefficients: Array) -> Array:
        blocks = self._blocks(np.float64)
        parts = [block @ coefficients.astype(block.dtype) for _, block in blocks]
        return np.concatenate(parts, dtype=np.float64)

    def _blocks(self, dtype: type) -> Iterator[tuple[slice, Array]]:
        for rows in row_blocks(len(self.data.x), BLOCK_ROWS):
            if self._stored is None:
                yield rows, self.model.features(self.data.x[rows], dtype)
            else:
                yield rows, self._stored[rows]


def fit_posterior(model: LogisticModel, data: Labelled) -> Posterior:
    """Alternate Gauss-Newton steps with updates of the penalties."""
    prior = _BOUNDED_PRIOR if model.bounded else _FREE_PRIOR
    penalties = Penalties(model.dictionary.members, *prior)
    start = np.zeros(len(penalties.precision))
    start[0] = -model.log_ratio(np.zeros(1), 0.0)[0]
    descent = _Descent(model, data, start, keep=True)
    updated_steps = 0
    near_mode = False
    for _ in range(_MAX_STEPS):
        slope, curvature = descent.derivatives()
        # The penalties settle on the local quadratic model, at no pass over the rows.
        for _ in range(_UPDATES_PER_STEP * near_mode):
            covariance = RidgeSystem(curvature, penalties.precision).inverse()
            mode = covariance @ (slope + curvature @ descent.mean)
            penalties.update(mode, covariance)
        updated_steps += near_mode
        covariance = RidgeSystem(curvature, penalties.precision).inverse()
        decrement = descent.step(slope, covariance, penalties.precision)
        if updated_steps >= _FEWEST_UPDATED_STEPS and decrement < _AT_MODE:
            break
        # Far from a mode, the bounded model's quadratic would mislead the penalties.
        near_mode = not model.bounded or decrement < _NEAR_MODE
    mean = descent.mean
    precision = penalties.precision
    occam = np.linalg.slogdet(covariance)[1] + np.log(precision).sum()
    occam -= precision @ mean**2
    # The level follows from the ratio's mean of 1, so its prior is no evidence.
    occam += np.log(penalties.fixed[0])
    misfit = data.misfit(model.log_ratio(descent.linear, mean[0]))
    totals = np.bincount(penalties.term, penalties.variances)
    return Posterior(
        model=model,
        mean=mean,
        covariance=covariance,
        precision=precision,
        term_variances=totals / np.bincount(penalties.term),
        term_freedom=penalties.freedom,
        log_evidence=float(occam / 2 - misfit),
    )


def thinned(data: Labelled, rng: np.random.Generator) -> Labelled:
    """Return fewer rows, worth no more than their number.

    The larger sample is cut first.
    """
    if len(data.x) <= _MAX_ROWS:
        return data
    sides = [np.flatnonzero(data.labels == label) for label in (0, 1)]
    quota = _MAX_ROWS - min(_MAX_ROWS // 2, *map(len, sides))
    kept = [rng.choice(side, min(quota, len(side)), replace=False) for side in sides]
    weights = [
        data.weights[rows] * min(len(side) / len(rows), 1 / data.weights[side].mean())
        for side, rows in zip(sides, kept, strict=True)
    ]
    rows = np.concatenate(kept)
    return Labelled(
        data.x[rows], data.labels[rows], np.concatenate(weights), data.base[rows]
    )


def refined(posterior: Posterior, data: Labelled) -> Posterior:
    """Return a posterior from a subsample, brought to all the rows with its penalties
    held.
    """
    descent = _Descent(posterior.model, data, posterior.mean, keep=False)
    for _ in range(_REFINING_STEPS):
        slope, curvature = descent.derivatives()
        covariance = RidgeSystem(curvature, posterior.precision).inverse()
        decrement = descent.step(slope, covariance, posterior.precision)
        if decrement < _REFINED * data.weights.sum():
            break
    return replace(posterior, mean=descent.mean, covariance=covariance)

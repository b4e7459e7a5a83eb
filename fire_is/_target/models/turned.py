"""A model whose angles have a coordinate that goes round, in place of log odds.

Both libraries open an interval by its log odds, which puts a wall in an angle's circle.
"""

from collections.abc import Callable, Mapping, Sequence
from math import prod

import numpy as np
from scipy.special import expit, logit

from fire_is._numerics.arrays import Array
from fire_is._target.models.base import Model, joined
from fire_is._target.models.new_prior import FAR
from fire_is._target.models.observations import Observations

NEAREST_SEAM = 1e-9  # Within this share of a turn, the gradient loses all its digits.


class Turned(Model):
    """The variables of `model` with these `names` go from −π to π, whatever their own
    intervals are.
    """

    def __init__(self, model: Model, names: set[str]) -> None:
        self._model = model
        self.free, self.deterministic = model.free, model.deterministic
        self.unconstrained_shapes = model.unconstrained_shapes
        self.placeholders, self.observed = model.placeholders, model.observed
        self.potentials, self.pointwise = model.potentials, model.pointwise
        self.angles = model.angles | names
        self._is_turned = np.concatenate(
            [
                np.full(prod(shape), name in names)
                for name, shape in self.unconstrained_shapes.items()
            ]
        )
        self.turns = {**model.turns, **self._intervals(names)}

    def _intervals(self, names: set[str]) -> dict[str, Array]:
        odds = np.array([-FAR, FAR, 1.0, 1.0])[:, None] * self._is_turned
        odds[-1, ~self._is_turned] = 0.5  # An interval must not move with the others.
        found = self._model.constrain(odds)
        intervals = {}
        for name in sorted(names):
            values = joined([found[name]])
            # A placeholder has no coordinate, so it borrows a real element's interval.
            is_idle = np.ravel(
                self.placeholders.get(name, np.zeros(values.shape[1], bool))
            )
            values[:, is_idle] = values[:, [is_idle.argmin()]]
            low, high, *inner = values
            if not np.allclose((inner - low) / (high - low), expit(1.0), atol=1e-5):
                raise ValueError(
                    f"periodic names {name!r}, but the model does not keep that to a "
                    "fixed interval. Give it a uniform or a von Mises prior over one "
                    "turn; or leave it out."
                )
            intervals[name] = np.round(values[:2].T, 11)
        return intervals

    def _opened(self, v: Array) -> tuple[Array, Array, Array]:
        """Return the model's own (k, d) points, the shares of a turn, and du/dv."""
        shares = (v[:, self._is_turned] / (2 * np.pi) + 0.5).clip(
            NEAREST_SEAM, 1 - NEAREST_SEAM
        )
        u = v.copy()
        u[:, self._is_turned] = logit(shares)
        return u, shares, 1 / (2 * np.pi * shares * (1 - shares))

    def _log_density(self, u: Array) -> Array:
        own, _, slopes = self._opened(u)
        return self._model.log_density(own) + np.log(slopes).sum(axis=1)

    def _with_gradient(self, u: Array) -> tuple[Array, Array]:
        return self._pulled_back(u, self._model.with_gradient)

    def _given_some(
        self, u: Array, names: Sequence[str], is_kept: Array
    ) -> tuple[Array, Array]:
        return self._pulled_back(u, lambda v: self._model.given_some(v, names, is_kept))

    def _pulled_back(
        self, u: Array, with_gradient: Callable[[Array], tuple[Array, Array]]
    ) -> tuple[Array, Array]:
        """Turn a density of the model's own coordinates into one of these."""
        own, shares, slopes = self._opened(u)
        values, gradient = with_gradient(own)
        gradient = np.array(gradient, np.float64)
        gradient[:, self._is_turned] += 2 * shares - 1
        gradient[:, self._is_turned] *= slopes
        return values + np.log(slopes).sum(axis=1), gradient

    def observations(self, *names: str) -> list[Observations]:
        return self._model.observations(*names)

    def _terms(self, u: Array, names: Sequence[str]) -> tuple[Array, Array]:
        own, _, slopes = self._opened(u)
        values, terms = self._model.terms(own, *names)
        return values + np.log(slopes).sum(axis=1), terms

    def _log_prior(self, u: Array) -> Array:
        own, _, slopes = self._opened(u)
        return self._model.log_prior(own) + np.log(slopes).sum(axis=1)

    def _draw_prior(
        self, count: int, seed: int, known: Mapping[str, Array]
    ) -> dict[str, Array]:
        return self._model.draw_prior(count, seed, known)

    def constrain(self, u: Array) -> dict[str, Array]:
        return self._model.constrain(self._opened(u)[0])

    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        u = np.array(self._model.unconstrain(values))
        u[:, self._is_turned] = 2 * np.pi * (expit(u[:, self._is_turned]) - 0.5)
        return u

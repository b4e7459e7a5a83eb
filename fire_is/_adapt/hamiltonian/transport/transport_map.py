"""The map from the space that the chains move in, where the target is near normal.

From that base space z, any rotated couplings and then the metric give w, the skew gives
u, the coupling gives v, and a shift and a scale give the unconstrained parameters y.
This is neural transport (Hoffman et al., https://arxiv.org/abs/1903.03704), with a map
so simple that regressions fit it.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from fire_is._adapt.hamiltonian.transport.coupling import (
    Coupling,
)
from fire_is._adapt.hamiltonian.transport.layers import (
    Layer,
    Mapped,
    forward_through,
    inverse_through,
    pulled_back,
)
from fire_is._adapt.hamiltonian.transport.metric import Metric
from fire_is._adapt.hamiltonian.transport.rotated_couplings import (
    Affine,
)
from fire_is._adapt.hamiltonian.transport.skew import Skew
from fire_is._numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Transport:
    """An invertible map between unconstrained points y and base-space points z."""

    centre: Array  # (d,) of y
    scale: Array  # (d,)
    coupling: Coupling
    metric: Metric
    skew: Skew = field(default_factory=Skew.none)
    rotated: tuple[Affine | Coupling, ...] = ()

    @cached_property
    def _layers(self) -> tuple[Layer, ...]:
        no_axes = np.zeros((len(self.scale), 0)), np.zeros(0)
        standardising = Metric(self.centre, self.scale, *no_axes)
        return *self.rotated, self.metric, self.skew, self.coupling, standardising

    def forward(self, points: Array) -> Mapped:
        """Map (n, d) points z to y."""
        return forward_through(self._layers, points)

    def inverse(self, points: Array) -> Mapped:
        """Map (n, d) points y to z."""
        return inverse_through(self._layers, points)

    def uncoupled(self, y: Array, gradient: Array) -> tuple[Array, Array]:
        """Return w and the gradient of its log density, given those of y."""
        return pulled_back(self._layers[-3:], y, gradient)

    def recentred(self, y: Array, gradient: Array) -> "Transport":
        """Return the map with its centre where a Newton step from the points leads."""
        return replace(self, metric=self.metric.recentred(*self.uncoupled(y, gradient)))

    def fisher_divergence(self, y: Array, gradient: Array) -> float:
        """Return the points' Fisher divergence from a unit normal, per coordinate."""
        return float(np.var(np.add(*pulled_back([self], y, gradient)), axis=0).mean())

    def widest(self, y: Array) -> float:
        """Return the base space's largest standard deviation along any parameter."""
        if not self.rotated:
            w = inverse_through(self._layers[-3:], y).points
            return float(np.sqrt(np.max(w.var(axis=0) / self.metric.variances)))
        linear = [own.matrix for own in self.rotated if isinstance(own, Affine)]
        lines = np.linalg.multi_dot([*linear, self.metric.matrix])
        spreads = (self.inverse(y).points @ lines).std(axis=0)
        return float(np.max(spreads / np.linalg.norm(lines, axis=0)))

"""Invertible maps of (n, d) points, and their composition."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from fire_is._numerics.arrays import Array


class Mapped(NamedTuple):
    """Points that have passed through a map either way, and its derivatives there.

    Attributes
    ----------
    points
        The (n, d) outputs of `forward`, or the inputs that `inverse` has recovered.
    log_jacobian
        The log determinant of the forward map at each point, or one for all.
    pull_back
        It turns gradients of the outputs' log density into those of the inputs'.
    """

    points: Array
    log_jacobian: Array | float
    pull_back: Callable[[Array], Array]


class Layer(Protocol):
    """An invertible map, whose forward direction leads away from a unit normal."""

    def forward(self, points: Array) -> Mapped: ...
    def inverse(self, points: Array) -> Mapped: ...


def unchanged(points: Array) -> Mapped:
    """Apply the identity map."""
    return Mapped(points, 0.0, lambda gradient: gradient)


def forward_through(layers: Sequence[Layer], points: Array) -> Mapped:
    """Apply the layers in order."""
    steps = []
    for layer in layers:
        steps.append(layer.forward(points))
        points = steps[-1].points
    return _composed(points, steps[::-1])


def inverse_through(layers: Sequence[Layer], points: Array) -> Mapped:
    """Undo `forward_through`."""
    steps = []
    for layer in reversed(layers):
        steps.append(layer.inverse(points))
        points = steps[-1].points
    return _composed(points, steps)


def pulled_back(
    layers: Sequence[Layer], points: Array, gradient: Array
) -> tuple[Array, Array]:
    """Return the inputs and their log density's gradient, given the outputs'."""
    mapped = inverse_through(layers, points)
    return mapped.points, mapped.pull_back(gradient)


def _composed(points: Array, outermost_first: list[Mapped]) -> Mapped:
    pull_backs = [step.pull_back for step in outermost_first]

    def pull_back(gradient: Array) -> Array:
        for through_layer in pull_backs:
            gradient = through_layer(gradient)
        return gradient

    return Mapped(points, sum(step.log_jacobian for step in outermost_first), pull_back)

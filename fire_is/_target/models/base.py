"""What is needed of a model, whichever library it is written in."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array

USUAL_TURN = np.array([-np.pi, np.pi])


@dataclass(frozen=True)
class Variable:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    # The axes that the model names: position -> (dimension, labels or None).
    axes: Mapping[int, tuple[str, Sequence[Any] | None]] = field(default_factory=dict)


class Model(ABC):
    """Each method takes a batch: every array has a first axis of points.

    `u` is (k, d), and unconstrained.
    """

    free: dict[str, Variable]
    deterministic: dict[str, Variable]
    observed: Mapping[str, list[Any] | None]  # the labels of each, if it has them
    # of each free variable, in the order of the columns of u
    unconstrained_shapes: dict[str, tuple[int, ...]]
    # free variables whose coordinates in u go round, from -π to π
    angles: frozenset[str] = frozenset()
    # free variables that are angles, but whose coordinates are log odds
    walled_angles: frozenset[str] = frozenset()
    # of each variable that is an angle: (low, high), for all its elements or for each
    turns: Mapping[str, Array] = {}
    # masks of the free variables' elements that the model ignores, and that u lacks
    placeholders: Mapping[str, Array] = {}

    @abstractmethod
    def log_density(self, u: Array) -> Array:
        """With every Jacobian and normalising constant."""

    @abstractmethod
    def with_gradient(self, u: Array) -> tuple[Array, Array]:
        """The log density and its (k, d) gradient, or else NotImplementedError."""

    @abstractmethod
    def with_terms(self, name: str) -> Callable[[Array], tuple[Array, Array]]:
        """A function to the log density, and an observed variable's (k, n) terms."""

    @abstractmethod
    def from_prior(self, known: Mapping[str, Array], count: int) -> dict[str, Array]:
        """`count` draws of the other free variables, given as many of the `known`."""

    @abstractmethod
    def constrain(self, u: Array) -> dict[str, Array]:
        """The free and the deterministic variables."""

    @abstractmethod
    def unconstrain(self, values: Mapping[str, Array]) -> Array:
        """From the free variables."""


def split(u: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """The last axis of `u` as variables."""
    ends = np.cumsum([prod(shape) for shape in shapes.values()])
    return {
        name: u[..., end - prod(shape) : end].reshape((*u.shape[:-1], *shape))
        for (name, shape), end in zip(shapes.items(), ends, strict=True)
    }


def joined(arrays: Iterable[Array]) -> Array:
    """Arrays of shape (k, ...) side by side, in shape (k, d). It undoes `split`."""
    return np.hstack(
        [np.reshape(array, (len(array), -1)) for array in arrays], dtype=np.float64
    )


def check_free_variables(free: Sequence[str], discrete: Sequence[str]) -> None:
    if discrete:
        raise ValueError(
            f"The model has discrete free variables ({name_list(discrete)}), and only "
            "continuous ones can be integrated over. Sum them out of the model; or use "
            "reweight with log_factor, which takes any draws."
        )
    if not free:
        raise ValueError(
            "The model has no free variables. Give it at least one that is not "
            "observed."
        )


def refuse_subsampling(names: Sequence[str]) -> None:
    if names:
        raise ValueError(
            f"The model subsamples its data (in {name_list(names)}), so its log "
            "density is random. Pass the same model on all the data."
        )

"""What a likelihood calls an observation, and which of its terms belong to each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from fire_is._numerics.arrays import Array

# This maps the position of each named axis to its dimension and labels, if any.
NamedAxes = Mapping[int, tuple[str, Sequence[Any] | None]]
NO_OBSERVATION = -1


@dataclass(frozen=True, eq=False)
class Observations:
    """The observations of one variable, as a table that may have gaps.

    Attributes
    ----------
    shape, axes
        Those of the table. They leave out the axes within an event.
    of_term
        For each of the variable's terms, the flat place of its observation in the
        table; or `NO_OBSERVATION` if the term is masked. An event may have many terms.
    is_joint
        Whether a term may hold the density of several numbers.
    is_conditional
        Whether each term is the density of its observation given all the others, in
        one joint normal. Such terms can be left out only one at a time.
    is_sequential
        Whether each term is given those before it along the first axis, in a joint
        density that `Model.as_series` has cut. Only the last ones can be left out.
    """

    shape: tuple[int, ...]
    of_term: Array
    axes: NamedAxes = field(default_factory=dict)
    is_joint: bool = False
    is_conditional: bool = False
    is_sequential: bool = False

    @classmethod
    def whole(
        cls,
        shape: tuple[int, ...],
        axes: NamedAxes | None = None,
        is_joint: bool = False,
    ) -> "Observations":
        """Return a table that has no gaps, and one term for each observation."""
        return cls(shape, np.arange(prod(shape)), axes or {}, is_joint)

    @property
    def places(self) -> Array:
        """The ascending flat places in the table that hold an observation."""
        counted = self.of_term[self.of_term != NO_OBSERVATION]
        return np.flatnonzero(np.bincount(counted))

    def dimension_of(self, axis: int) -> str | None:
        return self.axes.get(axis, (None, None))[0]

    def labels_along(self, axis: int) -> Sequence[Any] | None:
        labels = self.axes.get(axis, (None, None))[1]
        fits = labels is not None and len(labels) == self.shape[axis]
        return labels if fits else None


def conditional_terms(residuals: Any, precision: Any, library: Any) -> Any:
    """Return the log density of each element of a normal vector, given the others.

    `library` is the module of array functions. See Bürkner, Gabry and Vehtari's
    cross-validation of models that do not factorise.
    """
    own = library.diagonal(precision)
    return (library.log(own / (2 * np.pi)) - (precision @ residuals) ** 2 / own) / 2


def sequential_terms(residuals: Any, root: Any, library: Any, solve: Any) -> Any:
    """Return the log density of each element of a normal vector, given those before.

    `root` is the Cholesky factor of its covariance, and `solve` is the `library`'s
    `solve_triangular`.
    """
    surprises = solve(root, residuals, lower=True)
    return -(surprises**2 + np.log(2 * np.pi)) / 2 - library.log(library.diagonal(root))

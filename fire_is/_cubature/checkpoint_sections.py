"""One checkpoint for the evaluations of both the target and the integrand.

It holds no states. A run is fixed by its seed, so a later call retraces it, and finds
each point's value in the file.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fire_is._numerics.arrays import Array
from fire_is._target import Target
from fire_is._target.batches import describe_point
from fire_is._target.checkpoint import START_AFRESH, Checkpoint
from fire_is._target.returns import Returns
from fire_is._target.same_target import SAME_VALUE

OF_TARGET, OF_FUNCTION = 0.0, 1.0


@dataclass(frozen=True, eq=False)
class Section:
    """The evaluations of one function, with the methods that a `Target` needs.

    In the file, each of its points has the `tag` as a last coordinate.
    """

    file: Checkpoint
    tag: float

    @property
    def path(self) -> Path:
        return self.file.path

    @cached_property
    def _places(self) -> list[int]:
        return [at for at, x in enumerate(self.file.points) if x[-1] == self.tag]

    @property
    def points(self) -> list[Array]:
        return [self.file.points[at][:-1] for at in self._places]

    @property
    def returns(self) -> list[Returns]:
        return [self.file.returns[at] for at in self._places]

    def evaluations(self, indices: list[int]) -> tuple[Array, Returns]:
        """Return some of the stored points, and the returns there."""
        points, returns = self.file.evaluations([self._places[i] for i in indices])
        return points[:, :-1], returns

    def recall(
        self, points: Array, needs_gradients: bool = False
    ) -> list[tuple[Array, Returns]]:
        """Return the places of any stored (n, d) points, each with its returns."""
        return self.file.recall(self._tagged(points), needs_gradients)

    def add(self, points: Array, returns: Returns) -> None:
        """Store what the function returned at (n, d) points."""
        self.file.add(self._tagged(points), returns)

    def _tagged(self, points: Array) -> Array:
        return np.column_stack([points, np.full(len(points), self.tag)])


def check_same_function(section: Section, function: Target) -> None:
    """Raise unless an integrand or margin gives the values that the section holds.

    It is compared at the first and last points, and at its lowest and highest.
    """
    blobs = {at: one.blobs for at, one in enumerate(section.returns)}
    sums = {at: own.sum() for at, own in blobs.items() if own is not None}
    if not (places := [at for at, total in sums.items() if np.isfinite(total)]):
        return
    extremes = (pick(places, key=sums.__getitem__) for pick in (min, max))
    points, old = section.evaluations(sorted({places[0], places[-1], *extremes}))
    assert old.blobs is not None
    new = function(points).blobs
    is_same = np.zeros(len(points), bool)
    if new is not None and new.shape == old.blobs.shape:
        is_close = np.isclose(old.blobs, new, rtol=SAME_VALUE, atol=0)
        is_same = np.asarray(is_close.reshape(len(points), -1).all(axis=1))
    if not is_same.all():
        raise ValueError(
            f"The checkpoint {section.path} was made with another function: "
            f"{function.name} no longer gives what it holds for "
            f"{describe_point(points[is_same.argmin()], None)}. {START_AFRESH}"
        )

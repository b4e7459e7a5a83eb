"""Points at which the target's value is known."""

from dataclasses import dataclass, field
from weakref import WeakKeyDictionary

import numpy as np

from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.flow.flow import Flow
from fire_is._numerics.arrays import Array
from fire_is._numerics.weights import kish_size, normalised, truncated


@dataclass(frozen=True, eq=False)
class Values:
    """A set of (n, d) points `x`, with the target's log density at each.

    `log_target` is −inf where the target is zero. `log_sampler` is the log density that
    the points follow, with their number as its mass. A fit needs that only roughly.
    """

    x: Array
    log_target: Array
    log_sampler: Array
    _radii: WeakKeyDictionary[Flow, Array] = field(
        default_factory=WeakKeyDictionary, init=False
    )

    @classmethod
    def unknown_at(cls, x: Array) -> "Values":
        """Return (n, d) points whose densities are still to be found."""
        return cls(x, *np.broadcast_to(np.nan, (2, len(x))))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Array) -> "Values":
        return Values(self.x[rows], self.log_target[rows], self.log_sampler[rows])

    @property
    def dimension(self) -> int:
        return self.x.shape[1]

    @property
    def is_zero(self) -> Array:
        return np.isinf(self.log_target)

    @property
    def log_weights(self) -> Array:
        """The log importance weights, whose exponentials sum to the evidence."""
        return self.log_target - self.log_sampler

    @property
    def effective_size(self) -> float:
        """Kish's effective sample size of the importance weights."""
        return 0.0 if self.is_zero.all() else kish_size(normalised(self.log_weights))

    @property
    def truncated_weights(self) -> Array:
        """Normalised weights whose largest are equal, so that they fix a covariance."""
        return truncated(self.log_weights, fewest_for_gaussian(self.dimension))

    def log_flow(self, flow: Flow, scales: Array | None = None) -> Array:
        """Return `flow.log_density(self.x, scales)`, mapping the points only once."""
        if flow not in self._radii:
            self._radii[flow] = flow.radii(self.x)
        return flow.log_density_at(self._radii[flow], scales)

    def with_logs(self, log_target: Array, log_sampler: Array) -> "Values":
        """Return the same points with other densities, and what flows made of them."""
        values = Values(self.x, log_target, log_sampler)
        values._radii.update(self._radii)
        return values

    def joined(self, other: "Values") -> "Values":
        """Merge two samples into one, in which each counts by its effective size."""
        if not len(self) or not len(other):
            return self if len(self) else other
        sizes = np.array([self.effective_size, other.effective_size]) + 1
        own, others = np.log(sizes / sizes.sum())
        return Values(
            np.vstack([self.x, other.x]),
            np.r_[self.log_target, other.log_target],
            np.r_[self.log_sampler - own, other.log_sampler - others],
        )

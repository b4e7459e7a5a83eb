"""All the evaluated points, as one sample from the mixture of all the proposals."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fire_is._density.proposal import ProposalSample
from fire_is._density.values import Values
from fire_is._numerics.arrays import TINY, Array
from fire_is._numerics.weights import log_sum_exp
from fire_is._target.log_values import with_true_zeros
from fire_is._target.returns import Returns, gather

# The pool is cut into so many like slices, whose spread gives the errors. More would be
# too small to show how even Sobol points are.
REPLICATES = 32
# Weighting the batches apart must keep this share of the effective points. Otherwise
# its gain is that of one point, which rounding has moved out of its own proposal.
LEAST_KEPT_APART = 0.1


@dataclass(frozen=True, eq=False)
class Pool:
    """The evaluated points, each weighted as if it came from all proposals together.

    So none is wasted, and a poor early proposal cannot give one a huge weight. These
    are the deterministic mixture weights of Owen and Zhou
    (https://doi.org/10.1080/01621459.2000.10473909).

    The `given` points were evaluated before the loop, and their sampling density is
    only fitted. The loop's own points are `drawn`, in order, and theirs is exact.
    `returned` holds what the target returned for each of the `batches`.
    """

    given: Values
    drawn: Values
    batches: tuple[ProposalSample, ...] = ()
    returned: tuple[Returns, ...] = ()

    @classmethod
    def starting_with(cls, given: Values | None, dimension: int) -> "Pool":
        """Return a pool that holds only the `given` points, if there are any."""
        nothing = Values(np.zeros((0, dimension)), np.zeros(0), np.zeros(0))
        return cls(given or nothing, nothing)

    @cached_property
    def values(self) -> Values:
        """All the points that a density can be fitted to."""
        return self.given.joined(self.drawn)

    @cached_property
    def returns(self) -> Returns:
        """What the target returned at the drawn points, with NaN where undefined."""
        ends = np.cumsum([len(batch.x) for batch in self.batches], dtype=int)
        places = np.split(np.arange(len(self.drawn)), ends)[:-1]
        return gather(list(zip(places, self.returned, strict=True)), len(self.drawn))

    @property
    def replicates(self) -> Array:
        """The index of the slice that each drawn point is in."""
        places = np.concatenate(
            [np.zeros(0), *(batch.sobol_positions for batch in self.batches)]
        )
        return (places * REPLICATES).astype(np.int16)

    def without_hindsight(self) -> Values:
        """Return the drawn points, weighted so that no proposal's fit can bias them.

        Later proposals were fitted to the earlier points. With more parameters than
        points they are too high there, so those points' weights and the evidence come
        out too low. Weighting each batch by its own proposal alone avoids that, but
        runs low itself if an early proposal missed some mass. So it is done only if it
        clearly raises the evidence. The batches then count by their effective sizes.
        """
        drawn, ends = self.drawn, np.cumsum([len(batch.x) for batch in self.batches])
        if len(ends) < 2 or drawn.is_zero.all():
            return drawn
        own = np.concatenate([batch.log_sampler for batch in self.batches])
        apart = Values(drawn.x, drawn.log_target, own)
        batches = np.split(np.arange(len(drawn)), ends[:-1])
        sizes = np.array([apart[rows].effective_size for rows in batches]) + TINY
        log_shares = np.repeat(np.log(sizes / sizes.sum()), np.diff(ends, prepend=0))
        apart = Values(drawn.x, drawn.log_target, own - log_shares)
        gain = log_sum_exp(apart.log_weights) - log_sum_exp(drawn.log_weights)
        is_even = apart.effective_size > LEAST_KEPT_APART * drawn.effective_size
        return apart if is_even and gain > apart.effective_size**-0.5 else drawn

    def log_sampler(self, x: Array) -> Array:
        """Return the log density of the drawn points, whose mass is their number."""
        points = Values.unknown_at(x)  # The proposals have many flows in common.
        each = [batch.proposal.log_density(points) for batch in self.batches]
        return log_sum_exp(np.array([np.full(len(x), -np.inf), *each]))

    def extended(self, batch: ProposalSample, returns: Returns) -> "Pool":
        """Add an evaluated batch, and update the sampling density of every point."""
        if not len(batch.x):
            return self
        old = self.drawn
        at_old = np.logaddexp(old.log_sampler, batch.proposal.log_density(old))
        at_new = np.logaddexp(self.log_sampler(batch.x), batch.log_sampler)
        returned = (*self.returned, returns)
        log_target = with_true_zeros(np.concatenate([one.values for one in returned]))
        drawn = Values(np.vstack([old.x, batch.x]), log_target, np.r_[at_old, at_new])
        return replace(
            self, drawn=drawn, batches=(*self.batches, batch), returned=returned
        )

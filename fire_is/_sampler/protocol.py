"""What every sampler provides, so that the verbs need not know which one they hold.

As in BlackJAX, a sampler has no state of its own. `init` makes an immutable state, and
`step` gives the next one. The target counts the evaluations, in `Target.spent`; each
state records that count, so that a checkpoint can restore it.
"""

from dataclasses import dataclass, replace
from typing import Any, Protocol, TypeVar

from fire_is._adapt.budget import Budget
from fire_is._numerics.arrays import Array
from fire_is._sampler.start import Start
from fire_is._target import Target
from fire_is._target.checkpoint import RunSettings
from fire_is._trust.at_bounds import with_mass_at_bounds
from fire_is._trust.solution import Solution

Record = dict[str, Any]  # a state as JSON


class CannotStartError(Exception):
    """A sampler cannot serve this target. The message is a clause that says why."""


class NoMassError(ValueError):
    """The target was zero or undefined wherever a sampler looked for it."""

    spent = 0  # The evaluations that it made.


@dataclass(frozen=True, eq=False)
class Answer:
    """Weighted points, with their error model and all that the checks need."""

    x: Array  # (n, d)
    solution: Solution
    blobs: Array | None = None
    chain: Array | None = None  # (n,) ascending, if the points are those of chains


class SamplerState(Protocol):
    """What the verbs may read from the state of any sampler."""

    @property
    def bounds(self) -> Array: ...
    @property
    def budget(self) -> Budget: ...
    @property
    def seed(self) -> int: ...
    @property
    def number(self) -> int:
        """The steps taken so far."""

    @property
    def spent(self) -> int:
        """The evaluations spent so far, by this sampler and by any before it."""

    @property
    def error(self) -> float:
        """The expected error of a typical mean, in standard deviations, or NaN."""

    @property
    def is_done(self) -> bool: ...


S = TypeVar("S", bound=SamplerState)


class Sampler(Protocol[S]):
    """A way to place weighted points on a target.

    Attributes
    ----------
    name
        The key of its tuning in `Start.tunings`.
    record_key
        A name that its records in a checkpoint have, and no other sampler's.
    """

    name: str
    record_key: str

    def init(self, start: Start, target: Target, budget: Budget, seed: int) -> S:
        """Make the first state, or raise `CannotStartError`."""

    def step(self, state: S, target: Target) -> S:
        """Evaluate more points, and adapt to them."""

    def reopen(self, state: S, budget: Budget) -> S:
        """Let a finished state go on under a new budget, if that leaves it any room."""

    def answer(self, state: S, names: tuple[str, ...]) -> Answer:
        """Weight and judge a finished state's points. `names` are for messages."""

    def next_start(self, state: S, start: Start) -> Start:
        """Return a start for a similar target, from a run that began at `start`.

        Only tuning is passed on. What was searched, the noise, any learned walls and
        the weights describe the old target, and are left behind.
        """

    def as_record(self, state: S) -> Record:
        """Encode what this step adds to the earlier ones, for a checkpoint."""

    def restore(
        self, records: list[Record], settings: RunSettings, target: Target
    ) -> S | None:
        """Rebuild the last state from the record of every step, with a new budget.

        Return None if the run cannot go on from it with this target and budget. With a
        precision, a finished state stays so, since its answer may already be enough.
        """


@dataclass(frozen=True, eq=False)
class Run:
    """A sampler together with its latest state."""

    sampler: Sampler[Any]
    state: Any  # the sampler's own kind of `SamplerState`

    def answer(self, names: tuple[str, ...]) -> Answer:
        """Return the sampler's answer, with the findings that any sampler's has."""
        own = self.sampler.answer(self.state, names)
        solution = with_mass_at_bounds(own.solution, own.x, self.state.bounds, names)
        return replace(own, solution=solution)

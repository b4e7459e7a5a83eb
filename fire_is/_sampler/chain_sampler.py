"""Many short chains of Hamiltonian Monte Carlo, behind the sampler protocol."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.hamiltonian import chains
from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.other_modes import at_best_peak
from fire_is._adapt.hamiltonian.schedule import CHAINS, left_for_moves
from fire_is._adapt.hamiltonian.starts import some_draws, starting_points
from fire_is._density.fit_to_draws import off_the_bounds
from fire_is._numerics.unconstraining import UnconstrainingTransform
from fire_is._sampler.chain_answer import answer_of_chains
from fire_is._sampler.protocol import Answer, CannotStartError, Record
from fire_is._sampler.start import Start
from fire_is._sampler.state_records import built, decoded, encoded, saved_attributes
from fire_is._target import Target
from fire_is._target.batches import TargetError
from fire_is._target.checkpoint import RunSettings

FEWEST_INSIDE = 8  # starting points where the target is finite; fewer give no scale


class ChainSampler:
    """Its tuning is the unconstraining transform, and the `Tuning` in its space."""

    name, record_key = "chains", "moves"

    @np.errstate(all="ignore")
    def init(
        self, start: Start, target: Target, budget: Budget, seed: int
    ) -> ChainState:
        rng, budget = np.random.default_rng(seed), replace(budget, is_for_chains=True)
        x = off_the_bounds(some_draws(start.rows, rng), start.bounds)
        transform, tuning = start.tunings.get(self.name, (None, None))
        if tuning is not None:  # No mass matrix need be fitted to the starts.
            x = x[: 2 * CHAINS]
        try:
            x, lacks_modes = at_best_peak(
                x, start.new_columns, start.bounds, start.angles, target, budget, rng
            )
            transform = transform or UnconstrainingTransform.around(
                x, start.bounds, start.angles
            )
            points = starting_points(x, transform, target, budget)
        except TargetError as error:
            # A model finds out that it has no gradient only when it is asked for one.
            if isinstance(cause := error.__cause__, NotImplementedError):
                raise CannotStartError(f"The model has no gradient ({cause})") from None
            raise
        if len(points) < FEWEST_INSIDE:
            raise CannotStartError(
                "The target or its gradient is not finite at most of the draws"
            )
        state = chains.init(points, transform, budget, seed, target.spent, tuning)
        return replace(state, lacks_modes=lacks_modes)

    def step(self, state: ChainState, target: Target) -> ChainState:
        return chains.step(state, target)

    def reopen(self, state: ChainState, budget: Budget) -> ChainState:
        if state.is_done and left_for_moves(budget, state.spent) < CHAINS:
            return replace(state, budget=budget)
        return replace(state, budget=budget, bridge=None, is_done=False)

    def answer(self, state: ChainState, names: tuple[str, ...]) -> Answer:
        return answer_of_chains(state, names)

    def next_start(self, state: ChainState, start: Start) -> Start:
        following = Start.from_draws(state.recent_draws, start.bounds, start.angles)
        # An angle that the chains discovered may be no angle of the next target.
        if state.unconstraining.angles != start.angles:
            return following
        tuning = state.unconstraining, state.tuning.inherited()
        return replace(following, tunings={self.name: tuning})

    def as_record(self, state: ChainState) -> Record:
        """Keep only the last move, since the earlier states hold the others."""
        moves = {"moves": state.moves[-1:], "move_count": len(state.moves)}
        return encoded(saved_attributes(state) | moves)

    def restore(
        self, records: list[Record], settings: RunSettings, target: Target
    ) -> ChainState | None:
        moves: tuple[object, ...] = ()
        for saved in map(decoded, records):
            moves = (*moves[: max(saved["move_count"] - 1, 0)], *saved["moves"])
        last: ChainState = built("Chains", saved | {"moves": moves})
        last = replace(last, budget=replace(last.budget, is_for_chains=True))
        budget = last.budget.asking(settings.max_evaluations, settings.precision)
        resumed = replace(last, budget=budget)
        if not target.has_gradient:
            # Without the gradient, these chains can go no farther.
            return resumed if last.is_done and not budget.precision else None
        if budget == last.budget or (last.is_done and budget.precision):
            return resumed
        return self.reopen(resumed, budget)


HAMILTONIAN_CHAINS = ChainSampler()

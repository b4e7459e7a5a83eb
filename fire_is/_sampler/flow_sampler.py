"""Adaptive importance sampling from fitted flows, behind the sampler protocol."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._adapt.flows import loop
from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.flows.state import FlowState, Stream
from fire_is._adapt.flows.unseen import with_patches
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._density.fit_to_values import fit_to_values
from fire_is._density.flow_mixture import FlowMixture
from fire_is._density.proposal import Proposal
from fire_is._inputs.limits import MOST_PARAMETERS
from fire_is._numerics.rows import Rows
from fire_is._sampler.flow_answer import answer_of_flows
from fire_is._sampler.protocol import Answer, NoMassError, Record
from fire_is._sampler.start import STARTING_DRAWS, Start
from fire_is._sampler.state_records import built, decoded, encoded, saved_attributes
from fire_is._target import Target
from fire_is._target.checkpoint import RunSettings


def suits_flows(rows: Rows) -> bool:
    """Return whether the draws have few enough parameters for a flow to be fitted."""
    count, d = rows.x.shape
    return d <= min(MOST_PARAMETERS, count - 2)


class FlowSampler:
    """Its tuning is a fitted density, which stands in for a fit to the draws."""

    name, record_key = "flows", "batch"

    def init(
        self, start: Start, target: Target | None, budget: Budget, seed: int
    ) -> FlowState:
        """Fit the draws and any known values, which needs no evaluation or target."""
        rng, given = np.random.default_rng(seed), None
        density = start.tunings.get(self.name) or fit_to_draws(
            start.rows, start.bounds, rng, start.angles
        )
        if start.known is not None:
            fitted = fit_to_values(density, start.known, budget.tolerance, rng)
            given = fitted, start.known
        state = loop.init(density, budget, seed, target.spent if target else 0, given)
        if start.missed:
            state = loop.with_next_batch(with_patches(state, start.missed, 0.0))
        return replace(state, has_new_params=bool(start.new_columns))

    def step(self, state: FlowState, target: Target) -> FlowState:
        return loop.step(state, target)

    def reopen(self, state: FlowState, budget: Budget) -> FlowState:
        return loop.with_next_batch(replace(state, budget=budget))

    def answer(self, state: FlowState, names: tuple[str, ...]) -> Answer:
        if state.pool.values.is_zero.all():
            raise _all_zero_error(state)
        return answer_of_flows(state, names)

    def next_start(self, state: FlowState, start: Start) -> Start:
        density, rng = state.density, state.random_stream(Stream.RESUMING)
        x = Proposal.of(density).draw(STARTING_DRAWS, rng).x
        following = Start.from_draws(x, start.bounds, start.angles)
        # Flows that have learned a wall or an angle would impose it on the next target.
        if density.has_learned_support or density.angles != start.angles:
            return following
        fits = [
            replace(mode.fit.as_prior(), log_mass=float(np.log(share)))
            for mode, share in zip(density.modes, density.shares, strict=True)
            if share > 0
        ]
        return replace(following, tunings={self.name: FlowMixture.of(fits)})

    def as_record(self, state: FlowState) -> Record:
        """Leave out the pool, which the earlier states' batches rebuild."""
        given = state.pool.given if state.number == 0 else None
        return encoded(saved_attributes(state) | {"given": given})

    def restore(
        self, records: list[Record], settings: RunSettings, target: Target
    ) -> FlowState | None:
        given = decoded(records[0])["given"]
        pool = Pool.starting_with(given, given.dimension)
        *earlier, last = (built("State", decoded(own), pool=pool) for own in records)
        budget = last.budget.asking(settings.max_evaluations, settings.precision)
        if last.batch is not None and last.spent + len(last.batch.x) > budget.limit:
            return None
        for state in earlier:  # The target looks these points up in the checkpoint.
            pool = pool.extended(state.batch, target(state.batch.x))
        resumed = replace(last, pool=pool, budget=budget)
        goes_on = last.is_done and budget != last.budget and not budget.precision
        return self.reopen(resumed, budget) if goes_on else resumed


FLOWS = FlowSampler()


def _all_zero_error(state: FlowState) -> NoMassError:
    error = NoMassError(
        f"log_target is -inf (a density of zero) at all {state.spent:,} points tried, "
        "among the draws and far around them. Check the order of the parameters, or "
        "pass bounds= to say where the target lies."
    )
    if undefined := np.isnan(state.pool.returns.values).sum():
        error.add_note(f"log_target was NaN at {undefined:,} of the {state.spent:,}.")
    error.spent = state.spent
    return error

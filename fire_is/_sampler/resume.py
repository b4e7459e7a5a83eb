"""Going on from a checkpoint, so that every evaluation in it counts."""

from dataclasses import replace
from typing import Any

import numpy as np

from fire_is._adapt.budget import Budget
from fire_is._density.clustering import fewest_for_gaussian
from fire_is._density.fit_to_draws import fit_to_draws
from fire_is._density.proposal import FAR_SHARE, Proposal
from fire_is._density.values import Values
from fire_is._numerics.boxes import is_interior
from fire_is._sampler.choice import SAMPLERS
from fire_is._sampler.flow_sampler import suits_flows
from fire_is._sampler.protocol import Run
from fire_is._sampler.start import Start
from fire_is._sampler.state_records import latest_steps
from fire_is._target import Target
from fire_is._target.checkpoint import Checkpoint, RunSettings
from fire_is._target.log_values import with_true_zeros

# As `rng`, these never give the same seed twice.
Unrepeatable = (
    np.random.Generator | np.random.BitGenerator | np.random.RandomState | None
)
# The share of the budget that is kept for new points when blobs are wanted, since only
# points of a known density can carry them.
SHARE_FOR_BLOBS = 0.25


def settings_to_use(
    checkpoint: Checkpoint, settings: RunSettings, rng: Any
) -> RunSettings:
    """Take the seed from the file if the user's `rng` cannot give the same again."""
    if checkpoint.states and isinstance(rng, Unrepeatable):
        return replace(settings, seed=next(reversed(checkpoint.states)).seed)
    return settings


def saved_run(
    checkpoint: Checkpoint, settings: RunSettings, target: Target
) -> Run | None:
    """Restore the run with these settings, or else the latest run with this budget.

    The target's count of evaluations is restored too. Return None if no saved state
    can be used.
    """
    own = latest_steps(checkpoint.states.get(settings, []))
    others = map(latest_steps, reversed(checkpoint.states.values()))
    records = own or next(filter(None, others), [])
    if not records:
        return None
    sampler = next(one for one in SAMPLERS if one.record_key in records[-1])
    state = sampler.restore(records, settings, target)
    target.spent = 0 if state is None else state.spent
    if state is None:
        return None
    if not own:
        for record in (*records[:-1], sampler.as_record(state)):
            checkpoint.add_state(record)
    return Run(sampler, state)


@np.errstate(all="ignore")
def with_stored_values(
    start: Start, checkpoint: Checkpoint, target: Target, budget: Budget, seed: int
) -> Start:
    """Add to a start the evaluations that no saved state accounts for, and count them.

    Nothing says how their points were drawn, so a density is fitted to them.
    """
    bounds, rng = start.bounds, np.random.default_rng(seed)
    if not suits_flows(start.rows):
        return start
    x, returns = checkpoint.evaluations(list(range(len(checkpoint.points))))
    inside = is_interior(x, bounds)
    log_target = (with_true_zeros(returns.values) + target.log_known(x))[inside]
    if np.isfinite(log_target).sum() < fewest_for_gaussian(len(bounds)):
        return start
    x = x[inside]
    rows = Start.from_draws(rng.permutation(x), bounds).rows
    sampler = Proposal.around(fit_to_draws(rows, bounds, rng, start.angles), FAR_SHARE)
    target.spent = len(inside)
    if returns.blobs is not None:
        target.spent = min(target.spent, int((1 - SHARE_FOR_BLOBS) * budget.limit))
    log_sampler = sampler.log_density(x) + np.log(len(x))
    return replace(start, known=Values(x, log_target, log_sampler))

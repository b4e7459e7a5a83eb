"""Each round's proposal: the fitted density, and points that look for what it lacks."""

import numpy as np

from fire_is._adapt.flows.pool import Pool
from fire_is._adapt.flows.state import FlowState
from fire_is._density.flow_mixture import GOOD_FIT, USABLE_FIT, FlowMixture
from fire_is._density.proposal import FAR_SHARE, Proposal, ProposalComponent

SPARE_FAR_SHARE = 0.7  # This share of a round may go far out, if the fit can spare it.
FAR_QUOTA, FAR_QUOTA_PER_PARAMETER = 60, 10  # That ends once so many points have gone.
# So many points go around the draws for each other point. A target that is far narrower
# than the draws may have modes among them, and a mode that seems gone may only have
# moved.
DRAWS_SHARE, DRAWS_SHARE_AFTER_LOST_MODE = 0.02, 0.3
# Patches get points by their mass, with so much more for each, and so much at the most.
LEAST_PATCH_SHARE, MOST_PATCH_SHARE = 0.04, 0.4
# While the target is zero at every point, each round is wider by this factor, which is
# small so as not to step over the support. It ends at about the reach of a flow.
SEARCH_WIDENING, WIDEST_SEARCH = 1.3, 1e6
# A target is improper if it is so many times wider than the draws.
MOST_WIDENING = 1e12
# Its width is that of the points within so many nats of the heaviest.
HEAVY_POINTS = 10


def next_proposal(state: FlowState, size: int) -> Proposal:
    """Return the proposal for a round of `size` points."""
    density, values = state.density, state.pool.values
    if len(values) and values.is_zero.all():
        width = min(SEARCH_WIDENING**state.number, WIDEST_SEARCH)
        return Proposal.around(density, SPARE_FAR_SHARE, width)
    proposal = _with_long_axes(Proposal.around(density, _far_share(state, size)), state)
    proposal = with_patches_added(proposal, state)
    if has_lost_mode(state):
        around_draws = Proposal.around(state.start, SPARE_FAR_SHARE)
        return proposal.joined(around_draws, DRAWS_SHARE_AFTER_LOST_MODE)
    return proposal.joined(Proposal.around(state.start, 0.0), DRAWS_SHARE)


def with_patches_added(proposal: Proposal, state: FlowState) -> Proposal:
    """Add the Gaussians on mass that a search found beyond the density."""
    if not state.patches:
        return proposal
    patches = FlowMixture(state.patches)
    share = sum(
        np.exp(patch.fit.log_mass) + LEAST_PATCH_SHARE for patch in state.patches
    )
    return proposal.joined(Proposal.around(patches, 0.0), min(share, MOST_PATCH_SHARE))


def _with_long_axes(proposal: Proposal, state: FlowState) -> Proposal:
    """Add a copy of the flow that is stretched along any axes that are still growing.

    From inside, a long direction looks merely flat, as it does to an unfinished chain.
    """
    modes, first = state.density.modes, state.start.modes
    if len(modes) == len(first) == 1 and USABLE_FIT / 2 < state.density.misfit < np.inf:
        flow = modes[0].fit.flow.stretched(first[0].fit.flow)
        if flow is not None:
            return proposal.joined(
                Proposal((ProposalComponent(flow, np.ones(1), np.ones(1)),)), 1
            )
    return proposal


def _far_share(state: FlowState, size: int) -> float:
    """Return the share of a round that goes far out, to look for other modes.

    It is raised until a quota has been sent, so that even a small budget has a look.
    """
    density = state.density
    can_follow_up = size < state.budget.limit - state.spent
    is_busy = (
        density.misfit > GOOD_FIT
        or density.has_candidate_mode
        or density.has_learned_support
    )
    if is_busy or not can_follow_up:
        return FAR_SHARE
    sent = sum(batch.proposal.far_amount for batch in state.pool.batches)
    due = FAR_QUOTA + FAR_QUOTA_PER_PARAMETER * state.budget.dimension - sent
    return float(np.clip(due / size, FAR_SHARE, SPARE_FAR_SHARE))


def has_lost_mode(state: FlowState) -> bool:
    """Return whether the target seems to have fewer modes than the draws."""
    return len(state.density.modes) < len(state.start.modes)


def is_hopeless(state: FlowState) -> bool:
    """Return whether a target that is zero at every point has been sought enough."""
    values = state.pool.values
    return len(values) > 100 * values.dimension + 1000 and bool(values.is_zero.all())


def has_no_end(pool: Pool) -> bool:
    """Return whether the target has kept widening, as an improper one does."""
    drawn = pool.drawn
    if len(drawn) < 2 or drawn.is_zero.all():
        return False
    widest = MOST_WIDENING * np.ptp(drawn.x[: drawn.dimension + 2], axis=0)
    if np.ptp(drawn.x) <= widest.min():  # This is far quicker, and nearly always holds.
        return False
    is_heavy = drawn.log_weights >= drawn.log_weights.max() - HEAVY_POINTS
    return bool((np.ptp(drawn.x[is_heavy], axis=0) > widest).any())

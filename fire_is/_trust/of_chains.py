"""What only Hamiltonian chains can measure, for the table of checks."""

import numpy as np

from fire_is._adapt.flows.exploration import MOST_WIDENING
from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.schedule import CHAINS
from fire_is._inputs.draws import name_list
from fire_is._target.batches import describe_point
from fire_is._trust.error_model import UNREACHED, ErrorTerm
from fire_is._trust.of_search import with_unseen_findings
from fire_is._trust.solution import Solution

# A chain is stuck if it accepts under this share of what the typical chain does. In
# fifty moves, chance gives no chain so little.
STUCK_SHARE = 0.2
# The mass that is missed lies about twice as far out as the last sound points.
MASS_PER_FAILURE = 2.0
RARELY_UNDEFINED = 0.005  # of the trajectories; an overflow can end a few


def beyond_failed_trajectories(draws: RecycledDraws) -> ErrorTerm:
    """Return the error from mass in places that are too narrow for the step size."""
    rows = np.flatnonzero(draws.failures)
    changes = MASS_PER_FAILURE * draws.failures[rows]
    return ErrorTerm(UNREACHED, rows=rows, changes=changes)


def with_chain_findings(
    solution: Solution, chains: ChainState, names: tuple[str, ...]
) -> Solution:
    """Add the chains' convergence diagnostics, and what their search found.

    `names` are the parameters', for messages.
    """
    mixing, moves, switching = chains.mixing, chains.kept_moves, chains.label_switching
    acceptance = np.mean([move.is_accepted for move in moves], axis=0)
    size = min(mixing.least_size or CHAINS, solution.findings.effective_draws)
    solution = solution.noting(
        independent_draws=size,
        divergent_share=chains.divergent_share,
        stuck_chains=int(np.sum(acceptance <= STUCK_SHARE * np.median(acceptance))),
        highest_r_hat=mixing.highest_r_hat,
        is_drifting=mixing.is_drifting,
        unsettled_modes=chains.lacks_modes,
    ).noting(repr(names[mixing.slowest]), r_hat=mixing.r_hat)
    swapped = name_list(names[at] for at in switching.columns)
    solution = solution.noting(swapped, label_orders=switching.orders)
    solution = _with_undefined(_with_runaway(solution, chains, names), chains)
    return with_unseen_findings(solution, chains.unseen, chains.unseen.share, names)


def _with_runaway(
    solution: Solution, chains: ChainState, names: tuple[str, ...]
) -> Solution:
    """Add the share of the chains that have run off, as from an improper target."""
    first = chains.unconstraining.constrain(chains.moves[0].starts.y)
    last = chains.unconstraining.constrain(chains.points.y)
    spread = np.ptp(first, axis=0)
    is_far = (np.abs(last - first) > MOST_WIDENING * spread) & (spread > 0)
    shares = is_far.mean(axis=0)
    # Under a heavy tail a few chains may be that far out, but never most.
    far_out = shares.max() * (shares.max() > 0.5)
    return solution.noting(f" in {names[shares.argmax()]!r}", mass_far_out=far_out)


def _with_undefined(solution: Solution, chains: ChainState) -> Solution:
    """Count the paths, of the chains and of the bridge, that met a NaN."""
    moves, bridge = chains.kept_moves, chains.bridge
    assert bridge is not None
    starts = [move.starts.y[move.met_nan] for move in moves]
    undefined = np.vstack([*starts, *bridge.undefined])
    if len(undefined) <= RARELY_UNDEFINED * (CHAINS * len(moves) + len(bridge.forward)):
        return solution.noting(undefined_points=0, undefined_gradients=0)
    origin = describe_point(chains.unconstraining.constrain(undefined)[0], None)
    is_of_gradient = 2 * sum(m.nan_gradients for m in moves) > sum(map(len, starts))
    measure = "undefined_gradients" if is_of_gradient else "undefined_points"
    return solution.noting(f"a path from {origin}", **{measure: len(undefined)})

"""What only Hamiltonian chains can measure, for the table of checks."""

import numpy as np

from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.schedule import CHAINS
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.batches import describe_point
from fire_is._trust.error_model import UNREACHED, ErrorTerm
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
    solution: Solution, chains: ChainState, scores: Array, names: tuple[str, ...]
) -> Solution:
    """Add the chains' convergence diagnostics, and what their search found.

    `scores` holds the (kinds, d) means of Stein's test functions before balancing, in
    standard errors. `names` are the parameters', for messages.
    """
    mixing, moves, switching = chains.mixing, chains.kept_moves, chains.label_switching
    acceptance = np.mean([move.is_accepted for move in moves], axis=0)
    size = min(mixing.typical_size or CHAINS, solution.findings.effective_draws)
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
    if scores.size:
        worst = np.abs(scores).max(axis=0)
        solution = solution.noting(repr(names[worst.argmax()]), stein_score=worst.max())
    undefined = np.vstack([move.starts.y[move.met_nan] for move in moves])
    if len(undefined) <= RARELY_UNDEFINED * CHAINS * len(moves):
        return solution.noting(undefined_points=0)
    origin = describe_point(chains.unconstraining.constrain(undefined)[0], None)
    return solution.noting(f"a path from {origin}", undefined_points=len(undefined))

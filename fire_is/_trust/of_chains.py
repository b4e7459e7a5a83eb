"""What Hamiltonian chains found out, for the table of checks."""

from dataclasses import replace

import numpy as np

from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.schedule import CHAINS
from fire_is._inputs.draws import name_list
from fire_is._numerics.arrays import Array
from fire_is._target.batches import describe_point
from fire_is._trust.error_model import UNREACHED, ErrorTerm
from fire_is._trust.solution import HAMILTONIAN, Findings

# Of the typical chain's acceptance. In fifty moves, chance gives no chain so little.
STUCK_SHARE = 0.2
# The mass that is missed lies about twice as far out as the last sound points.
MASS_PER_FAILURE = 2.0
RARELY_UNDEFINED = 0.005  # of the paths; an overflow can end a few


def beyond_failed_paths(history: RecycledDraws) -> ErrorTerm:
    """Where paths fail, the target goes on into places too narrow for the chains."""
    rows = np.flatnonzero(history.failures)
    return ErrorTerm(
        UNREACHED, rows=rows, changes=MASS_PER_FAILURE * history.failures[rows]
    )


def findings_of_chains(
    chains: ChainState,
    x: Array,
    weights: Array,
    scores: Array,
    paths: float,
    names: tuple[str, ...],
) -> Findings:
    """For (n, d) weighted points.

    `scores` are the (kinds, d) means of Stein's features in standard errors, and
    `paths` is the effective number across the bridge.
    """
    mixing = chains.mixing
    moves = chains.kept_moves
    acceptance = np.mean([move.is_accepted for move in moves], axis=0)
    undefined = [move.starts.y[move.met_nan] for move in moves if move.met_nan.any()]
    where = {"r_hat": repr(names[mixing.slowest])}
    where["label_orders"] = name_list(
        names[at] for at in chains.label_switching.columns
    )
    if undefined:
        where["undefined_points"] = "a path from " + describe_point(
            chains.unconstraining.constrain(undefined[0])[0], None
        )
    if scores.size:
        where["stein_score"] = repr(names[np.abs(scores).max(axis=0).argmax()])
    count = sum(map(len, undefined))
    return replace(
        Findings.of(HAMILTONIAN, x, weights, np.nan),
        independent_draws=min(mixing.typical_size, 1 / (weights @ weights))
        if mixing.typical_size
        else CHAINS,
        divergent_share=chains.divergent_share,
        stuck_chains=int(np.sum(acceptance <= STUCK_SHARE * np.median(acceptance))),
        r_hat=mixing.r_hat,
        highest_r_hat=mixing.highest_r_hat,
        is_drifting=mixing.is_drifting,
        stein_score=float(np.abs(scores).max()) if scores.size else np.nan,
        undefined_points=count * (count > RARELY_UNDEFINED * CHAINS * len(moves)),
        bridged_paths=paths,
        unsettled_modes=chains.lacks_modes,
        label_orders=chains.label_switching.orders,
        where=where,
    )

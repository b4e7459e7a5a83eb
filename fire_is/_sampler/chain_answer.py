"""The points of Hamiltonian chains, balanced by Stein's identity."""

import numpy as np

from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.schedule import CHAINS
from fire_is._balance.many_features import jackknife, standardise, tilted
from fire_is._balance.stein import KINDS, stein_features
from fire_is._numerics.arrays import Array
from fire_is._numerics.threads import one_blas_thread
from fire_is._sampler.protocol import Answer
from fire_is._trust.error_model import IMBALANCE, SAMPLING, ErrorModel, ErrorTerm
from fire_is._trust.error_terms import allowance
from fire_is._trust.judge import judge
from fire_is._trust.of_chains import beyond_failed_trajectories, with_chain_findings
from fire_is._trust.solution import HAMILTONIAN

ROWS_PER_STEIN_FEATURE = 2.5  # with fewer, the weights follow noise
RIDGE_PER_FEATURE = 0.2  # over the rows; it spares them the features that cost the most


@one_blas_thread()
@np.errstate(all="ignore")
def answer_of_chains(chains: ChainState, names: tuple[str, ...]) -> Answer:
    """Balance the points after the warm-up, and give them errors and findings."""
    assert chains.bridge is not None
    history = RecycledDraws.of(chains.kept_moves)
    weights, without_chain, without_gap = _balanced(history, chains)
    log_evidence, error, paths = chains.bridge.log_evidence()
    rows = np.arange(len(weights))
    terms = (
        ErrorTerm(SAMPLING, np.array([error]), None, rows, without_chain, CHAINS - 1),
        ErrorTerm(IMBALANCE, rows=rows, changes=without_gap),
        beyond_failed_trajectories(history),
    )
    inflation = allowance(chains.mixing.least_size)
    errors = ErrorModel(0 * rows, (1, 1), weights, terms, inflation=inflation)
    x, blobs = chains.unconstraining.constrain(history.points.y), history.points.blobs
    solution = judge(HAMILTONIAN, x, weights, log_evidence, errors)
    solution = with_chain_findings(solution, chains, names)
    solution = solution.noting(bridged_paths=paths)
    return Answer(x, solution, blobs if blobs.size else None, history.chain)


def _balanced(history: RecycledDraws, chains: ChainState) -> tuple[Array, Array, Array]:
    """Tilt the weights until they satisfy Stein's identity.

    Return the weights, and their changes with each chain left out and with the
    remaining imbalance closed.
    """
    n, d = history.points.y.shape
    # At a wall or a jump the identity has a term that nothing here measures.
    walls = sum(move.met_wall.sum() for move in chains.kept_moves)
    holds = walls <= 1 and chains.is_gradient_faithful
    kinds = min(int(n / (ROWS_PER_STEIN_FEATURE * d)), KINDS) if holds else 0
    features, weights = np.zeros((n, 0), np.float32), history.weights
    ridge = RIDGE_PER_FEATURE * kinds * d / n
    if kinds:
        by_kind = stein_features(history, chains.tuning.transport, kinds)
        standardise(by_kind, weights)
        features = by_kind.reshape(n, -1)
        weights = tilted(features, weights, ridge)
    return weights, *jackknife(features, weights, history.chain, ridge)

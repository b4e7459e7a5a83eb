"""The search for unseen mass, beside the chains.

Chains cannot weigh a spike or a skirt against the bulk, since no one step size suits
both. So what is found makes `correct` switch to flows, or warn.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from fire_is._adapt.hamiltonian.bridge import Bridge
from fire_is._adapt.hamiltonian.chain_state import ChainState
from fire_is._adapt.hamiltonian.history import RecycledDraws
from fire_is._adapt.hamiltonian.moves import evaluate
from fire_is._adapt.hamiltonian.other_modes import MOST_SEARCHED
from fire_is._adapt.hamiltonian.transport.transport_map import Transport
from fire_is._adapt.search.covered_mass import (
    CoveredMass,
    SampledPoints,
)
from fire_is._adapt.search.laplace import LOCAL_STEP, GaussianMode
from fire_is._adapt.search.objective import Objective
from fire_is._adapt.search.unseen_mass import UnseenMass, find_unseen_mass
from fire_is._density.flow.flow import log_student
from fire_is._numerics.arrays import Array
from fire_is._target import Target

ROUGH_BRIDGE_BATCHES = 2  # These give the evidence to within a few tenths of a nat.
MOST_COMPARED = 4000  # So many of the chains' points show a share of 0.5%.


def missed_by_chains(
    chains: ChainState, target: Target, allowance: int, rng: np.random.Generator
) -> UnseenMass:
    """Search within an `allowance`, and return the missed mass if it matters."""
    is_affordable = allowance > 2 * ROUGH_BRIDGE_BATCHES * len(chains.points)
    if not is_affordable or chains.budget.dimension > MOST_SEARCHED:
        return UnseenMass()
    transport, home = chains.tuning.transport, chains.recent_draws[0]
    objective = Objective(target, chains.unconstraining, home, allowance, True)
    log_mass = _highest_log_evidence(chains, target, rng)
    history = RecycledDraws.of(chains.kept_moves)
    rows = slice(None, None, len(history.weights) // MOST_COMPARED + 1)
    points = history.points[rows]
    sampled = SampledPoints(
        points.y, points.log_target, history.weights[rows], history.chain[rows]
    )

    def log_fit(y: Array) -> Array:
        """Return the log density of the transported normal, with the chains' mass.

        An angle is first moved into the turn that the chains are in.
        """
        y = transport.centre + objective.offsets(y, transport.centre)
        z, log_jacobian, _ = transport.inverse(y)
        log_normal = log_student(np.sum(z**2, axis=1), 0.0, z.shape[1])
        return np.asarray(log_mass + log_normal - log_jacobian)

    bulk = _linearised(transport, log_mass)
    unseen = find_unseen_mass(
        CoveredMass(objective, bulk, log_fit, log_mass, sampled, rng)
    )
    return unseen if unseen.matters else UnseenMass()


def _highest_log_evidence(
    chains: ChainState, target: Target, rng: np.random.Generator
) -> float:
    """Return a quick estimate of the chains' log mass, plus its error.

    An estimate that is too low would make everything else seem unseen.
    """
    bridge = Bridge.planned(
        chains.held_out_draws, len(chains.points), chains.tuning, 0, 0
    )
    for _ in range(ROUGH_BRIDGE_BATCHES):
        at = partial(evaluate, target, chains.unconstraining)
        bridge = bridge.extended(chains.points, at, chains.tuning, rng)
    level, error, _ = bridge.log_evidence()
    return level + error


def _linearised(transport: Transport, log_mass: float) -> GaussianMode:
    """Return the Gaussian that the transport map is at its centre, with this mass."""
    d = len(transport.centre)
    y = transport.forward(LOCAL_STEP * np.eye(d + 1, d, -1)).points
    unit = GaussianMode(y[0], (y[1:] - y[0]).T / LOCAL_STEP, 0.0)
    return replace(unit, log_peak=log_mass - unit.log_volume)

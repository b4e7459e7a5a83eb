"""The points of the chains' trajectories, as one weighted sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.moves import EvaluatedPoints, Move
from fire_is._numerics.arrays import Array

SOUND_ACCEPTANCE = 0.05  # a trajectory counts as sound until it falls below this


@dataclass(frozen=True, eq=False)
class RecycledDraws:
    """Points weighted by their probability of being the next state of their chain.

    See `Move` for why that is valid.
    """

    points: EvaluatedPoints  # (n) one chain after another, each in order of time
    weights: Array  # (n,) positive, with sum 1
    chain: Array  # (n,)
    failures: Array  # (n,) the share of trajectories that failed just past each point

    @classmethod
    def of(
        cls, moves: Sequence[Move], is_counted: Array | None = None
    ) -> "RecycledDraws":
        """Collect the points of `moves`, each of which starts where the last ended.

        A (moves, chains) mask may say which of their trajectories count.
        """
        chains = len(moves[0].starts)
        parts = [moves[0].starts, *(move.points for move in moves)]
        weights, failures = np.zeros((2, sum(map(len, parts))))
        at, end = np.arange(chains), chains  # each chain's row, and the rows so far
        shares = np.ones(len(moves)) if is_counted is None else is_counted
        for move, share in zip(moves, shares, strict=True):
            weights[at] += share * (1 - move.acceptance.mean(axis=0))
            start, end = end, end + len(move.points)
            weights[start:end] = (share * move.acceptance).ravel() / len(
                move.acceptance
            )
            saved_steps = np.sum(
                np.cumprod(move.acceptance > SOUND_ACCEPTANCE, axis=0), axis=0
            )
            last = np.where(
                saved_steps, start + (saved_steps - 1) * chains + np.arange(chains), at
            )
            failures[last] += move.has_failed / (chains * len(moves))
            at = np.where(move.is_accepted, np.arange(end - chains, end), at)
        rows = np.flatnonzero(weights)
        rows = rows[np.argsort(rows % chains, kind="stable")]
        return cls(
            EvaluatedPoints.gathered(parts, rows),
            weights[rows] / weights.sum(),
            rows % chains,
            failures[rows],
        )

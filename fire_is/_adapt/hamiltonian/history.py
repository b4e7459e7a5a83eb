"""The chains' moves, as one weighted sample."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fire_is._adapt.hamiltonian.moves import Evaluated, Move
from fire_is._numerics.arrays import Array

FAIR_CHANCE = 0.05  # of acceptance, up to which a path counts as sound


@dataclass(frozen=True, eq=False)
class History:
    points: Evaluated  # (n) one chain after another, each in order of time
    weights: Array  # (n,) positive, with sum 1
    chain: Array  # (n,)
    failures: Array  # (n,) the share of all the paths that failed just past each point

    @classmethod
    def of(cls, moves: Sequence[Move]) -> "History":
        """Each move must start where the last one ended."""
        chains = len(moves[0].starts)
        parts = [moves[0].starts, *(move.points for move in moves)]
        weights, failures = np.zeros((2, sum(map(len, parts))))
        at, end = np.arange(chains), chains  # each chain's row, and the rows so far
        for move in moves:
            weights[at] += 1 - move.chances.mean(axis=0)
            start, end = end, end + len(move.points)
            weights[start:end] = move.chances.ravel() / len(move.chances)
            stops = np.sum(np.cumprod(move.chances > FAIR_CHANCE, axis=0), axis=0)
            last = np.where(stops, start + (stops - 1) * chains + np.arange(chains), at)
            failures[last] += move.has_failed / (chains * len(moves))
            at = np.where(move.is_accepted, np.arange(end - chains, end), at)
        rows = np.flatnonzero(weights)
        rows = rows[np.argsort(rows % chains, kind="stable")]
        return cls(
            Evaluated.gathered(parts, rows),
            weights[rows] / weights.sum(),
            rows % chains,
            failures[rows],
        )
